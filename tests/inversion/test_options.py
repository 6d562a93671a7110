"""An option is used, or it draws a warning. None is dropped in silence."""

import warnings
from dataclasses import fields, replace

import pytest
import torch
from surveys import (
    crosshole,
    gathers_for,
    gradient_error,
    gradient_times,
    noisy_picks,
    points,
    seeded,
    spaced,
    surface_line,
)

import torchtomo as tt
from torchtomo.inversion.ensemble.assembly import assemble
from torchtomo.inversion.options import wants_layers
from torchtomo.io.tables.picks import picks_columns
from torchtomo.io.tables.writing import write_table

METHODS = ["gauss-newton", "sirt"]
HOLES = crosshole()
PICKS = noisy_picks(HOLES, gradient_times(HOLES), 3e-5)
GRID = tt.Grid.spanning(x=(-2, 16), z=(-26, 2), spacing=2)
DEPTH = -GRID.nodes()[0]
GRADIENT = tt.Parameterisation(lambda p: 1 / (p[0] + p[1] * DEPTH), [1900.0, 0], [500.0, 50])


def troubled_line():
    """With a misplaced shot, a late one, statics and wild picks, so that every switch has work."""
    true = surface_line(8, 24)
    sources = true.sources.clone()
    sources[24:48, 0] = 45
    time = gradient_times(true, 600, 50, sideways=3)
    time += 1e-3 * (true.sources[:, 0] == 58) + 3e-4 * torch.randn(24, generator=seeded(1)).repeat(
        8
    )
    time[[5, 100]] *= 1.3
    return noisy_picks(tt.Survey(sources, true.receivers), time, 1e-4)


LINE = troubled_line()
BOTTOM = [[0.0, -3], [57, -4]]
CHANGES = {
    "rays": "straight",
    "iterations": 1,
    "seed": 1,
    "checkerboard": True,
    "grid": tt.Grid.spanning(x=(-4, 62), z=(-21, 0), spacing=3),
    "dimensions": 3,
    "cell_size": 4.0,
    "extent": (-4, 62, -15, 0),
    "topography": [[-5, 0], [30, 4], [60, 0]],
    "layout": "underground",
    "water_velocity": 700.0,
    "water_bottom": [[0.0, -6], [57, -6]],
    "start": 900.0,
    "bounds": (700, 1200),
    "known": tt.KnownVelocities([[20, -10]], [2000]),
    "variation": 0.02,
    "correlation_length": 200.0,
    "smoothing_ratio": 20.0,
    "anisotropy": 20.0,
    "smoothness": 2.5,
    "blocky": True,
    "error_scale": 10.0,
    "robust": False,
    "relocate": False,
    "source_delays": False,
    "receiver_statics": False,
    "time_shift": True,
    "model": "layered",
    "layers": 1,
    "hole_error": 0.1,
}
# What an option needs beside it, or what makes its absence show.
BESIDE = {
    "water_velocity": {"water_bottom": BOTTOM, "water_velocity": 800.0},
    "water_bottom": {"water_bottom": BOTTOM, "water_velocity": 800.0},
    "source_delays": {"source_delays": True},
    "receiver_statics": {"receiver_statics": True},
}


def invert(picks, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.DataWarning)
        return tt.invert(picks, tt.InvertOptions(**options))


def has_warned_of(name, tomogram):
    return any(f"`{name}`" in warning for warning in tomogram.summary["warnings"])


def differ(first, second, *maps):
    if first.grid != second.grid or set(first.maps) != set(second.maps):
        return True
    same = (torch.allclose(first.maps[m], second.maps[m], rtol=1e-3, equal_nan=True) for m in maps)
    return not all(same)


