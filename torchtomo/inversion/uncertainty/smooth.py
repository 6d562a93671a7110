"""The maps that say how far a smooth model can be trusted. Each is (nodes,)."""

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.blocks.bodies import bodies_of
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.blocks.matern import IMAGINED_SIZE
from torchtomo.inversion.blocks.shapes import Contact
from torchtomo.inversion.keys import ARRIVALS, GROUND, PARAMETERISED
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred

# A variance from a few dozen draws scatters by a fifth. So it is averaged over a few nodes: in
# depth, and sideways, where the ground changes more slowly.
SMOOTHING_WIDTHS = (1.0, 2.0)
# An exact covariance costs one solve for each parameter. Beyond this, as many draws are cheaper.
MOST_EXACT_PARAMETERS = 64

# No ground is known beforehand to 5 %, or to much less than its usual variation. A fitted prior
# below that is itself a finding of the data.
LEAST_PRIOR_STD = 0.05
# `constraint` is smoothed over a share of the grid, or in nodes if that is more. It is tapered
# where rays cross few of the nodes within that distance.
CONSTRAINT_WIDTH, LEAST_CONSTRAINT_WIDTH = 1 / 30, 1.5
WELL_CROSSED = 0.4


def _local_mean(values: Tensor, grid: Grid, widths: list[float]) -> Tensor:
    """Of `values` : (batch, nodes), over the ground alone."""
    is_ground = ~grid.air(values.device).view(1, -1)
    sums = blurred(torch.cat([values * is_ground, is_ground]), grid.shape, widths)
    return sums[:-1] / sums[-1].clamp(min=TINY**0.5)


def smoothed_variance(variance: Tensor, grid: Grid) -> Tensor:
    """A sampled one, with less of its own scatter."""
    in_depth, sideways = SMOOTHING_WIDTHS
    return _local_mean(variance[None], grid, [in_depth] + [sideways] * (grid.ndim - 1))[0]


def _constraint_widths(grid: Grid) -> list[float]:
    return [max(CONSTRAINT_WIDTH * nodes, LEAST_CONSTRAINT_WIDTH) for nodes in grid.shape]


def total_coverage(fit: Fit) -> Tensor:
    """The length of every survey's rays at each node, m."""
    return torch.stack([times.coverage for times in fit.terms.of_kind(PickedTimes).values()]).sum(0)


def near_the_rays(coverage: Tensor, grid: Grid) -> Tensor:
    """One among the rays, and tapering to zero away from them."""
    crossed = _local_mean((coverage[None] > 0).to(coverage), grid, _constraint_widths(grid))[0]
    return (crossed / WELL_CROSSED).clamp(max=1)


def smooth_constraint(fit: Fit, prior_std: Tensor, posterior_std: Tensor) -> Tensor:
    """The share of the prior's deviation of log slowness that the data remove, near the rays."""
    grid = fit.terms[ARRIVALS].grid
    prior, posterior = (
        smoothed_variance(std**2, grid).sqrt() for std in (prior_std, posterior_std)
    )
    least = LEAST_PRIOR_STD
    if isinstance(ground := fit.blocks[GROUND], Field):
        least = max(least, IMAGINED_SIZE * ground.prior_range.usual.variation)
    removed = (1 - posterior / prior.clamp(min=least)).clamp(0, 1)
    removed = _local_mean(removed[None], grid, _constraint_widths(grid))[0]
    # Far from every ray, a small deviation only reflects the prior's smoothness.
    # Rays see a slow body by going round it.
    is_inside = [body.inside > 0 for body in bodies_of(ground) if type(body.shape) is not Contact]
    return removed * near_the_rays(sum(is_inside, total_coverage(fit)), grid)


def parameter_std(fit: Fit) -> Tensor:
    """The posterior deviations of the user's own parameters."""
    block = fit.blocks[PARAMETERISED]
    linear = Linearised(fit.for_posterior())
    if len(block.values) <= MOST_EXACT_PARAMETERS:
        covariance = block.departures(block.departures(linear.covariance(PARAMETERISED)).T)
        return covariance.diagonal().clamp(min=0).sqrt().view_as(block.initial)
    drawn = block.departures(fit.part(PARAMETERISED, linear.departures(MOST_EXACT_PARAMETERS)[1]))
    return drawn.square().mean(0).sqrt().view_as(block.initial)
