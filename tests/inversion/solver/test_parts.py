"""A kind of data that the package has never heard of joins a fit, as does a second survey."""

from dataclasses import dataclass, replace

import pytest
import torch
from panel import PICKS
from surveys import gradient_times, noisy_picks, points, spaced, surface_line

import torchtomo as tt
from torchtomo.inversion.ensemble.assembly import assemble
from torchtomo.inversion.invert import solve
from torchtomo.inversion.keys import GROUND
from torchtomo.inversion.problem import set_up, with_picks
from torchtomo.inversion.results.tomogram import build_tomogram
from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.parts import Block, Key, Term
from torchtomo.inversion.survey.observations import observe

pytestmark = pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


@dataclass(frozen=True, kw_only=True)
class Bias(Block):
    """Of the logarithm of slowness, between a laboratory and the field."""

    def map(self, values):
        return values

    def prior_std(self):
        return torch.full_like(self.values, 0.5)


@dataclass(frozen=True, kw_only=True)
class Cores(Term):
    """Velocities of core samples, good to 1 % but for one bias that they all share."""

    nodes: torch.Tensor
    log_slowness: torch.Tensor

    def prediction(self, maps):
        return maps[GROUND][:, self.nodes] + maps[BIAS]

    def at(self, maps):
        return replace(self, residual=self.log_slowness - self.prediction(maps)[0])

    @property
    def weight(self):
        return torch.full_like(self.residual, 100.0)

    @property
    def count(self):
        return float(len(self.nodes))

    def summary(self):
        return {"worst_core": float(self.residual.abs().max())}


BIAS, CORES = Key[Bias]("bias"), Key[Cores]("cores")
LABORATORY = 1.2  # the cores' velocity over the ground's


def with_cores(problem, places, velocity):
    nodes = torch.cdist(places, problem.grid.map_points()).argmin(-1)
    z = problem.grid.map_points()[nodes, 2]
    log_slowness = -(LABORATORY * velocity(z)).log().float()
    cores = Cores(residual=log_slowness, nodes=nodes, log_slowness=log_slowness)
    start = problem.start.with_block(BIAS, Bias(values=torch.zeros(1))).with_term(CORES, cores)
    return replace(problem, start=start.evaluated())


def tomogram_of(problem):
    return build_tomogram(problem, assemble(problem, solve(problem)), [])


def under_the_panel(**options):
    """No ray goes below 23 m, where the ground is slow. The hole has cores above and below."""
    problem = set_up(PICKS, tt.InvertOptions(cell_size=2.0, extent=(-1, 15, -40, 0), **options))
    places = points(7, 0, [-6, -16, -32, -36])
    return with_cores(problem, places, lambda z: torch.where(z > -28, 1500 - 25 * z, 1700))


def test_a_new_term_and_its_block_reach_the_smooth_model_and_its_summary():
    found = tomogram_of(under_the_panel())
    assert float(found.to_xarray()["velocity"].interp(x=7, z=-34)) == pytest.approx(1700, rel=0.04)
    assert found.summary["worst_core"] < 0.02


def test_a_new_term_and_its_block_reach_the_layered_model():
    """A head wave runs along the top of the rock, so only the cores show that it speeds up."""
    line = surface_line(6, 24)
    head_wave = line.offset / 2500 + 2 * 3 * (500**-2 - 2500**-2) ** 0.5
    picks = noisy_picks(line, head_wave.minimum(line.offset / 500), 2e-4)
    problem = set_up(picks, tt.InvertOptions(layers=1, cell_size=1.0))

    def velocity(z):
        return torch.where(z > -3, 500, 2500 * (1 + 0.01 * (-z - 3)))

    problem = with_cores(problem, points(30, 0, [-1, -5, -9, -13]), velocity)
    found = tomogram_of(problem)
    assert found.summary["worst_core"] < 0.02
    assert float(found.layers.gradient[1]) == pytest.approx(0.01, rel=0.25)
    assert float(found.layers.depth[1].median()) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(("is_small", "tolerance"), [(True, 0.01), (False, 0.1)])
def test_a_small_term_has_its_own_degrees_of_freedom(is_small, tolerance):
    fit = replace(solve(under_the_panel()).fit, is_small=is_small)
    prior_std = fit.prior_std()
    identity = torch.eye(len(prior_std))
    jacobian = linearise(fit).jacobian(prior_std, len(prior_std))(identity).double().T
    hat = (jacobian @ torch.linalg.solve(jacobian.T @ jacobian + identity, jacobian.T)).diag()
    of_picks = float(hat[: len(PICKS)].sum())
    of_cores = float(hat[len(PICKS) : len(PICKS) + 4].sum())
    # Sharing them out by rows would be far off.
    assert of_cores / 4 > 3 * of_picks / len(PICKS)
    found = linearise(fit).solve(prior_std[None], probes=64).freedom[0]
    assert found.tolist() == pytest.approx([of_picks, of_cores], rel=tolerance)


def test_sirt_refuses_a_term_that_it_would_pass_over():
    with pytest.raises(tt.InputError, match="SIRT cannot fit the cores"):
        solve(under_the_panel(method="sirt"))


def test_a_second_survey_has_its_own_noise():
    problem = set_up(PICKS, tt.InvertOptions(cell_size=2.0))
    vsp = tt.Survey.all_pairs(points(spaced(2, 12, 6), -1), points(14, spaced(-5, -23, 10)))
    understated = noisy_picks(vsp, gradient_times(vsp), 1.5e-4, seed=1)
    understated = replace(understated, error=understated.error / 5)
    start = with_picks(
        problem.start, Key("vsp"), observe(understated), problem.site, problem.grid, problem.options
    )
    fit = solve(replace(problem, start=start)).fit
    scales = [term.noise.error_scale for term in fit.terms]
    assert scales == pytest.approx([1, 5], rel=0.25)
