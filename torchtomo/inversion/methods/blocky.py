"""Trade the smooth prior for total variation, by reweighted least squares, at the same misfit."""

from dataclasses import replace

from torchtomo.inversion.keys import ARRIVALS, FIELD
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, gauss_newton_step
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.terms.roughness import Roughness, differences
from torchtomo.numerics.arrays import TINY
from torchtomo.progress import progress

ROUGHNESS = Key[Roughness]("roughness")

SHARPENING = Stage("sharpening", most_steps=12, tolerance=0.015, learn=False)
# The smooth prior is made as rough as it can be, and wider, to get out of the way.
LOOSENESS = 4.0
# A slope below this share of the mean one, or below this outright, costs its square.
ROUNDED_SHARE = 0.03
LEAST_SLOPE = 1e-6
STRENGTH_POWER = 3
STRENGTH_LIMITS = (0.6, 1.6)


def _misfit(fit: Fit) -> float:
    """Of all the measurements."""
    return max(sum(float(term.cost()) for term in fit.terms if term.count), TINY)


def fit_total_variation(fit: Fit) -> tuple[Fit, float]:
    """The blocky model under the smooth one's prior, and the weight of its total variation."""
    smooth = fit.blocks[FIELD]
    grid = fit.terms[ARRIVALS].grid
    target = _misfit(fit)
    # Layers are still expected, so a step sideways costs more than a step in depth.
    sideways = smooth.prior.smoothing_ratio**0.5 * grid.spacing[0]
    metric = fit.vector.new_tensor([1, *(sideways / width for width in grid.spacing[1:])])[:, None]
    is_ground = ~grid.air(metric.device).flatten()
    roughest = replace(smooth.prior, smoothness=0.0)
    fit = fit.with_block(FIELD, replace(smooth, prior=roughest, looseness=LOOSENESS))

    strength = 0.0
    for _ in progress(range(SHARPENING.most_steps), SHARPENING.label):
        steps = differences(fit.terms[ARRIVALS].log_slowness, grid.shape)[0]
        slope = (steps * metric).norm(dim=0) * is_ground
        # At first the total variation costs as much as the smooth prior did.
        strength = strength or fit.determined / float(slope.sum().clamp(min=LEAST_SLOPE))
        rounded = slope + ROUNDED_SHARE * slope.mean() + LEAST_SLOPE
        weights = metric * is_ground * (strength / rounded).sqrt()
        term = Roughness(residual=-steps.flatten(), ground=FIELD, shape=grid.shape, weights=weights)
        fit = gauss_newton_step(fit.with_term(ROUGHNESS, term), SHARPENING)
        factor = (target / _misfit(fit)) ** STRENGTH_POWER
        strength *= min(max(factor, STRENGTH_LIMITS[0]), STRENGTH_LIMITS[1])
    fit = fit.with_block(FIELD, smooth.with_values(fit.blocks[FIELD].values))
    return replace(fit, terms=fit.terms.without(ROUGHNESS)), strength
