"""Whether the times run back to zero at the shot, as they must."""

import math
from typing import NamedTuple

import numpy as np

from torchtomo.drawing.units import show_time
from torchtomo.layout.curves import fit_line
from torchtomo.layout.types import Doubt, Pairs

# Speeds, m/s: hardly any ground is slower than the first, little is slower than the second,
# and dry soil is no faster than the third.
_SLOWEST_SOIL, _SLOW_SOIL, _FASTEST_SOIL = 100.0, 180.0, 1200.0
# The time curve's slope must fall this many times more at the first receivers than at the next.
_SHARP_STEP = 2.5
# Picks are grouped by offset, in steps of a fixed ratio, so that a median can resist blunders.
_FEWEST_IN_GROUP = 3
_GROUP_WIDTH = 1.15
# A shift of time zero by less than this share of the median time could be the picks' own lag.
_NOTABLE_SHIFT = 0.1
# No pick can precede time zero, so the nearest ones must reach this share of the supposed shift.
_LEAST_SHARE_OF_SHIFT = 0.8
# The time curve is carried back to the shot only from offsets within this share of the longest.
_NEAR_THE_SHOT = 0.25
# Between holes, layers and anisotropy can fake an intercept of this share of the times. None shows
# without a wide ratio of the longest offset to the shortest.
_TRANSMITTED_INTERCEPT = 0.45
_WIDE_RANGE = 1.5


class _Groups(NamedTuple):
    """The medians of groups of picks, outwards from the shots."""

    offset: np.ndarray
    time: np.ndarray
    scatter: np.ndarray  # of the times about their median
    early: np.ndarray  # the times' lower quartile


# Whatever makes the steep rays early is told this too.
LINERS = (
    "steel liners that carry the steep waves would do the same, and `max_angle` leaves those out"
)


def _doubt(intercept: float, evidence: str = "", *, is_sure: bool = False) -> Doubt:
    late = "late" if intercept > 0 else "early"
    return Doubt(
        f"the times run back to {show_time(intercept)} at the shot{evidence}, so time zero may be "
        f"wrong and every pick that much {late}; correct `first_sample_time` or the picks, "
        "or give `time_shift=True`",
        "time zero is wrong" if is_sure else "",
        intercept,
    )


def _nearest_groups(pairs: Pairs, count: int) -> _Groups:
    pairs = pairs[pairs.offset.argsort()]
    rows: list[tuple[float, ...]] = []
    start = 0
    while len(rows) < count and start + _FEWEST_IN_GROUP <= len(pairs):
        reach = _GROUP_WIDTH * pairs.offset[start + _FEWEST_IN_GROUP - 1]
        end = int(np.searchsorted(pairs.offset, reach, "right"))
        group = pairs[start:end]
        time = np.median(group.time)
        scatter = np.median(np.abs(group.time - time))
        rows.append((np.median(group.offset), time, scatter, np.quantile(group.time, 1 / 4)))
        start = end
    return _Groups(*np.reshape(rows, (-1, 4)).T)


def on_the_ground(pairs: Pairs) -> Doubt | None:
    """Slow topsoil bends the time curve gradually, and a wrong time zero makes one sharp step."""
    offset, time, scatter, early = _nearest_groups(pairs, 3)
    if len(offset) < 3 or offset[0] > _NEAR_THE_SHOT * pairs.offset.max():
        return None
    from_shot, second, third = np.diff(time, prepend=0) / np.diff(offset, prepend=0)
    intercept = time[0] - second * offset[0]
    if min(second, third) <= 0 or abs(intercept) < _NOTABLE_SHIFT * np.median(pairs.time):
        return None
    if from_shot < min(second, third) / 2:
        return _doubt(intercept)
    if early[0] < _LEAST_SHARE_OF_SHIFT * intercept:
        return None

    speed = 1 / from_shot
    # The step must stay sharp even if the scatter of the nearest picks has flattened what follows.
    steepest_second = second + scatter[0] / (offset[1] - offset[0])
    is_sharp = from_shot / steepest_second > _SHARP_STEP * max(second / third, 1)
    # Slow soil straight on rock makes a sharp step too.
    is_suspect = speed < _SLOWEST_SOIL or (speed < _SLOW_SOIL and 1 / second < _FASTEST_SOIL)
    if not (is_sharp and is_suspect):
        return None
    return _doubt(
        intercept, f", which takes soil of {speed:.0f} m/s", is_sure=speed < _SLOWEST_SOIL
    )


def across_the_ground(pairs: Pairs) -> Doubt | None:
    """For waves that run nearly straight, as between holes."""
    if pairs.offset.max() < _WIDE_RANGE * pairs.offset.min():
        return None
    intercept = fit_line(pairs.offset, pairs.time).intercept
    is_notable = abs(intercept) > _TRANSMITTED_INTERCEPT * np.median(pairs.time)
    if not is_notable:
        return None
    doubt = _doubt(intercept)
    has_steep_rays = (pairs.run < pairs.offset / math.sqrt(2)).any()
    if intercept > 0 and has_steep_rays:
        return doubt._replace(message=f"{doubt.message}; {LINERS}")
    return doubt
