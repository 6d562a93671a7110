"""Check the picks' own errors on the pairs whose source and receiver have changed places."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.matching import at_rows
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.drawing.units import show_time
from torchtomo.errors import warn
from torchtomo.numerics.neighbours import distinct

FEWEST_PAIRS = 20
# The 90 % point of a normal miss. Larger misses may be blunders.
QUANTILE, DEVIATIONS = 0.9, 1.645
# A trigger's delay is no error of picking, so it is fitted and taken off. A pair's pull on that fit
# is clipped, in its own errors, as in Huber's estimator.
FEWEST_PAIRS_A_SHOT = 5
ROUNDS = 8
MOST_PULL = 3


class Reciprocity(NamedTuple):
    """What the differences between reciprocal picks show."""

    factor: float  # by which the picks' own errors must grow to cover them
    trigger: Tensor  # (picks,): by how much each one's whole shot is late, s


def reciprocity(survey: Survey, time: Tensor, own_error: Tensor) -> Reciprocity:
    """`time` is NaN where a pick is not accepted."""
    other = survey.reciprocals()
    gap = time - at_rows(time, other)
    is_paired = gap.isfinite()
    if is_paired.sum() < 2 * FEWEST_PAIRS:
        return Reciprocity(1.0, torch.zeros_like(time))
    error = own_error.hypot(own_error[other])[is_paired]
    gap = gap[is_paired]
    every_shot = distinct(survey.sources)[1]
    shot = every_shot[is_paired]
    other_shot = every_shot[other][is_paired]
    count = shot.bincount(minlength=len(every_shot))
    trigger = gap.new_zeros(len(count))
    for _ in range(ROUNDS):
        left = gap - trigger[shot] + trigger[other_shot]
        bounded = left.clamp(-MOST_PULL * error, MOST_PULL * error)
        pull = torch.zeros_like(trigger).index_add(0, shot, bounded)
        trigger += pull / (2 * count.clamp(min=1)) * (count >= FEWEST_PAIRS_A_SHOT)
    left = gap - trigger[shot] + trigger[other_shot]
    factor = max(float((left / error).abs().quantile(QUANTILE)) / DEVIATIONS, 1.0)
    return Reciprocity(factor, trigger[every_shot])


def warn_of_triggers(picks: Picks, notable: float) -> None:
    """Name the shot whose trigger is most wrong, if it is by over a `notable` time."""
    assert picks.error is not None
    trigger = reciprocity(picks.survey, picks.usable_time, picks.error).trigger
    size, worst = trigger.abs().max(0)
    if size > notable:
        warn(
            f"the picks of the shot at {position(picks.survey.sources[worst])} are "
            f"{show_time(float(size))} {'later' if trigger[worst] > 0 else 'earlier'} than their "
            "reciprocals, so its trigger is out; their errors allow for that, and an inversion "
            "solves for it"
        )
