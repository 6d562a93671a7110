"""SIRT weighted by signal quality, after Mackens et al.

The corrections are smoothed less and less. A twin model that is not shown some of the picks runs
beside the real one, and the work stops when the twin no longer predicts those picks better.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.inversion.blocks.delays import Delays
from torchtomo.inversion.keys import ARRIVALS, FIELD, RECEIVER_STATICS, SOURCE_DELAYS, TIME_SHIFT
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.inversion.methods.relocation import relocate_shots
from torchtomo.inversion.methods.without_prior import (
    after_fixed_steps,
    smooth_equivalent,
    with_slowness,
)
from torchtomo.inversion.options import smoothing_ratio, warn_if_given
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.stopping import Stop
from torchtomo.inversion.survey.observations import Observations
from torchtomo.inversion.terms.logged_velocities import LoggedVelocities
from torchtomo.numerics.arrays import TINY, group_sums
from torchtomo.numerics.smoothing import blurred
from torchtomo.progress import progress

# Corrections along the same rays, since tracing costs far more than correcting.
ROUND = 10
MOST_ROUNDS = 40
# The smoothing starts this wide in nodes, and narrows by this factor a round down to one node.
FIRST_WIDTH, NARROWING = 4, 0.85
USUAL_SMOOTHING_RATIO = 2.0
LARGEST_CORRECTION = 0.03
# Nodes with less than this share of the mean weight of rays are corrected less.
THIN_COVERAGE = 1e-3
LOG_PULL = 0.5
# A pick counts at most as if its error were this many times smaller than the median.
MOST_PRECISE = 3
# Delays are kept if their means scatter this many times more, in variance, than chance would give.
SIGNIFICANT_SCATTER = 6
# By this round the model is good enough to show which shots are misplaced.
RELOCATION_ROUND = 9

# Early stopping: a twin is fitted without a share of the picks, until its miss of them levels off.
HELD_OUT = 0.15
PATIENCE = 4
LEAST_GAIN = 0.005


def _ray_weights(data: Observations) -> Tensor:
    """Mackens' quality factors. The picker's stand for its errors, and a user's multiply them."""
    weights = data.copy_weight * data.quality
    if data.error is None or data.has_picker_quality:
        return weights
    return weights * (data.error.median() / data.error).clamp(max=MOST_PRECISE) ** 2


def _towards_the_log(
    log_slowness: Tensor, log: LoggedVelocities, shape: tuple[int, ...], widths: list[float]
) -> Tensor:
    miss = log.log_slowness - log.sampling(log_slowness)
    sums = log.sampling.transposed(torch.cat([miss, torch.ones_like(miss)]))
    pull, reach = blurred(sums, shape, widths).chunk(2)
    return log_slowness + LOG_PULL * pull / reach.max()


def _corrected(problem: Problem, fit: Fit, models: Tensor, shown: Tensor, width: float) -> Tensor:
    """One round for `models` : (2, nodes) of slowness, each by the picks that it is `shown`."""
    grid = problem.grid
    arrivals = fit.terms[ARRIVALS]
    field = problem.start.blocks[FIELD]
    projector = BackProjector.of(arrivals.rays)
    observed = _without_delays(fit)
    weights = shown * _ray_weights(problem.data) * arrivals.robust_weight
    ratio = smoothing_ratio(problem.options) or (1.0 if grid.is_map else USUAL_SMOOTHING_RATIO)
    widths = [width, *(width * ratio * grid.spacing[0] / spacing for spacing in grid.spacing[1:])]
    earlier = models
    for count in range(ROUND):
        # Nesterov's momentum reaches the same fit in far fewer corrections.
        ahead = models * (models / earlier) ** (count / (count + 3))
        numerator, denominator = projector.sums(observed - arrivals.rays(ahead), weights)
        sums = blurred(torch.cat([numerator / ahead, denominator]), grid.shape, widths)
        numerator, denominator = sums.chunk(2)
        change = numerator / (denominator + THIN_COVERAGE * denominator.mean())
        log_slowness = ahead.log() + change.clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION)
        for log in fit.terms.of_kind(LoggedVelocities).values():
            log_slowness = _towards_the_log(log_slowness, log, grid.shape, widths)
        if field.free is not None:
            log_slowness = torch.where(field.free > 0, log_slowness, field.reference)
        earlier = models
        models = log_slowness.clamp(*arrivals.limits).exp()
    return torch.stack([grid.extended(model.view(grid.shape)).flatten() for model in models])