def test_these_tests_know_every_option():
    # These are tested elsewhere.
    others = {"method", "callback", "parameterisation", "medium", "rivals", "rock_velocity"}
    others |= {"max_angle", "boreholes", "crs", "slope_distances", "straighten"}
    assert {field.name for field in fields(tt.InvertOptions)} == set(CHANGES) | others


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_every_option_changes_the_model_or_says_why_not(method, monkeypatch):
    # The other members would make all these runs far longer, so only those that ask get them.
    def alone_unless_asked(problem, smooth):
        options = replace(problem.options, rivals=bool(wants_layers(problem.options)))
        return assemble(replace(problem, options=options), smooth)

    monkeypatch.setattr("torchtomo.inversion.invert.assemble", alone_unless_asked)
    usual = {"method": method, "cell_size": 3.0, "iterations": 30 if method == "sirt" else 12}
    plain = invert(LINE, **usual)
    for name, value in CHANGES.items():
        if method == "sirt" and name in ("blocky", "model", "layers", "hole_error"):
            with pytest.raises(tt.InputError, match=f"`{name}"):
                invert(LINE, **usual | {name: value})
            continue
        beside = BESIDE.get(name, {})
        before = invert(LINE, **usual | beside) if beside else plain
        after = invert(LINE, **usual | beside | {name: value})
        # The seed's only work may be to draw the samples behind the deviation.
        maps = ["velocity_std"] if name == "seed" else ["velocity"]
        assert differ(before, after, *maps) or has_warned_of(name, after), name


@pytest.mark.parametrize(
    ("beside", "name"),
    [
        *((("grid", GRID), name) for name in ("cell_size", "extent", "dimensions")),
        *((("parameterisation", GRADIENT), name) for name in ("start", "variation", "smoothness")),
    ],
)
def test_an_option_that_another_overrules_draws_a_warning(beside, name):
    options = dict([("grid", GRID), beside, (name, CHANGES[name])], iterations=1)
    assert has_warned_of(name, invert(PICKS, **options))


@pytest.mark.parametrize("name", ["source_delays", "time_shift", "variation", "blocky"])
def test_back_projection_names_the_options_that_it_cannot_use(name):
    options = tt.InvertOptions(cell_size=3.0, iterations=2, **{name: CHANGES[name]})
    with pytest.warns(tt.DataWarning, match=f"`{name}`"):
        tt.image(PICKS, tt.ImageOptions(method="iterated"), inversion=options)


def test_a_grid_takes_its_ground_from_the_topography():
    tomogram = invert(PICKS, grid=GRID, topography=[[-5, 0], [8, 1.5], [20, 0]], iterations=1)
    assert float(tomogram.to_xarray()["surface"].sel(x=8)) == pytest.approx(1.5)


def test_a_parameterisation_keeps_to_the_bounds():
    tomogram = invert(PICKS, grid=GRID, parameterisation=GRADIENT, bounds=(1650, 1950))
    assert [float(end) for end in tomogram.velocity.aminmax()] == pytest.approx([1650, 1950])


def test_parameter_errors_match_the_scatter_of_a_dense_fit(tmp_path):
    covariance = torch.tensor([[20.0**2, -30], [-30, 2.0**2]], dtype=torch.float64)
    model = replace(GRADIENT, initial=[1510.0, 24], covariance=covariance)
    picks = noisy_picks(HOLES, gradient_times(HOLES), 3e-4)
    off = {"robust": False, "source_delays": False, "receiver_statics": False}
    found = invert(picks, grid=GRID, parameterisation=model, error_scale=1.0, **off)

    # Bayes' rule, with the closed form's derivatives.
    exact = gradient_times(HOLES)
    changes = [gradient_times(HOLES, 1501, 25) - exact, gradient_times(HOLES, 1500, 26) - exact]
    jacobian = torch.stack(changes, -1) / 3e-4
    posterior = (jacobian.T @ jacobian + covariance.inverse()).inverse()
    prior_pull = covariance.inverse() @ torch.tensor([10.0, -1], dtype=torch.float64)
    mean = posterior @ (jacobian.T @ (picks.time - exact) / 3e-4 + prior_pull)
    std = posterior.diagonal().sqrt()
    assert found.parameter_std.tolist() == pytest.approx(std.tolist(), rel=0.05)
    assert ((found.parameters - torch.tensor([1500, 25]) - mean).abs() < 0.3 * std).all()
    tt.write_result(found, tmp_path / "result")
    stored = tt.read_result(tmp_path / "result").parameter_std
    assert stored.tolist() == pytest.approx(found.parameter_std.tolist())


@pytest.mark.parametrize("method", METHODS)
def test_the_callback_sees_every_step(method):
    steps = []
    tomogram = invert(PICKS, method=method, cell_size=2.0, iterations=20, callback=steps.append)
    history = tomogram.summary["fit"]["rms_history_s"]
    assert [step.step for step in steps] == list(range(1, len(history)))
    assert [float(step.residual.square().mean().sqrt()) for step in steps] == pytest.approx(
        history[1:]
    )
    assert torch.allclose(steps[-1].velocity, tomogram.velocity, rtol=1e-6)


