"""Depths that are read off cells, against profiles whose cell means are known in closed form."""

import pytest
import torch

from torchtomo.tomogram.depths import Cells, first_depths

DEPTH = torch.arange(12.0, -1, -1, dtype=torch.float64)[:, None]
STEPS = torch.linspace(4, 5, 11, dtype=torch.float64)


def with_a_step(above, below):
    """One column for each depth of the step."""
    share_above = (STEPS - DEPTH + 1 / 2).clamp(0, 1)
    return Cells(share_above / above + (1 - share_above) / below, DEPTH.expand(-1, len(STEPS)))


@pytest.mark.parametrize("level", [600, 1500, 2900])
def test_a_sharp_step_keeps_its_depth_at_every_level(level):
    assert torch.allclose(with_a_step(500, 3000).depth_to(level), STEPS, atol=1e-9)


def test_each_side_of_a_step_keeps_its_velocity():
    beside = STEPS + torch.tensor([[-0.01], [0.01]])
    velocity = 1 / with_a_step(500, 3000).at(beside)
    assert torch.allclose(velocity, velocity.new_tensor([[500], [3000]]))


def test_a_step_down_in_velocity_is_found_only_when_it_is_asked_for():
    cells = with_a_step(800, 400)
    assert torch.allclose(cells.depth_to(600, sense=-1.0), STEPS, atol=1e-9)
    assert (cells.depth_to(600) == 0).all()
    assert cells.depth_to(900).isinf().all()


def test_an_even_slope_gets_no_step():
    cells = Cells(2e-3 - 1e-4 * DEPTH, DEPTH)
    between = torch.tensor([[1.3], [6.5], [10.9]], dtype=torch.float64)
    assert torch.allclose(cells.at(between), 2e-3 - 1e-4 * between)
    assert float(cells.depth_to(1 / 1.37e-3)) == pytest.approx(6.3)


def test_the_nearest_of_two_crossings_can_be_chosen():
    velocity = torch.where((DEPTH > 8.5) | ((DEPTH > 2.5) & (DEPTH < 5.5)), 2000.0, 500.0).double()
    cells = Cells(1 / velocity, DEPTH)
    assert float(cells.depth_to(1000)) == pytest.approx(2.5)
    assert float(cells.depth_to(1000, near=torch.tensor(7.0))) == pytest.approx(8.5)


@pytest.mark.parametrize("top", [-2.2, 0.0, 1.3])
@pytest.mark.parametrize("level", [300, 900, 2000, 3500])
def test_a_few_rows_give_the_first_depth_that_all_of_them_give(level, top):
    """In rough ground with reversals, under air, and where the level is never reached."""
    depth = (DEPTH + top).expand(-1, 40)
    noise = torch.randn(9, *depth.shape, generator=torch.Generator().manual_seed(0))
    slowness = (-0.4 * noise).exp() / (500 + 150 * depth.clamp(min=0))
    slowness = slowness.masked_fill(depth < -1, torch.nan)
    expected = Cells(slowness, depth).depth_to(level)
    assert expected.isfinite().any()
    torch.testing.assert_close(first_depths(slowness, depth, level), expected)
