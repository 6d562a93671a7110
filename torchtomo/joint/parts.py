"""The blocks and the term that further surveys add to the first one's fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.inversion.blocks.changes import Changes
from torchtomo.inversion.blocks.delays import DelayKeys, delay_blocks, delay_keys
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.blocks.graded import Graded
from torchtomo.inversion.blocks.matern import Matern, PriorRange
from torchtomo.inversion.grounds.smooth import FLAT_LAYERS, SHORTEST_CELLS
from torchtomo.inversion.keys import ARRIVALS, CHANGES, GROUND
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.results.predictions import fitted_corrections
from torchtomo.inversion.solver.fit import PROBES, Fit
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.survey.observations import Observations, observe
from torchtomo.inversion.terms.repeat_arrivals import RepeatArrivals, Visit
from torchtomo.joint.pairs import pair_numbers
from torchtomo.tomogram.types import SAME_SENSOR

REPEATS = Key[RepeatArrivals]("repeats")

# At first the errors are as large as this quantile of the residuals asks, and at least that share
# of the first survey's.
FEW_RAYS, LEAST_FIRST_SCALE = 0.97, 0.01
# The field's first deviation is those rays' relative delay. It is at least the first value, and
# grows to at most the second.
LEAST_VARIATION, GREATEST_VARIATION = 1e-3, 1.0
# Fluids spread smoothly, over this share of the ground's own usual length.
USUAL_LENGTH, SMOOTHNESS = 0.5, 1.5
RATIO_LIMITS = (1.0, 12.0)
# That length may grow by this factor. A longer one would be made up for by an ever larger
# variation, which leaves the broad trends that no ray sees free to wander.
LONGEST = 1.5
# The ratio of two waves' velocities is known beforehand only to this share.
RATIO_STD = 0.3
WIDER_BOUNDS = 10
# No grid computes a difference of two times better than this share of them.
MODELLING_ERROR = 3e-5


class Kind(NamedTuple):
    """How the further surveys stand to the first."""

    is_same_wave: bool  # if so, errors repeat, and the ground is at first taken as unchanged
    are_delays: bool = False  # whether their times were measured from the first one's


def repeat_keys(number: int) -> DelayKeys:
    """Of a further survey's delays."""
    return delay_keys(f"repeat {number}")


def do_rays_cross(fit: Fit) -> bool:
    """If they do not, only a change with depth can be found."""
    data = fit.terms[ARRIVALS].data
    return min(len(data.shots), len(data.stations)) > 1


def _corrected(data: Observations, fit: Fit, *, with_delays: bool) -> Observations:
    """With the first survey's fitted moves and delays taken as known."""
    tolerance = SAME_SENSOR * min(fit.terms[ARRIVALS].grid.spacing)
    survey, delay = fitted_corrections(fit).applied(data.survey, tolerance)
    return replace(data, survey=survey, time=data.time - delay.float() * with_delays)


def _own_error(data: Observations) -> Tensor:
    """The pattern of a survey's errors, s."""
    if data.error is None:
        return data.time.median() / data.user_quality.sqrt()
    return (data.error / data.user_quality.sqrt()).hypot(MODELLING_ERROR * data.time)


def _no_changes(fit: Fit, ground: Field, count: int, log_ratio: float | None) -> Changes:
    """With the smooth `ground`'s basis. `log_ratio` is the first guess for another wave."""
    grid = fit.terms[ARRIVALS].grid
    of_the_ground = ground.prior_range
    length = USUAL_LENGTH * of_the_ground.usual.correlation_length
    ratio = of_the_ground.usual.smoothing_ratio
    shortest = SHORTEST_CELLS * min(grid.spacing)
    limits = {"correlation_length": (shortest, max(shortest, LONGEST * length))}
    if not grid.is_map:
        limits["smoothing_ratio"] = (RATIO_LIMITS[0], max(RATIO_LIMITS[1], ratio))
    if not do_rays_cross(fit):
        limits = {}
        length *= FLAT_LAYERS
        ratio *= FLAT_LAYERS
    usual = Matern(LEAST_VARIATION, length, ratio, SMOOTHNESS)
    free = torch.ones_like(ground.reference) if ground.free is None else ground.free
    regions = torch.ones_like(free)[None]
    # Each layer has its own ratio: at a water table, only the P wave speeds up.
    if isinstance(layers := fit.blocks[GROUND], Graded):
        regions = layers.regions
    return Changes(
        values=free.new_zeros(count * (1 + len(regions) + ground.basis.size)),
        grid=grid,
        basis=ground.basis,
        regions=regions,
        log_ratio=log_ratio,
        level_std=0.0 if log_ratio is None else RATIO_STD,
        focus=free.expand(count, -1),
        priors=(usual,) * count,
        prior_range=PriorRange(usual, GREATEST_VARIATION, limits),
    )


