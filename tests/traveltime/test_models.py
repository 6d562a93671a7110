"""A batch of models gives what each model gives alone, and what closed forms give."""

import pytest
import torch
from boxes import BACKENDS, box, lumpy, scattered
from surveys import crosshole, gradient_times

import torchtomo as tt
from torchtomo.numerics import memory
from torchtomo.numerics.random import seeded


def unlike_models(grid):
    """They differ in pattern, and one is as fast as radar."""
    one = lumpy(grid)
    return torch.stack([one, 2 * one.flip(0), 1e-5 * one.flip(-1)])


def scattered_pairs(ndim, sources=3):
    return tt.Survey.all_pairs(scattered(sources, ndim), scattered(sources + 2, ndim, 1))


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_model_matches_the_closed_form_of_its_own_gradient(backend):
    grid = tt.Grid.spanning(x=(-2, 16), z=(-30, 2), spacing=0.5)
    survey = crosshole(6)
    grounds = [(1500, 10), (900, 40), (3000, 25)]
    slowness = torch.stack([1 / (top - gradient * grid.nodes()[0]) for top, gradient in grounds])
    exact = torch.stack([gradient_times(survey, *ground) for ground in grounds])
    times = tt.traveltimes(slowness.float(), grid, survey, backend=backend)
    assert torch.allclose(times.double(), exact, rtol=5e-4, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("ndim", "rays"), [(2, "curved"), (3, "curved"), (2, "straight")])
def test_times_and_gradients_are_those_of_each_model_alone(backend, ndim, rays):
    grid = box(ndim, 4.0 if ndim == 2 else 8.0)
    forward = tt.Traveltimes(grid, scattered_pairs(ndim), rays=rays, backend=backend)
    batch, alone = (unlike_models(grid).requires_grad_() for _ in range(2))
    times = forward(batch)
    expected = torch.stack([forward(model) for model in alone])
    weights = torch.rand(times.shape, generator=seeded(0))
    ((times + expected) * weights).sum().backward()
    # The tensor sweeps go on until the whole batch has settled.
    assert torch.allclose(times, expected, rtol=1e-4, atol=0)
    assert (batch.grad - alone.grad).norm() < 1e-2 * alone.grad.norm()
    assert torch.allclose(forward(batch.detach()), times, rtol=1e-5, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_model_has_its_own_anisotropy(backend):
    grid = box(2, 4.0)
    survey = scattered_pairs(2)
    ratio = torch.tensor([1.1, 1.3], requires_grad=True)
    dip = torch.tensor([30.0, -60.0])
    slowness = torch.full((2, *grid.shape), 1 / 2000)
    given = {"ratio": ratio[:, None, None], "dip": dip[:, None, None], "backend": backend}
    times = tt.traveltimes(slowness, grid, survey, **given)

    x, _, z = (survey.receivers - survey.sources).float().unbind(-1)
    angle = dip.deg2rad()[:, None]
    along = x * angle.cos() + z * angle.sin()
    across = z * angle.cos() - x * angle.sin()
    exact = (along**2 / ratio[:, None] + across**2 * ratio[:, None]).sqrt() / 2000
    assert torch.allclose(times, exact, rtol=1e-3, atol=0)
    ours, theirs = (torch.autograd.grad(each.sum(), ratio)[0] for each in (times, exact))
    assert torch.allclose(ours, theirs, rtol=2e-2)


def test_pieces_that_end_within_a_model_give_the_same_times(monkeypatch):
    grid = box(2, 4.0)
    survey = scattered_pairs(2, sources=18)
    slowness = unlike_models(grid)
    whole = tt.traveltimes(slowness, grid, survey)
    monkeypatch.setattr(memory, "CPU_CHUNK_BYTES", 7 * 4 * slowness[0].nbytes)
    for models in (slowness, slowness.clone().requires_grad_()):
        assert torch.allclose(tt.traveltimes(models, grid, survey), whole, rtol=1e-4, atol=0)


def test_a_batch_of_one_and_an_empty_survey_keep_their_axes():
    grid = box(2, 4.0)
    survey = scattered_pairs(2)
    assert tt.traveltimes(lumpy(grid)[None], grid, survey).shape == (1, len(survey))
    assert tt.traveltimes(unlike_models(grid), grid, survey[:0]).shape == (3, 0)


def test_a_faulty_batch_is_refused():
    grid = box(2, 4.0)
    survey = scattered_pairs(2)
    slowness = unlike_models(grid)
    for shaped_wrongly in (slowness[:0], slowness[None], slowness.movedim(0, -1)):
        with pytest.raises(tt.InputError, match="one more axis in front"):
            tt.traveltimes(shaped_wrongly, grid, survey)
    with pytest.raises(tt.InputError, match=r"`ratio` has the shape .* for the batch"):
        tt.traveltimes(slowness, grid, survey, ratio=torch.ones(2, 1, 1))
    for of_one_model in (tt.ray_matrix, tt.ray_paths):
        with pytest.raises(tt.InputError, match="one at a time"):
            of_one_model(slowness, grid, survey)
    with pytest.raises(tt.InputError, match="one at a time"):
        tt.time_fields(slowness, grid, survey.sources)
    slowness[2, 3, 4] = torch.nan
    with pytest.raises(tt.InputError, match="finite and above zero"):
        tt.traveltimes(slowness, grid, survey)
