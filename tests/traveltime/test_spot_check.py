"""Rays that come from a card are checked on the CPU, and may be traced again."""

import pytest
import torch
from surveys import crosshole, gradient_times, noisy_picks

import torchtomo as tt
from torchtomo.traveltime import tracing
from torchtomo.traveltime.spot_check import require_agreement

SURVEY = crosshole(9)
TIME = gradient_times(SURVEY)
GRID = tt.Grid.spanning(x=(-1, 15), z=(-25, 1), spacing=1)
SLOWNESS = 1 / (1500 - 25 * GRID.nodes()[0]).float()


def test_rays_that_leave_the_cpu_get_the_rising_columns_that_cusparse_needs():
    rays = tracing.Tracing.of(SLOWNESS, GRID, SURVEY, "curved").rays()
    moved = rays.to(torch.device("cpu", 0)).lengths
    in_a_row = moved.rows.diff() == 0
    assert not (rays.lengths.columns.diff()[in_a_row] > 0).all()
    assert (moved.columns.diff()[in_a_row] > 0).all()
    assert torch.allclose(moved(SLOWNESS.flatten()).double(), TIME, rtol=1e-3)


def test_a_model_whose_times_the_cpu_does_not_bear_out_is_refused():
    require_agreement(TIME.float(), SLOWNESS, None, GRID, SURVEY, "curved")
    one_shot_wrong = TIME.float() * (1 + 0.03 * (torch.arange(len(TIME)) < 9))
    with pytest.raises(tt.InputError, match=r"11% of the times .* differ from the CPU's"):
        require_agreement(one_shot_wrong, SLOWNESS, None, GRID, SURVEY, "curved")


def test_rays_that_were_let_go_for_their_size_give_the_same_model(monkeypatch):
    picks = noisy_picks(SURVEY, TIME, 1e-4)
    options = tt.InvertOptions(cell_size=2.0, iterations=3)
    kept = tt.invert(picks, options).velocity
    monkeypatch.setattr("torchtomo.traveltime.kept_rays.MOST_KEPT_ENTRIES", 0)
    assert torch.equal(tt.invert(picks, options).velocity, kept)
