"""Every method says why it stopped, and a failure never passes for convergence."""

from dataclasses import replace

import pytest
from algorithms import SURFACE_PICKS
from panel import PICKS, invert

import torchtomo as tt
from torchtomo.inversion.terms.first_arrivals import FirstArrivals
from torchtomo.phases import em


def stopped(tomogram):
    return tomogram.summary["fit"]["stopped"]


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "converged"),
        ({"iterations": 1}, "step limit"),
        ({"method": "sirt"}, "early stopping"),
        ({"method": "sirt", "iterations": 10}, "step limit"),
        ({"method": "sirt", "iterations": 200}, "converged"),
    ],
)
def test_the_reason_is_stored_with_the_result(options, reason, tmp_path):
    tt.write_result(invert(cell_size=2.0, **options), tmp_path / "result")
    assert stopped(tt.read_result(tmp_path / "result")) == reason


def test_a_wrong_jacobian_fails_the_line_search_and_is_warned_of(monkeypatch):
    right = FirstArrivals.prediction
    monkeypatch.setattr(FirstArrivals, "prediction", lambda *given: -right(*given))
    with pytest.warns(tt.DataWarning, match="stalled.*because the line search failed"):
        tomogram = invert(cell_size=2.0, start=1700.0)
    assert stopped(tomogram) == "line search failed"
    assert tomogram.summary["fit"]["stalled"]


def test_a_fit_that_starts_at_its_minimum_has_converged_though_no_step_gains():
    exact = replace(PICKS, time=PICKS.survey.offset / 1800)
    assert stopped(invert(exact, cell_size=2.0, start=1800.0, rays="straight")) == "converged"


def test_a_poor_fit_at_the_step_limit_asks_for_more_steps():
    with pytest.warns(tt.DataWarning, match="stalled.*step limit, so try more `iterations`"):
        invert(cell_size=2.0, start=900.0, iterations=1)


def test_each_rival_model_has_its_own_reason():
    models = tt.invert(SURFACE_PICKS, tt.InvertOptions(iterations=1)).summary["models"]
    assert len(models["candidates"]) > 1
    assert {each["stopped"] for each in models["candidates"]} == {"step limit"}


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.parametrize(
    ("method", "passes", "reason"),
    [("plain", None, "not iterated"), ("iterated", 2, "step limit"), ("iterated", 40, "converged")],
)
def test_imaging_converges_only_if_its_misfit_has_levelled_off(method, passes, reason):
    inversion = tt.InvertOptions(cell_size=2.0, iterations=passes)
    image = tt.image(PICKS, tt.ImageOptions(method=method), inversion=inversion)
    assert stopped(image.tomogram) == reason


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
def test_phases_say_whether_their_iterations_converged(monkeypatch):
    options = tt.PhaseOptions(layers=1)
    assert tt.classify_phases(SURFACE_PICKS, options).summary["stopped"] == "converged"
    monkeypatch.setattr(em, "SETTLED_MODEL", 0.0)
    assert tt.classify_phases(SURFACE_PICKS, options).summary["stopped"] == "step limit"
