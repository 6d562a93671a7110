"""The maps that say how far a model can be trusted. Each is (nodes,)."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.inversion.problem import ARRIVALS, GROUND, LOG, PARAMETERISED, TIMES, Problem
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import learned
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.matrix_free import Function
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred

# A deviation from so many samples is itself uncertain by a tenth. Neighbouring nodes lend each
# other theirs, over these widths in nodes: in depth, and sideways.
SAMPLES = 48
LENDING_WIDTHS = (1.0, 2.0)
# Up to so many parameters of the user's get exact deviations, and more get sampled ones.
MOST_EXACT_PARAMETERS = 64
# Refits of the prior and the noise, for a model that another method made.
LEARNING_ROUNDS = 6

# No ground is known to 5 % beforehand. A fitted prior below that is itself a finding of the data.
LEAST_PRIOR_STD = 0.05
# `constraint` is smoothed over this share of the grid, or at least so many nodes. It is tapered
# where rays cross less than that share of the nodes within such a distance.
CONSTRAINT_WIDTH, LEAST_CONSTRAINT_WIDTH = 1 / 30, 1.5
WELL_CROSSED = 0.4

# The checkerboard has this contrast, so many squares across and at least so many down. Its edges
# are rounded, less so the higher their sharpness.
CHECKER_CONTRAST = 0.1
SQUARES_ACROSS, SQUARES_DOWN = 6, 4
CHECKER_SHARPNESS = 3


def ray_maps(fit: Fit) -> dict[str, Tensor]:
    """Coverage, and Mackens' maps of mean quality and of relative slowness residual."""
    arrivals = fit.terms[TIMES]
    projector = BackProjector.of(arrivals.rays)
    quality = arrivals.data.quality
    ones = torch.ones_like(quality)
    mean_quality = projector.crossings.transposed(quality) / projector.crossings.transposed(ones)
    correction = projector.correction(arrivals.residual, quality * arrivals.robust_weight)
    return {
        "coverage": arrivals.rays.transposed(ones),
        "quality": mean_quality.clamp(max=1),
        "residual": correction / arrivals.slowness.flatten(),
    }


def smooth_equivalent(problem: Problem, fit: Fit) -> Fit:
    """For a model with no prior: the smooth prior and the noise that its rays and picks support.

    The blocks are those of the start, with the terms of `fit`. It serves only for appraisal.
    """
    arrivals = fit.terms[ARRIVALS]
    smooth = replace(fit, blocks=problem.start.blocks, after_step=None)
    if LOG in fit.terms:
        smooth = smooth.with_term(LOG, problem.start.terms[LOG])
    # The times are linear in log slowness about the model, which takes them back to the start.
    start = problem.start.terms[ARRIVALS].log_slowness
    explained = arrivals.sensitivity(arrivals.log_slowness - start)
    for _ in range(LEARNING_ROUNDS):
        linear = Linearised(smooth)
        residual = linear.residual + linear.as_rows(ARRIVALS, explained)
        step = linear.solve(smooth.prior_std()[None], residual=residual)
        smooth = learned(smooth, smooth.vector + step.change[0], step.resolution[0])
    arrivals = smooth.terms[ARRIVALS]
    return smooth.with_term(ARRIVALS, replace(arrivals, noise=arrivals.noise.as_stated()))


def cautious(fit: Fit) -> Fit:
    """With stated errors in full, even if the picks scatter less: they may share an error."""
    arrivals = fit.terms[TIMES]
    noise = arrivals.noise
    if arrivals.data.error is None or noise.stated_scale is not None:
        return fit
    noise = replace(noise, error_scale=max(noise.error_scale, 1.0))
    return fit.with_term(TIMES, replace(arrivals, noise=noise))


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

    stds = torch.stack(Linearised(cautious(fit)).sampled_std(quantities, SAMPLES))
    return stds[:, :nodes], stds[:, nodes:]


def steadied(stds: Tensor, grid: Grid) -> Tensor:
    """Sampled deviations : (batch, nodes), with less of their own scatter."""
    in_depth, sideways = LENDING_WIDTHS
    return _local_mean(stds**2, grid, [in_depth] + [sideways] * (grid.ndim - 1)).sqrt()


