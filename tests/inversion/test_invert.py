"""Known ground is recovered by each method, and under each kind of prior knowledge."""

from dataclasses import replace

import pytest
import torch
from panel import METHODS, PICKS, SURVEY, invert
from surveys import (
    crosshole,
    gradient_error,
    gradient_times,
    noisy_picks,
    points,
    spaced,
)

import torchtomo as tt


@pytest.mark.parametrize("rays", ["curved", "straight"])
@pytest.mark.parametrize("method", METHODS)
def test_a_known_model_is_recovered(method, rays, device):
    tomogram = invert(PICKS.to(device), method=method, rays=rays)
    assert tomogram.velocity.device.type == device.type
    tomogram = replace(tomogram, velocity=tomogram.velocity.cpu(), coverage=tomogram.coverage.cpu())
    assert gradient_error(tomogram) < 0.015
    assert tomogram.summary["fit"]["chi2"] < 1.5
    assert float(tomogram.coverage.sum()) == pytest.approx(float(SURVEY.offset.sum()), rel=0.01)
    assert tomogram.summary["warnings"] == []


def test_every_choice_can_be_overridden():
    given = {
        "variation": 0.05,
        "anisotropy": 7.0,
        "smoothness": 1.2,
        "error_scale": 2.0,
        "source_delays": True,
    }
    tomogram = invert(correlation_length=9.0, extent=(-2, 16, -26, 0), start=1700.0, **given)
    settings = tomogram.summary["settings"]
    assert {name: settings[name] for name in given} == pytest.approx(given)
    assert (settings["correlation_length_m"], settings["extent_m"]) == (9, [-2, 16, -26, 0])
    assert settings["start_m_s"] == pytest.approx([1700, 1700])


def test_blocky_gives_a_sharper_and_truer_boundary():
    grid = tt.Grid.spanning(x=(-1, 15), z=(-25, 1), spacing=0.2)
    survey = crosshole(16)
    picks = noisy_picks(
        survey,
        tt.traveltimes(torch.where(grid.nodes()[0] > -12.1, 1 / 1700, 1 / 2100), grid, survey),
        4e-5,
    )
    errors = []
    for blocky in (False, True):
        tomogram = invert(picks, blocky=blocky, cell_size=0.7, rivals=False)
        truth = torch.where(tomogram.grid.nodes()[0] > -12.1, 1700, 2100)
        errors.append((tomogram.velocity - truth).abs()[tomogram.coverage > 0].mean())
        assert tomogram.summary["fit"]["chi2"] < 1.4
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_log_constrains_ground_that_no_ray_reaches(method):
    log = tt.KnownVelocities(
        points(7, spaced(-29, -33, 30)), torch.full((30,), 3000.0), torch.full((30,), 30.0)
    )
    model = invert(known=log, extent=(-1, 15, -34, 0), method=method).to_xarray()
    assert float(model["velocity"].interp(x=7, z=-31)) == pytest.approx(3000, rel=0.05)


def test_a_result_can_start_another_inversion():
    first = invert()
    again = invert(start=first, cell_size=0.8, iterations=1)
    assert again.summary["fit"]["rms_history_s"][0] < 1.2 * first.summary["fit"]["rms_residual_s"]


def test_gauss_newton_takes_any_differentiable_parameterisation():
    grid = tt.Grid.spanning(x=(0, 14), z=(-24, 0), spacing=0.5)
    z = grid.nodes()[0].float()
    model = tt.Parameterisation(
        lambda p: 1 / (p[0] - p[1] * z), torch.tensor([1900.0, 0]), torch.tensor([500.0, 50])
    )
    tomogram = tt.invert(PICKS, tt.InvertOptions(grid=grid, parameterisation=model))
    assert tomogram.parameters.tolist() == pytest.approx([1500, 25], rel=0.01)


@pytest.mark.parametrize(("ratio", "word"), [(1.1, "slower"), (0.92, "faster")])
def test_anisotropy_is_reported(ratio, word):
    """Elliptical ground is isotropic once depths are stretched by the ratio of its velocities."""
    stretch = torch.tensor([1, 1, ratio])
    stretched = tt.Survey(SURVEY.sources * stretch, SURVEY.receivers * stretch)
    picks = noisy_picks(SURVEY, gradient_times(stretched, 1500, 25 / ratio), 3e-5)
    with pytest.warns(tt.DataWarning, match=f"vary with ray angle.*{word}.*anisotropy"):
        found = invert(picks).summary["angle_dependence"]
    assert found == pytest.approx(ratio - 1, rel=0.3)