def _with_first_guesses(fit: Fit) -> Fit:
    """With noise, delays and changes that could each explain the present residuals alone."""
    term = fit.terms[REPEATS]
    # A compact change delays only a few rays, and those must not be taken for wild picks.
    factors = [float(each.abs().quantile(FEW_RAYS)) / 2 for each in term.own_misses()]
    fit = fit.with_term(REPEATS, term.rescaled([max(each, LEAST_FIRST_SCALE) for each in factors]))

    times = torch.cat([visit.arrivals.data.time for visit in term.visits[1:]])
    relative = float((term.residual / times).abs().quantile(FEW_RAYS))
    changes = fit.blocks[CHANGES]
    variation = max(relative, LEAST_VARIATION)
    usual = replace(changes.prior_range.usual, variation=variation)
    prior_range = replace(changes.prior_range, usual=usual)
    changes = replace(changes, priors=(usual,) * len(changes.priors), prior_range=prior_range)
    fit = fit.with_block(CHANGES, changes)
    for number in range(1, len(term.visits)):
        keys = repeat_keys(number)
        for key in (keys.shots, keys.receivers):
            fit = fit.with_block(key, fit.blocks[key].switched_on(fit.terms))
    return fit


def with_further_surveys(
    fit: Fit, smooth: Field, further: Sequence[Picks], kind: Kind, options: InvertOptions
) -> Fit:
    """The first survey's finished `fit`, ready for more steps. Changes are as `smooth` as that."""
    first = fit.terms[ARRIVALS]
    observed = [first.data, *map(observe, further)]
    numbers, pairs = pair_numbers([data.survey for data in observed])
    visits = []
    for number, (data, pair) in enumerate(zip(observed, numbers, strict=True)):
        blocks = {}
        if number:
            shared = 0.0 if data.shared_error is None else float(data.shared_error.median())
            shift_std = first.typical_std if kind.is_same_wave else shared
            blocks = delay_blocks(repeat_keys(number), REPEATS, data, options, shift_std=shift_std)
        for key, block in blocks.items():
            fit = fit.with_block(key, block)
        bounds = first.bounds
        if number and bounds and not kind.is_same_wave:
            bounds = (bounds[0] / WIDER_BOUNDS, bounds[1])
        arrivals = replace(
            first,
            data=_corrected(data, fit, with_delays=kind.is_same_wave or not number),
            moves=torch.zeros_like(data.shots),
            delays=tuple(blocks),
            bounds=bounds,
            traced=None,
        )
        error = _own_error(data)
        least_scale = 0.0 if kind.is_same_wave else data.least_error_scale
        visits.append(
            Visit(arrivals, pair, error, first.typical_std / float(error.median()), least_scale)
        )

    log_ratio = None
    if not kind.is_same_wave:
        data = visits[1].arrivals.data
        log_ratio = math.log(float((data.time / first.times_of(data.survey)).median()))
    term = RepeatArrivals(
        residual=first.residual,
        visits=tuple(visits),
        changes=CHANGES,
        pairs=pairs,
        whole_std=first.typical_std * kind.is_same_wave,
        are_delays=kind.are_delays,
    )
    fit = fit.with_block(CHANGES, _no_changes(fit, smooth, len(further), log_ratio))
    fit = fit.with_term(REPEATS, term)
    # Each of the two terms of picks has probes of its own.
    fit = replace(fit, is_small=False, fewest_probes=2 * PROBES, damping=0.0, after_step=None)
    return _with_first_guesses(fit.evaluated())
