"""Picks whose rays share a place are never discarded in silence, whatever the method."""

from dataclasses import replace

import pytest
import torch
import zones
from surveys import gradient_times, noisy_picks, seeded, surface_line

import torchtomo as tt
from torchtomo.inversion.invert import expected_times

BAND = zones.band_between_levels()
LINE = surface_line(shots=12, stations=24)
SMOOTH = tt.InvertOptions(rivals=False)


def invert(picks, options):
    with pytest.warns(UserWarning, match="their rays share a place"):
        return tt.invert(picks, options)


@pytest.mark.parametrize("method", ["gauss-newton", "sirt"])
def test_a_model_that_cannot_draw_a_band_names_its_place(method):
    result = invert(BAND, replace(SMOOTH, method=method))
    assert result.summary["unexplained"]["position_m"][2] == pytest.approx(-3, abs=0.25)
    assert "weak zone" in result.verdict()[0]
    assert "No zone was found" not in result.verdict()[0]


def test_wild_picks_and_a_late_shot_share_no_place():
    time = gradient_times(LINE, 600, 50)
    is_wild = torch.rand(len(time), generator=seeded(1)) < 0.06
    is_late_shot = LINE.sources[:, 0] == LINE.sources[100, 0]
    picks = noisy_picks(LINE, time + 8e-3 * is_wild + 4e-3 * is_late_shot, 3e-4)
    assert "unexplained" not in tt.invert(picks, SMOOTH).summary


def test_a_slow_patch_under_a_line_is_drawn_or_named():
    def ground(x, z):
        return (600 - 50 * z.clip(max=0)) * (1 - 0.6 * ((abs(x - 28.5) < 4) & (z > -2)))

    time = zones.marched_times(LINE, ground, below=20)
    result = tt.invert(noisy_picks(LINE, time, 3e-4), SMOOTH)
    z, x = result.grid.nodes()
    drawn = result.velocity[((x - 28.5).abs() < 3) & (z > -1.5) & (z <= 0)].median()
    place = result.summary.get("unexplained", {"position_m": [0]})["position_m"]
    assert drawn < 450 or place[0] == pytest.approx(28.5, abs=4)


def test_the_picker_is_told_to_expect_nothing_where_rays_cross_such_a_place():
    times, _ = expected_times(BAND, tt.InvertOptions())
    from_the_band = (BAND.survey.sources[:, 2] + 3).abs()
    assert times[from_the_band < 0.15].isnan().all()
    assert times[from_the_band > 0.5].isfinite().all()
