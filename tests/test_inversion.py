"""The methods, their choices and their appraisal."""

from dataclasses import replace

import pytest
import torch
from surveys import (
    crosshole,
    gradient_error,
    gradient_times,
    noisy_picks,
    points,
    seeded,
    spaced,
    surface_line,
)

import torchtomo as tt
from torchtomo.inversion.invert import solve
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.inversion.problem import ARRIVALS, FIELD, set_up
from torchtomo.inversion.results.tomogram import conclude
from torchtomo.inversion.selection.choice import Choice
from torchtomo.inversion.solver import linearised
from torchtomo.inversion.solver.matrix_free import (
    Jacobian,
    conjugate_gradients,
    low_rank_inverse,
    sketch,
)
from torchtomo.numerics.random import Draw
from torchtomo.numerics.sparse import SparseMatrix

SURVEY = crosshole()
PICKS = noisy_picks(SURVEY, gradient_times(SURVEY), 3e-5)
METHODS = ["gauss-newton", "sirt"]


def invert(picks=PICKS, **options):
    return tt.invert(picks, tt.InvertOptions(**{"cell_size": 1.0} | options))


def test_equal_weights_reduce_equation_1_to_plain_sirt():
    lengths = torch.rand(7, 5, generator=seeded(0)) * (torch.rand(7, 5, generator=seeded(1)) < 0.7)
    residual, quality = torch.randn(7, generator=seeded(2)), torch.rand(7, generator=seeded(3))
    projector = BackProjector.of(
        SparseMatrix.summing(torch.arange(7)[:, None], torch.arange(5), lengths, (7, 5))
    )
    for n in range(5):
        crossing = [k for k in range(7) if lengths[k, n] > 0]
        each = [residual[k] * lengths[k, n] / lengths[k].square().sum() for k in crossing]
        weighted = (
            sum(quality[k] * e for k, e in zip(crossing, each, strict=True))
            / quality[crossing].sum()
        )
        assert torch.isclose(
            projector.correction(residual, torch.full((7,), 0.3))[n], sum(each) / len(each)
        )
        assert torch.isclose(projector.correction(residual, quality)[n], weighted)


def test_jacobian_products_match_dense_algebra():
    matrix, point = (
        torch.randn(9, 4, generator=seeded(0)).double(),
        torch.rand(4, generator=seeded(1)).double(),
    )
    dense, jacobian = (
        matrix * point.exp(),
        Jacobian(lambda x: x.exp() @ matrix.T, point.expand(4, -1)),
    )
    assert torch.allclose(jacobian(torch.eye(4).double()), dense.T)
    assert torch.allclose(jacobian.transposed(dense.T), dense.T @ dense)


@pytest.mark.parametrize(("rounds", "batch"), [(1, 32), (4, 8), (1, 100)])
def test_the_sketch_lets_a_few_iterations_solve_a_stiff_system(rounds, batch):
    left, right = (
        torch.linalg.qr(torch.randn(n, 60, generator=seeded(n)).double()).Q for n in (60, 200)
    )
    dense = left * (300 * 0.75 ** torch.arange(60)) @ right.T
    ridge, target = (
        torch.tensor([[1.0], [5.0]]).double(),
        torch.randn(2, 200, generator=seeded(1)).double(),
    )
    exact = torch.linalg.solve(dense.T @ dense + ridge[..., None] * torch.eye(200), target)
    rows = sketch(
        lambda x: x @ dense.T + 7, 0.01 * Draw(seeded(2), torch.float64).sign(rounds, batch, 200)
    )
    assert torch.linalg.eigvalsh(dense.T @ dense - rows.T @ rows).min() > -1e-6

    def miss(inverse):
        found = conjugate_gradients(
            lambda x: x @ dense.T @ dense + ridge * x, target, inverse, iterations=6, tolerance=0
        )
        return (found - exact).norm() / exact.norm()

    assert miss(low_rank_inverse(rows[None], ridge[None])) < 1e-6
    assert miss(torch.clone) > 0.5


