"""Models that are given node by node, as SIRT and back-projection give them."""

from dataclasses import replace

from torch import Tensor

from torchtomo.inversion.blocks.ground import Nodes
from torchtomo.inversion.keys import ARRIVALS, GROUND
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import update_hyperparameters
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.stopping import Stop

# The prior and the noise are refitted about as often as Gauss-Newton needs to settle them.
LEARNING_ROUNDS = 6
# These methods minimise no cost, so the relative change of the rms residual shows convergence.
TOLERANCE = 0.02


def with_slowness(fit: Fit, slowness: Tensor) -> Fit:
    """The fit with a ground that is given node by node, in s/m."""
    return fit.with_block(GROUND, Nodes(values=slowness.flatten().log())).evaluated()


def smooth_equivalent(problem: Problem, fit: Fit) -> Fit:
    """For a model with no prior: the smooth prior and the noise that its rays and picks support.

    The other blocks and terms are those of the start, with the picks of `fit`. It serves only for
    appraisal.
    """
    start = problem.start
    arrivals = fit.terms[ARRIVALS]
    smooth = replace(fit, blocks=start.blocks, terms=start.terms.replacing(ARRIVALS, arrivals))
    # The times are linear in log slowness about the model, which takes them back to the start.
    explained = arrivals.sensitivity(arrivals.log_slowness - start.terms[ARRIVALS].log_slowness)
    for _ in range(LEARNING_ROUNDS):
        linear = Linearised(smooth)
        residual = linear.residual + linear.as_rows(ARRIVALS, explained)
        step = linear.solve(smooth.prior_std()[None], residual=residual)
        smooth = update_hyperparameters(smooth, smooth.vector + step.change[0], step)
    # The evidence needs the prior's cost, so the field takes the values that explain those times.
    ground = smooth.blocks[GROUND]
    smooth = smooth.with_block(GROUND, ground.with_values(smooth.part(GROUND, step.change[0])))
    arrivals = smooth.terms[ARRIVALS]
    return smooth.with_term(ARRIVALS, replace(arrivals, noise=arrivals.noise.settled()))


def after_fixed_steps(fit: Fit) -> Fit:
    """With the reason why it stopped, if it took as many steps as it was allowed."""
    before, last = fit.history[-2:]
    has_converged = abs(last - before) <= TOLERANCE * before
    return replace(fit, stopped=Stop.CONVERGED if has_converged else Stop.STEP_LIMIT)
