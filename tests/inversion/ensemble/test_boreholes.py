"""Boreholes correct a whole line, and a wrong one is named."""

import math

import numpy as np
import pytest
import torch
from surveys import gradient_times, noisy_picks, seeded, surface_line

import torchtomo as tt
from torchtomo.inversion.ensemble.outlook import WRONG, Outlook
from torchtomo.inversion.survey.boreholes import Drilled, checked

NAN = math.nan
LINE = surface_line(6, 20)
GRID = tt.Grid((80.0, 0.0), (1.0, 1.0), (21, 101), surface=torch.full((101,), 100.0))


def rows(*is_bound):
    flags = torch.tensor(is_bound)
    return Drilled(*[flags] * 5, torch.zeros(len(flags)), torch.full((len(flags),), 0.05))


def test_the_holes_probability_is_that_of_sampling():
    covariance = torch.tensor([[0.02, 0.015], [0.015, 0.03]], dtype=torch.float64)
    miss = torch.tensor([0.1, 0.05], dtype=torch.float64)
    found = Outlook(miss[None], covariance[None]).given(rows(False, True))[1].exp()
    whole = covariance + 0.05**2 * torch.eye(2)
    drawn = torch.randn(400_000, 2, generator=seeded(0)).double() @ torch.linalg.cholesky(whole).T
    is_so = ((drawn[:, 0] - 0.1).abs() < 0.01) & (drawn[:, 1] > 0.05)
    assert float(found) == pytest.approx(float(is_so.double().mean()) / 0.02, rel=0.03 + 2 * WRONG)


@pytest.mark.slow
def test_two_holes_call_for_the_slow_layer_under_a_crust_and_a_third_is_wrong():
    # The crust's direct wave, and the head wave under 1.5 m of it and 3.5 m of soft ground.
    delay = 2 * (1.5 * (900**-2 - 3000**-2) ** 0.5 + 3.5 * (450**-2 - 3000**-2) ** 0.5)
    picks = noisy_picks(LINE, (LINE.offset / 3000 + delay).minimum(LINE.offset / 900), 2e-4)
    holes = tt.Boreholes(
        ["A", "B", "C", "D"], [12, 45, 30, 22], [5, 5, 1.2, NAN], final_depth=[6, 6, 2, 3]
    )
    with pytest.warns(tt.DataWarning, match="'C' contradicts the picks"):
        found = tt.invert(picks, tt.InvertOptions(boreholes=holes, layers=1))
    table = tt.profile(found, velocity=2000, depth=5).depth_to_velocity
    inside = (table["x"] > 8) & (table["x"] < 50)
    assert (table["depth"][inside] - 5).abs().max() < 0.4
    assert "call for a slow layer" in " ".join(found.verdict())
    assert [each["rock_agrees"] for each in found.summary["boreholes"]] == [True, True, False, True]
    assert abs(found.summary["boreholes"][0]["rock_miss_m"]) < 0.5


def test_a_hole_moves_the_smooth_model_and_a_water_table_is_a_depth_too():
    picks = noisy_picks(LINE, gradient_times(LINE, 600, 100), 2e-4)
    holes = tt.Boreholes(["A"], [28], [10], depth_to_water=[6], error=[0.02])
    widths = []
    for given in (None, holes):
        options = tt.InvertOptions(boreholes=given, rivals=False, rock_velocity=1600)
        found = tt.invert(picks, options)
        table = tt.profile(found, velocity=1600, depth=5).depth_to_velocity
        column = (table["x"] - 28).abs().argmin()
        widths.append(float((table["depth_greatest"] - table["depth_least"])[column]))
    assert float(table["depth"][column]) == pytest.approx(10, abs=0.05)
    assert widths[1] < widths[0] / 2
    assert "water_miss_m" in found.summary["boreholes"][0]
    assert abs(found.summary["rock"]["next_hole"]["position_m"][0] - 28) > 3


@pytest.mark.parametrize(
    ("positions", "depths", "message"),
    [
        ([[423600, 565200]], [5], "another coordinate system"),
        ([[300, 0]], [5], "in feet"),
        ([[0, 90]], [2], "swapped"),
        ([[-170.6, 54.97]], [2], "degrees"),
        ([[30, 0], [60, 0]], [94, 92], "seem to be elevations"),
        ([[30, 0]], [-4], "negative depth"),
        ([[30, 0]], [NAN], "has a depth_to_rock or a final_depth"),
    ],
)
def test_holes_that_cannot_be_right_are_refused(positions, depths, message):
    with pytest.raises(tt.InputError, match=message):
        checked(tt.Boreholes(list("AB")[: len(depths)], positions, depths), [GRID])


@pytest.mark.parametrize(
    ("second", "depth", "level", "message"),
    [
        ([50, 900], 5, 100, "too far from every line to be used: 'B'"),
        ([30.5, 0], 11, 100, "'A' and 'B' disagree"),
        ([70, 0], 5, 55, "datums differ"),
    ],
)
def test_holes_that_look_wrong_are_named(second, depth, level, message):
    holes = tt.Boreholes(["A", "B"], [[30, 0], second], [5, depth], ground_level=[100, level])
    with pytest.warns(tt.DataWarning, match=message):
        assert np.isin("A", checked(holes, [GRID]).names)