def _without_delays(fit: Fit) -> Tensor:
    """The picked times, less what the instruments add."""
    arrivals = fit.terms[ARRIVALS]
    return arrivals.data.time - arrivals.delay(fit.maps(fit.vector[None]))[0]


def _updated(delays: Delays, residual: Tensor, weight: Tensor) -> Delays:
    """Add each group's mean residual, shrunk by how far the means scatter beyond chance."""
    total = group_sums(weight, delays.group).clamp(min=TINY**0.5)
    mean = group_sums(weight * residual, delays.group) / total
    scatter = (weight * (residual - mean[delays.group]) ** 2).sum() / weight.sum()
    chance_variance = scatter / total
    is_significant = (mean**2 / chance_variance).mean() > SIGNIFICANT_SCATTER
    if not (delays.is_possible and (delays.wanted or is_significant)):
        return delays
    variance = (mean**2 - chance_variance).mean().clamp(min=0)
    return delays.with_values(delays.values + mean * variance / (variance + chance_variance + TINY))


def _with_new_delays(problem: Problem, fit: Fit, models: Tensor) -> tuple[Fit, Tensor]:
    """The fit with delays that suit `models`; and the models, which a time shift rescales."""
    data = problem.data
    arrivals = fit.terms[ARRIVALS]
    residual = _without_delays(fit) - arrivals.rays(models[0])
    weight = data.copy_weight * arrivals.noise.robust_weight(residual)
    if problem.options.time_shift:
        # The shift trades against the mean slowness, so the two are fitted together.
        design = torch.stack([torch.ones_like(data.time), data.time / data.time.median()], -1)
        fitted = torch.linalg.pinv(design * weight[:, None]) @ (residual * weight)
        shift, stretch = fitted
        block = fit.blocks[TIME_SHIFT]
        fit = fit.with_block(TIME_SHIFT, block.with_values(block.values + shift))
        free = problem.start.blocks[FIELD].free
        models = models * (1 + stretch / data.time.median() * (1 if free is None else free))
        residual = residual - design @ fitted
    for key in (SOURCE_DELAYS, RECEIVER_STATICS):
        fit = fit.with_block(key, _updated(fit.blocks[key], residual, weight))
    return fit, models


def by_sirt(problem: Problem) -> Outcome:
    """Correct the model round by round, and keep the round that predicts best."""
    options = problem.options
    for key, term in problem.start.terms.items():
        if key != ARRIVALS and not isinstance(term, LoggedVelocities):
            raise InputError(f'SIRT cannot fit the {key.name}; give `method="gauss-newton"`')
    fate = (
        "changes only velocity_std under SIRT, which has no prior; use Gauss-Newton to smooth by it"
    )
    warn_if_given(options, ("variation", "correlation_length", "smoothness"), fate)
    fit = best = problem.start
    held_out = fit.draw().chance(HELD_OUT, len(problem.data))
    shown = torch.stack([torch.ones_like(held_out), ~held_out]).float()
    models = fit.terms[ARRIVALS].slowness.flatten().repeat(2, 1)
    rounds = math.ceil(options.iterations / ROUND) if options.iterations else MOST_ROUNDS
    # A short run looks for misplaced shots early enough to have a round left for them.
    relocation_round = max(min(RELOCATION_ROUND, rounds - 1), 1)
    least_miss = math.inf
    idle_rounds = 0
    for number in progress(range(1, rounds + 1), "inverting"):
        width = max(1.0, FIRST_WIDTH * NARROWING ** (number - 1))
        fit, models = _with_new_delays(problem, fit, _corrected(problem, fit, models, shown, width))
        fit = with_slowness(fit, models[0])
        fit = fit.with_term(ARRIVALS, fit.terms[ARRIVALS].refitted(determined=0)).recorded()
        if number == relocation_round:
            fit = relocate_shots(fit, options)

        twin_residual = _without_delays(fit) - fit.terms[ARRIVALS].rays(models[1])
        miss = float((twin_residual * problem.data.quality)[held_out].abs().mean())
        idle_rounds = 0 if miss < (1 - LEAST_GAIN) * least_miss else idle_rounds + 1
        # With no pick held out the miss is NaN, and every round counts as the best.
        if options.iterations or not miss >= least_miss:
            best = fit
            least_miss = miss
        if idle_rounds >= PATIENCE and number > relocation_round and not options.iterations:
            best = replace(best, stopped=Stop.EARLY_STOPPING)
            break
    else:
        best = after_fixed_steps(best)
    chosen_by = "the user" if options.iterations else "cross-validation"
    return Outcome(best, smooth_equivalent(problem, best), ROUND * best.steps, chosen_by)
