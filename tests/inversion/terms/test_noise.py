"""How errors, qualities and wild picks weigh on the model."""

from dataclasses import replace

import pytest
import torch
from panel import PICKS, invert
from surveys import (
    crosshole,
    gradient_error,
    gradient_times,
    noisy_picks,
    seeded,
)

import torchtomo as tt
from torchtomo.inversion.survey.observations import observe
from torchtomo.inversion.terms.noise import Noise


@pytest.mark.parametrize(
    ("method", "column"),
    [("gauss-newton", "error"), ("gauss-newton", "quality"), ("sirt", "quality")],
)
def test_weighting_beats_no_weighting_when_the_noise_varies(method, column):
    survey = crosshole(16)
    error = torch.where(torch.rand(len(survey), generator=seeded(5)) < 0.6, 6e-4, 2e-5)
    plain = tt.Picks(survey, noisy_picks(survey, gradient_times(survey), error).time)
    weighted = replace(plain, **{column: error if column == "error" else (2e-5 / error) ** 2})
    with_weights, without = (
        gradient_error(invert(p, method=method, robust=False)) for p in (weighted, plain)
    )
    assert with_weights < 0.7 * without


def test_true_errors_are_trusted_and_wrong_or_missing_ones_are_cross_validated():
    true, wrong, missing = (
        invert(replace(PICKS, error=e)).summary["settings"]
        for e in (PICKS.error, 8 * PICKS.error, None)
    )
    assert (true["regularisation_chosen_by"], true["error_scale"]) == ("the errors", 1)
    assert (
        wrong["regularisation_chosen_by"]
        == missing["regularisation_chosen_by"]
        == "cross-validation"
    )
    assert wrong["error_scale"] == pytest.approx(1 / 8, rel=0.3)
    assert missing["median_error_s"] == pytest.approx(3e-5, rel=0.3)


@pytest.mark.parametrize("kind", ["crosshole", pytest.param("refraction", marks=pytest.mark.slow)])
def test_wild_picks_do_not_bend_the_model(kind):
    truth = tt.synthetic_survey(kind, seeded(1))
    picks = noisy_picks(truth.survey, truth.time, 0.01 * truth.time.median())
    wild = torch.rand(len(picks), generator=seeded(2)) < 0.1
    jumps = truth.time.median() * (0.1 + 0.4 * torch.rand(len(picks), generator=seeded(3)))
    clean, spoiled = tt.invert(picks), tt.invert(replace(picks, time=picks.time + wild * jumps))
    crossed = clean.coverage > 0

    def error(tomogram):
        found = tomogram.grid.sample(
            1 / tomogram.slowness, tomogram.grid.local(clean.grid.map_points())
        )
        return (
            (found.view(crossed.shape) / truth.velocity_on(clean.grid) - 1)[crossed]
            .square()
            .mean()
            .sqrt()
        )

    assert error(spoiled) < 1.25 * error(clean)
    assert (spoiled.picks.columns["outlier"] == wild).float().mean() > 0.99


def test_the_errors_follow_the_residuals_with_no_jump():
    data = observe(PICKS)
    noise = Noise.first_guess(data, data.error, is_robust=False, stated_scale=None)
    ratios = torch.linspace(0.5, 3, 251)
    scales = torch.tensor(
        [noise.refitted(ratio * data.error, determined=0).settled().error_scale for ratio in ratios]
    )
    steps = scales.diff() / ratios.diff()
    assert 0 <= steps.min() <= steps.max() < 2.5
    # With 144 picks, a ratio of 1.1 is chance, and one of 3 is not.
    assert (scales[(ratios - 1).abs() < 0.1] == 1).all()
    assert scales[[0, -1]].tolist() == pytest.approx([0.5, 3], rel=0.03)