def test_a_start_may_be_a_velocity_at_every_node():
    tomogram = invert(PICKS, grid=GRID, start=1500 + 25 * DEPTH, iterations=1)
    assert tomogram.summary["fit"]["rms_history_s"][0] < 4e-5
    with pytest.raises(tt.InputError, match=r"`start` has the shape \(15, 10\).*give the `grid`"):
        invert(PICKS, start=1500 + 25 * DEPTH)


@pytest.mark.parametrize("has_own_column", [True, False], ids=["today", "first release"])
@pytest.mark.slow
def test_a_quality_that_the_user_lowers_in_the_pickers_table_counts(tmp_path, has_own_column):
    picks = tt.pick(gathers_for(HOLES, gradient_times(HOLES), shots=12, noise=0.1))
    is_spoiled = (HOLES.sources[:, 2] > -10) & (HOLES.receivers[:, 2] > -10)
    picks = replace(picks, time=picks.time * (1 + 0.1 * is_spoiled))
    errors = []
    for quality in (picks.quality, torch.where(is_spoiled, 1e-6, picks.quality)):
        columns = picks_columns(replace(picks, quality=quality))
        if not has_own_column:
            del columns["picker_quality"]
        write_table(tmp_path / "picks.csv", columns)
        read = tt.read_picks(tmp_path / "picks.csv")
        assert torch.allclose(read.picker_quality.float(), picks.quality, atol=1e-5)
        errors.append(gradient_error(invert(read, cell_size=2.0, robust=False)))
    assert errors[1] < 0.5 * errors[0]


def test_under_sirt_a_quality_leaves_the_errors_their_weight():
    survey = crosshole(16)
    error = torch.where(torch.rand(len(survey), generator=seeded(5)) < 0.6, 6e-4, 2e-5)
    picks = noisy_picks(survey, gradient_times(survey), error)
    quality = torch.ones(len(picks)).index_fill(0, torch.tensor(0), 0.999)
    options = {"method": "sirt", "cell_size": 1.0, "robust": False, "iterations": 50}
    without, with_one = (invert(p, **options) for p in (picks, replace(picks, quality=quality)))
    assert not differ(without, with_one, "velocity")


@pytest.mark.slow
def test_sirt_solves_for_a_time_shift_and_a_late_shot_together():
    is_late = HOLES.sources[:, 2] == -11
    picks = replace(PICKS, time=PICKS.time + 1e-3 + 8e-4 * is_late)
    found = invert(picks, method="sirt", cell_size=1.0, time_shift=True, source_delays=True)
    delays = found.corrections.source_delays
    assert found.corrections.shift + float(delays.median()) == pytest.approx(1e-3, rel=0.25)
    assert float(delays.max() - delays.median()) == pytest.approx(8e-4, rel=0.25)


def test_a_short_run_of_sirt_relocates_too():
    moves = invert(LINE, method="sirt", cell_size=2.0, iterations=40).corrections.source_moves
    assert 45 + float(moves[:, 0].min()) == pytest.approx(7.4, abs=57 / 23)  # one station


@pytest.mark.slow
def test_the_smoothing_ratio_keeps_its_first_name(tmp_path, cli):
    tt.write_picks(PICKS, picks := tmp_path / "picks.csv")
    for flag in ("--smoothing-ratio", "--anisotropy"):
        cli("invert", picks, "-o", tmp_path / "out", flag, 7, "--cell-size", 3, "--iterations", 1)
        settings = tt.read_result(tmp_path / "out").summary["settings"]
        assert settings["smoothing_ratio"] == settings["anisotropy"] == 7


def test_network_candidates_can_be_asked_for_by_name():
    survey = tt.Survey.all_pairs(points([0.0], -12), points(14, spaced(-1, -23, 24)))
    time = gradient_times(survey)
    (gather,) = gathers_for(survey, time, shots=1)
    by_name, by_peaks = (
        tt.find_events(gather, tt.MoveoutOptions(candidates=kind))[0].events[0].time
        for kind in ("network", "local")
    )
    # The network finds onsets, and the correlation finds peaks a quarter period later.
    assert (by_name - time).abs().max() < 1.2e-3 / 8 < (by_peaks - time).min()
