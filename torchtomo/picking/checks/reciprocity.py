"""Check the picks' own errors on the pairs whose source and receiver have changed places."""

from torch import Tensor

from torchtomo.data.matching import at_rows
from torchtomo.data.survey import Survey
from torchtomo.numerics.neighbours import distinct

FEWEST_PAIRS = 20
# The 90 % point of a normal miss. Larger misses may be blunders.
QUANTILE, DEVIATIONS = 0.9, 1.645
# A trigger's delay is no error of picking, so it is fitted and taken off. A pair's pull on that fit
# is clipped, in its own errors, as in Huber's estimator.
FEWEST_PAIRS_A_SHOT = 5
ROUNDS = 8
MOST_PULL = 3


def error_factor(survey: Survey, time: Tensor, own_error: Tensor) -> float:
    """By how much the errors must grow to cover the differences. `time` is NaN if not accepted."""
    other = survey.reciprocals()
    gap = time - at_rows(time, other)
    is_paired = gap.isfinite()
    if is_paired.sum() < 2 * FEWEST_PAIRS:
        return 1.0
    error = own_error.hypot(own_error[other])[is_paired]
    gap = gap[is_paired]
    every_shot = distinct(survey.sources)[1]
    shot = every_shot[is_paired]
    other_shot = every_shot[other][is_paired]
    count = shot.bincount(minlength=len(every_shot))
    for _ in range(ROUNDS):
        bounded = gap.clamp(-MOST_PULL * error, MOST_PULL * error)
        pull = gap.new_zeros(len(count)).index_add(0, shot, bounded)
        delay = pull / (2 * count.clamp(min=1)) * (count >= FEWEST_PAIRS_A_SHOT)
        gap = gap - delay[shot] + delay[other_shot]
    return max(float((gap / error).abs().quantile(QUANTILE)) / DEVIATIONS, 1.0)
