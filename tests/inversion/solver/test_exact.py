"""The factored Hessian against a dense one from autograd, and a sampled one against the whole."""

from dataclasses import replace

import pytest
import torch
from lines import layered_start, soil_on_rock

from torchtomo.inversion.blocks.delays import Delays
from torchtomo.inversion.blocks.shared_error import MOST_INFORMATIVE_PICKS
from torchtomo.inversion.keys import TIME_SHIFT, TIMES
from torchtomo.inversion.methods.hyperparameters import with_delays
from torchtomo.inversion.solver import exact
from torchtomo.inversion.solver.exact import Exact, Sampled, linearise
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.numerics import triangles


def with_uneven_delays(fit):
    fit = with_delays(fit)
    for key, block in fit.blocks.of_kind(Delays).items():
        values = 1e-4 * torch.arange(len(block.values)).sin()
        fit = fit.with_block(key, block.with_values(values))
    return fit.evaluated()


@pytest.mark.parametrize("damping", [0.0, 3.0])
@pytest.mark.parametrize("drops_delays", [False, True])
def test_a_step_is_that_of_the_normal_equations(damping, drops_delays, monkeypatch):
    monkeypatch.setattr(triangles, "PANEL", 7)
    fit = with_uneven_delays(layered_start(soil_on_rock())[2])
    linear = Exact(fit)
    std = fit.prior_std()
    if drops_delays:
        fit.part(next(iter(fit.blocks.of_kind(Delays))), std).zero_()
    step = linear.solve(std[None], damping=damping)

    unit = torch.eye(len(std)).double()
    jacobian = linear.jacobian(torch.ones_like(std), len(std))(unit.float()).double().T
    dropped = -fit.vector.double() * (std == 0)
    wanted = linear.residual - jacobian @ dropped
    scaled = jacobian * std
    target = scaled.T @ wanted - (fit.vector / std).where(std > 0, 0)
    solution = torch.linalg.solve(scaled.T @ scaled + (1 + damping) * unit, target)
    inverse = torch.linalg.inv(scaled.T @ scaled + unit)
    picks = len(next(iter(fit.terms)).residual)

    assert ((step.change[0] - dropped - solution * std).abs() <= 1e-3 * std + 1e-10).all()
    torch.testing.assert_close(step.resolution[0].double(), 1 - inverse.diag(), rtol=0, atol=1e-4)
    freedom = (scaled[:picks] @ inverse @ scaled[:picks].T).trace()
    assert float(step.freedom) == pytest.approx(float(freedom), rel=1e-4)
    misfit = (wanted - scaled @ solution)[:picks].square().sum()
    assert float(step.misfit) == pytest.approx(float(misfit), rel=1e-3)
    assert float(step.decrement) == pytest.approx(float(target @ solution), rel=1e-3)


def test_a_sample_of_many_picks_gives_the_whole_step_and_nearly_its_posterior(monkeypatch):
    monkeypatch.setattr(exact, "FEWEST_SAMPLED", 0)
    fit = with_uneven_delays(layered_start(soil_on_rock(90, 90))[2])
    sampled, whole = linearise(fit), Exact(fit)
    assert type(sampled) is Sampled
    std = fit.prior_std()
    step, expected = (each.solve(std[None]) for each in (sampled, whole))
    assert float(step.decrement) == pytest.approx(float(expected.decrement), rel=1e-3)
    assert float(step.misfit) == pytest.approx(float(expected.misfit), rel=0.01)
    assert float(step.freedom) == pytest.approx(float(expected.freedom), rel=0.05)
    slopes = torch.eye(len(std))[std > 0]
    ratio = (sampled.covariance_of(slopes).diag() / whole.covariance_of(slopes).diag()).sqrt()
    assert 0.98 < ratio.mean() < 1.07
    assert ratio.min() > 0.75


def with_a_firm_shift():
    """A fit whose shift has a prior that is ten times narrower than the doubt about it."""
    fit = layered_start(soil_on_rock())[2]
    shift = replace(fit.blocks[TIME_SHIFT], std=1e-3, picks=100 * MOST_INFORMATIVE_PICKS)
    return fit.with_block(TIME_SHIFT, shift)


def dense_matrices(fit):
    """In units of the prior: J, what the fit makes of each row, and the truth's covariance."""
    std = fit.prior_std()
    unit = torch.eye(len(std)).double()
    jacobian = Exact(fit).jacobian(std, len(std))(unit.float()).double().T
    doubt = torch.ones(len(std)).double()
    fit.part(TIME_SHIFT, doubt).fill_(10)
    gain = torch.linalg.solve(jacobian.T @ jacobian + unit, jacobian.T)
    return jacobian, gain, doubt.square().diag()


@pytest.mark.parametrize("solver", [Exact, Linearised])
def test_the_posterior_is_the_error_of_a_fit_whose_prior_is_firmer_than_the_doubt(solver):
    fit = with_a_firm_shift()
    std = fit.prior_std()
    jacobian, gain, of_truth = dense_matrices(fit)
    unresolved = torch.eye(len(std)) - gain @ jacobian
    expected = (unresolved @ of_truth @ unresolved.T + gain @ gain.T).diag().sqrt() * std
    is_free = std > 0

    stated = solver(fit).covariance_of(torch.eye(len(std))).diag().sqrt()
    assert (stated / expected - 1)[is_free].abs().max() < 0.01
    of_prior, of_posterior = solver(fit).departures(600)
    assert (of_posterior.std(0) / expected - 1)[is_free].abs().max() < 0.12
    assert float(fit.part(TIME_SHIFT, of_prior).std()) == pytest.approx(1e-3, rel=0.12)


def test_a_pattern_that_a_firm_shift_could_make_has_all_of_its_doubt():
    linear = Exact(with_a_firm_shift())
    jacobian, gain, of_truth = dense_matrices(linear.fit)
    pattern = linear.as_rows(TIMES, torch.tensor(1e-3))
    # The estimate is this weighted sum of the rows, which hold the truth's part and unit noise.
    weights = pattern - jacobian @ gain @ pattern.double()
    weights /= weights @ pattern.double()
    variance = weights @ jacobian @ of_truth @ jacobian.T @ weights + weights @ weights
    assert linear.regress(pattern)[1] == pytest.approx(float(variance.sqrt()), rel=0.01)
