"""The elastic records that the picker is trained on, against what theory says of them."""

import pytest
import torch

from torchtomo.synthetic import reflectivity
from torchtomo.synthetic.elastic import ElasticGround
from torchtomo.synthetic.reflectivity import ElasticLayers, Response

TIME = torch.arange(32 * reflectivity.REPEAT_TIME).double() / 32
FORCE = torch.sin(torch.pi * TIME.clamp(max=1)) ** 3


def ground(thickness, vp, vs, *, is_sh=False):
    thickness, vp, vs = (torch.tensor(each).double() for each in (thickness, vp, vs))
    layers = ElasticLayers(thickness, vp, vs, 1 + 0 * vp, 1e9 + 0 * vp, 1.0)
    return ElasticGround(layers, is_sh, Response.of(layers, is_sh=is_sh))


def displacement(ground, offset):
    spectra = ground.response.spectra(offset) * reflectivity.damped_spectrum(FORCE, TIME)
    return reflectivity.undamped_signal(spectra, TIME)[:, TIME < reflectivity.ACCURATE_TIME]


def test_shear_waves_in_a_half_space_have_their_closed_form():
    offset = torch.tensor([2.0, 5, 9])
    found = displacement(ground([1.0], [2.0], [1.0], is_sh=True), offset)
    age = (TIME[: found.shape[1]] - offset[:, None]).clamp(0, 1)
    assert (
        2 * torch.pi * offset[:, None] * found - torch.sin(torch.pi * age) ** 3
    ).abs().max() < 0.01


def test_ground_roll_has_rayleighs_speed_and_spreads_in_two_dimensions():
    found = displacement(ground([1.0], [1.0], [3**-0.5]), torch.tensor([3.0, 6]))
    size, sample = found.abs().max(-1)
    assert 3 / float(TIME[sample].diff()) == pytest.approx(0.9194 / 3**0.5, rel=0.01)
    assert float(size[0] / size[1]) == pytest.approx(2**0.5, rel=0.05)


def test_nothing_comes_ahead_of_the_head_wave_and_it_comes_on_time():
    layered = ground([0.8, 1.0], [1.0, 4.0], [0.5, 2.2])
    offset = torch.tensor([5.0, 12, 25])
    textbook = offset / 4 + 2 * 0.8 * (1 - 1 / 16) ** 0.5
    assert torch.allclose(layered.first_arrival(offset), textbook)
    speed = displacement(layered, offset).diff().abs()
    age = TIME[: speed.shape[1]] - textbook[:, None]
    before, soon, first_lobe = ((speed * (age < limit)).amax(-1) for limit in (0, 0.25, 0.7))
    assert (before < 0.02 * first_lobe).all()
    assert (soon > 0.1 * first_lobe).all()
