"""The smooth model's deviations and its checkerboard."""

import pytest
import torch
from panel import SURVEY, invert
from surveys import (
    gradient_times,
    noisy_picks,
    seeded,
    surface_line,
)

import torchtomo as tt


def test_larger_errors_give_a_larger_std():
    small, large = (
        invert(noisy_picks(SURVEY, gradient_times(SURVEY), e)).velocity_std.median()
        for e in (1e-5, 3e-4)
    )
    assert large > 1.5 * small


@pytest.mark.parametrize("kind", ["crosshole", pytest.param("refraction", marks=pytest.mark.slow)])
def test_velocity_std_is_neither_too_small_nor_too_large(kind):
    misses = []
    for seed in range(1, 5):
        truth = tt.synthetic_survey(kind, seeded(seed))
        picks = noisy_picks(truth.survey, truth.time, 0.01 * truth.time.median(), seed)
        found = tt.invert(picks, tt.InvertOptions(rivals=False))
        miss = (found.velocity - truth.velocity_on(found.grid)).abs() / found.velocity_std
        misses.append(miss[found.coverage > 0])
    # For normal errors 68 % and 95 % are within; with the deviation off by half, 49 or 87 and 82 %.
    assert 0.55 < (torch.cat(misses) < 1).float().mean() < 0.87
    assert (torch.cat(misses) < 2).float().mean() > 0.87


def test_the_checkerboard_comes_back_only_where_there_are_rays():
    survey = surface_line(10, 30)
    picks = noisy_picks(survey, gradient_times(survey, 500, 60), 5e-5)
    tomogram = invert(
        picks, checkerboard=True, extent=(-2, 60, -50, 0), variation=0.1, correlation_length=10.0
    )
    put, got, z = (
        tomogram.extras["checkerboard"],
        tomogram.extras["checkerboard_recovered"],
        tomogram.grid.nodes()[0],
    )
    assert (put * got)[z > -8].sum() / put[z > -8].square().sum() > 0.6
    assert (put * got)[z < -38].sum().abs() / put[z < -38].square().sum() < 0.1
    assert (
        tomogram.extras["constraint"][z < -38].max()
        < 0.1
        < 0.5
        < tomogram.extras["constraint"][z > -5].median()
    )
