"""The layered blocks' slopes against autograd's, and the update of their priors."""

from dataclasses import replace

import pytest
import torch
from lines import layered_start, soil_on_rock
from surveys import seeded

from torchtomo.inversion.grounds.hidden import with_hidden_layer
from torchtomo.inversion.grounds.layered import INTERFACES, SLOWNESS
from torchtomo.inversion.solver.parts import Block


def at_random(block):
    values = torch.randn(len(block.values), generator=seeded(1))
    return block.with_values(2 * block.prior_std() * values)


def assert_has_the_slopes_of_autograd(block):
    expected = Block.slopes(block)
    torch.testing.assert_close(
        block.slopes(), expected, rtol=1e-4, atol=1e-5 * expected.abs().max()
    )


def test_every_block_of_a_fit_with_a_hidden_layer_has_the_slopes_of_autograd():
    _, frame, fit = layered_start(soil_on_rock())
    for block in with_hidden_layer(fit, frame, 0.4, 0.5).blocks:
        assert_has_the_slopes_of_autograd(at_random(block))


def test_merged_interfaces_follow_the_one_that_they_lie_on():
    block = layered_start(soil_on_rock(), interfaces=3)[2].blocks[INTERFACES]
    level_std = block.level_std * torch.tensor([0, 1, 1, 1])
    depth = torch.tensor([[1.0], [1.1], [1.2]])
    block = replace(block, depth=depth, level_std=level_std, variation=4 * block.variation)
    block = at_random(block)
    is_merged = block.present_map()[0].diff(dim=0) == 0
    assert is_merged.any(1).all() and not is_merged.all(1).any()
    assert_has_the_slopes_of_autograd(block)


def test_a_slowness_at_its_bound_has_no_slope():
    block = at_random(layered_start(soil_on_rock())[2].blocks[SLOWNESS])
    fastest = float(1 / block.present_map()[0, -1].quantile(0.45))
    block = replace(block, bounds=(10.0, fastest))
    assert 0.2 < (block.slopes()[:, -1] == 0).all(0).float().mean() < 0.8
    assert_has_the_slopes_of_autograd(block)


@pytest.mark.parametrize("resolution", [-1.0, 0.0])
def test_probes_that_sum_to_less_than_nothing_leave_a_sound_prior(resolution):
    _, _, fit = layered_start(soil_on_rock())
    block = at_random(fit.blocks[INTERFACES])
    probed = torch.full_like(block.values, resolution)
    assert (block.refitted(block.values, probed, fit.terms).variation > 0).all()
