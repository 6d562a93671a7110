"""The maps that say how far a smooth model can be trusted. Each is (nodes,)."""

from functools import partial

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.keys import ARRIVALS, GROUND, PARAMETERISED
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.matrix_free import Function
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred

# A sampled deviation is itself uncertain by 1 / √(2 SAMPLES), or a tenth. So the variances are
# averaged over a few nodes: in depth, and sideways, where the ground changes more slowly.
SAMPLES = 48
SMOOTHING_WIDTHS = (1.0, 2.0)
# An exact covariance costs one solve for each parameter. Beyond this, sampling is cheaper.
MOST_EXACT_PARAMETERS = 64

# No ground is known to 5 % beforehand. A fitted prior below that is itself a finding of the data.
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


def sampled_stds(fit: Fit, more: Function | None = None) -> tuple[Tensor, Tensor]:
    """The prior and posterior deviations of log slowness, (2, nodes), and of anything `more`."""
    nodes = fit.terms[ARRIVALS].grid.size

    def quantities(vectors: Tensor) -> Tensor:
        log_slowness = fit.blocks[GROUND].map(fit.part(GROUND, vectors))
        return log_slowness if more is None else torch.cat([log_slowness, more(vectors)], -1)

    stds = torch.stack(Linearised(fit.for_posterior()).sampled_std(quantities, SAMPLES))
    return stds[:, :nodes], stds[:, nodes:]


def smooth_deviations(stds: Tensor, grid: Grid) -> Tensor:
    """Sampled deviations : (batch, nodes), with less of their own scatter."""
    in_depth, sideways = SMOOTHING_WIDTHS
    return _local_mean(stds**2, grid, [in_depth] + [sideways] * (grid.ndim - 1)).sqrt()


def _vertical_times(fit: Fit, vectors: Tensor) -> Tensor:
    """From the ground to each node, to first order and less a constant: (batch, nodes), s."""
    arrivals = fit.terms[ARRIVALS]
    log_slowness = fit.blocks[GROUND].map(fit.part(GROUND, vectors)).view(-1, *arrivals.grid.shape)
    return arrivals.grid.summed_down(arrivals.slowness * log_slowness).flatten(1)


def _constraint_widths(grid: Grid) -> list[float]:
    return [max(CONSTRAINT_WIDTH * nodes, LEAST_CONSTRAINT_WIDTH) for nodes in grid.shape]


def total_coverage(fit: Fit) -> Tensor:
    """The length of every survey's rays at each node, m."""
    return torch.stack([times.coverage for times in fit.terms.of_kind(PickedTimes).values()]).sum(0)


def near_the_rays(coverage: Tensor, grid: Grid) -> Tensor:
    """One among the rays, and tapering to zero away from them."""
    crossed = _local_mean((coverage[None] > 0).to(coverage), grid, _constraint_widths(grid))[0]
    return (crossed / WELL_CROSSED).clamp(max=1)


def uncertainty_maps(fit: Fit, stds: Tensor | None = None) -> dict[str, Tensor]:
    """`velocity_std` from the linearised posterior, and `constraint`.

    That is the share of the prior's deviation that the data remove, near the rays. `stds` are the
    first of the `sampled_stds`, if they are at hand. Otherwise a model with a ground surface also
    gets `vertical_time_std`, which no sum of the nodes' own deviations could give.
    """
    arrivals = fit.terms[ARRIVALS]
    grid = arrivals.grid
    maps = {}
    if stds is None and grid.surface is not None:
        stds, of_times = sampled_stds(fit, partial(_vertical_times, fit))
        maps["vertical_time_std"] = of_times[1]
    prior, posterior = smooth_deviations(sampled_stds(fit)[0] if stds is None else stds, grid)
    removed = (1 - posterior / prior.clamp(min=LEAST_PRIOR_STD)).clamp(0, 1)

    removed = _local_mean(removed[None], grid, _constraint_widths(grid))[0]
    return maps | {
        "velocity_std": posterior / arrivals.slowness.flatten(),
        # Far from every ray, a small deviation only reflects the prior's smoothness.
        "constraint": removed * near_the_rays(total_coverage(fit), grid),
    }


def parameter_std(fit: Fit) -> Tensor:
    """The posterior deviations of the user's own parameters."""
    block = fit.blocks[PARAMETERISED]
    linear = Linearised(fit.for_posterior())
    if len(block.values) <= MOST_EXACT_PARAMETERS:
        covariance = block.departures(block.departures(linear.covariance(PARAMETERISED)).T)
        return covariance.diagonal().clamp(min=0).sqrt().view_as(block.initial)

    def departures(vectors: Tensor) -> Tensor:
        return block.departures(fit.part(PARAMETERISED, vectors)).to(vectors)

    return linear.sampled_std(departures, SAMPLES)[1].view_as(block.initial).to(block.initial)


def step_response(fit: Fit, times: Tensor) -> Tensor:
    """(2, unknowns): where a step leads, without and then with `times` added to the picks."""
    linear = Linearised(fit)
    rows = linear.as_rows(ARRIVALS, times)
    prior_std = fit.prior_std()[None]
    steps = [linear.solve(prior_std, probes=0, residual=each) for each in (0 * rows, rows)]
    return fit.vector + torch.cat([step.change for step in steps])