def test_a_small_memory_budget_changes_neither_the_model_nor_its_deviation(monkeypatch):
    whole = invert(iterations=3)
    monkeypatch.setattr(
        linearised, "memory_budget", lambda device: 4 * linearised.BYTES_PER_VALUE * whole.grid.size
    )
    chunked = invert(iterations=3)
    assert torch.allclose(chunked.velocity, whole.velocity, rtol=2e-3)
    assert torch.allclose(chunked.velocity_std, whole.velocity_std, rtol=0.02)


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


def test_the_quality_map_is_low_where_the_poor_rays_pass():
    poor = (SURVEY.sources[:, 2] > -8) & (SURVEY.receivers[:, 2] > -8)
    model = invert(replace(PICKS, quality=torch.where(poor, 0.2, 1.0)), iterations=3).to_xarray()
    assert model["quality"].sel(x=7, z=[-2, -18], method="nearest").values == pytest.approx(
        [0.2, 1], abs=0.01
    )


def test_the_residual_map_is_positive_where_the_model_is_too_fast():
    with pytest.warns(tt.DataWarning, match="stalled"):
        tomogram = invert(
            bounds=(1900, 2500),
            robust=False,
            error_scale=1.0,
            source_delays=False,
            receiver_statics=False,
        )
    assert 1899 < tomogram.velocity.min() < tomogram.velocity.max() < 2501
    assert tomogram.to_xarray()["residual"].sel(x=7, z=-2, method="nearest") > 0
    assert tomogram.summary["fit"]["stalled"]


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
        tomogram = invert(picks, blocky=blocky, cell_size=0.7)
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


def test_the_probed_posterior_matches_the_dense_one():
    options = tt.InvertOptions(cell_size=2.0, source_delays=False, receiver_statics=False)
    fit = solve(set_up(PICKS, options)).fit
    field, arrivals = fit.blocks[FIELD], fit.terms[ARRIVALS]
    basis = field.basis(torch.diag(field.prior_std())).double()
    scaled = (arrivals.sensitivity(basis.float()) * arrivals.weight).double()
    hessian = scaled @ scaled.T + torch.eye(len(basis))
    exact = (basis * torch.linalg.solve(hessian, basis)).sum(0).sqrt()
    _, probed = linearised.Linearised(fit).sampled_std(lambda x: field.map(fit.part(FIELD, x)), 400)
    assert (probed / exact - 1).abs().max() < 0.15


def test_larger_errors_give_a_larger_std():
    small, large = (
        invert(noisy_picks(SURVEY, gradient_times(SURVEY), e)).velocity_std.median()
        for e in (1e-5, 3e-4)
    )
    assert large > 1.5 * small


@pytest.mark.parametrize("kind", ["crosshole", "refraction"])
def test_velocity_std_is_neither_too_small_nor_too_large(kind):
    misses = []
    for seed in range(1, 5):
        truth = tt.synthetic_survey(kind, seeded(seed))
        picks = noisy_picks(truth.survey, truth.time, 0.01 * truth.time.median(), seed)
        # The smooth model's own. Layered rivals widen it, which test_layers.py checks.
        with torch.no_grad():
            problem = set_up(picks, tt.InvertOptions())
            found = conclude(problem, Choice(solve(problem)), [])
        miss = (found.velocity - truth.velocity_on(found.grid)).abs() / found.velocity_std
        misses.append(miss[found.coverage > 0])
    # For normal errors 68 % and 95 % are within; with the deviation off by half, 49 or 87 and 82 %.
    assert 0.55 < (torch.cat(misses) < 1).float().mean() < 0.87
    assert (torch.cat(misses) < 2).float().mean() > 0.87


@pytest.mark.parametrize("kind", ["crosshole", "refraction"])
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


@pytest.mark.parametrize(("ratio", "word"), [(1.1, "slower"), (0.92, "faster")])
def test_anisotropy_is_reported(ratio, word):
    """Elliptical ground is isotropic once depths are stretched by the ratio of its velocities."""
    stretch = torch.tensor([1, 1, ratio])
    stretched = tt.Survey(SURVEY.sources * stretch, SURVEY.receivers * stretch)
    picks = noisy_picks(SURVEY, gradient_times(stretched, 1500, 25 / ratio), 3e-5)
    with pytest.warns(tt.DataWarning, match=f"vary with ray angle.*{word}.*anisotropy"):
        found = invert(picks).summary["angle_dependence"]
    assert found == pytest.approx(ratio - 1, rel=0.3)