def _vertical_times(fit: Fit, vectors: Tensor) -> Tensor:
    """From the ground to each node, to first order and less a constant: (batch, nodes), s."""
    arrivals = fit.terms[ARRIVALS]
    log_slowness = fit.blocks[GROUND].map(fit.part(GROUND, vectors)).view(-1, *arrivals.grid.shape)
    return arrivals.grid.summed_down(arrivals.slowness * log_slowness).flatten(1)


def _constraint_widths(grid: Grid) -> list[float]:
    return [max(CONSTRAINT_WIDTH * nodes, LEAST_CONSTRAINT_WIDTH) for nodes in grid.shape]


def near_the_rays(times: PickedTimes) -> Tensor:
    """One among the rays, and tapering to zero away from them."""
    is_crossed = times.rays.transposed(torch.ones_like(times.residual)) > 0
    crossed = _local_mean(
        is_crossed[None].to(times.residual), times.grid, _constraint_widths(times.grid)
    )
    return (crossed[0] / WELL_CROSSED).clamp(max=1)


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
    prior, posterior = steadied(sampled_stds(fit)[0] if stds is None else stds, grid)
    removed = (1 - posterior / prior.clamp(min=LEAST_PRIOR_STD)).clamp(0, 1)

    removed = _local_mean(removed[None], grid, _constraint_widths(grid))[0]
    return maps | {
        "velocity_std": posterior / arrivals.slowness.flatten(),
        # Far from every ray, a small deviation only reflects the prior's smoothness.
        "constraint": removed * near_the_rays(arrivals),
    }


def parameter_std(fit: Fit) -> Tensor:
    """The posterior deviations of the user's own parameters."""
    block = fit.blocks[PARAMETERISED]
    linear = Linearised(cautious(fit))
    if len(block.values) <= MOST_EXACT_PARAMETERS:
        covariance = block.departures(block.departures(linear.covariance(PARAMETERISED)).T)
        return covariance.diagonal().clamp(min=0).sqrt().view_as(block.initial)

    def departures(vectors: Tensor) -> Tensor:
        return block.departures(fit.part(PARAMETERISED, vectors)).to(vectors)

    return linear.sampled_std(departures, SAMPLES)[1].view_as(block.initial).to(block.initial)


def _checker_pattern(grid: Grid, device: torch.device) -> Tensor:
    width = max(grid.lengths[1:]) / SQUARES_ACROSS
    sizes = [min(width, grid.lengths[0] / SQUARES_DOWN)] + [width] * (grid.ndim - 1)
    places = [grid.depth(device)] + [along - along.min() for along in grid.nodes(device)[1:]]
    waves = [torch.sin(torch.pi * place / size) for place, size in zip(places, sizes, strict=True)]
    squares = torch.tanh(CHECKER_SHARPNESS * torch.stack(waves)).prod(0)
    return CHECKER_CONTRAST * squares.flatten().float()


def imprinted(fit: Fit, times: Tensor) -> Tensor:
    """(2, unknowns): where a step leads, without and then with `times` added to the picks."""
    linear = Linearised(fit)
    rows = linear.as_rows(ARRIVALS, times)
    prior_std = fit.prior_std()[None]
    steps = [linear.solve(prior_std, probes=0, residual=each) for each in (0 * rows, rows)]
    return fit.vector + torch.cat([step.change for step in steps])


def checkerboard(fit: Fit) -> dict[str, Tensor]:
    """A pattern in log velocity, and what these rays, errors and priors recover of it."""
    arrivals = fit.terms[ARRIVALS]
    pattern = _checker_pattern(arrivals.grid, arrivals.residual.device)
    noise = arrivals.noise.std * fit.draw().normal(len(arrivals.residual))
    times = arrivals.rays(-pattern * arrivals.slowness.flatten()) + noise
    recovered = -fit.blocks[GROUND].map(fit.part(GROUND, imprinted(fit, times))).diff(dim=0)[0]
    return {"checkerboard": pattern, "checkerboard_recovered": recovered}
