"""Faults of geometry and of time zero that show in the times, each named with its remedy.

They are looked for before an inversion, which would otherwise only stall, or absorb them in silence.
"""

from collections.abc import Iterator

import numpy as np

from torchtomo.drawing.units import show_time
from torchtomo.layout.curves import FEWEST_TIMES, MOST_TIMES, fit_gradient, fit_line
from torchtomo.layout.ground import is_covered, same_ground
from torchtomo.layout.plane import CLEAR_RISE, CLEARLY_BETTER, upright_misfit_ratio
from torchtomo.layout.points import height_above, nearest
from torchtomo.layout.repeats import are_exceptions, disagreeing_records
from torchtomo.layout.types import Doubt, Layout, Pairs

# Speeds, m/s: hardly any ground is slower than the first, little is slower than the second,
# and dry soil is no faster than the third.
_SLOWEST_SOIL, _SLOW_SOIL, _FASTEST_SOIL = 100.0, 180.0, 1200.0
# The time curve's slope must fall this many times more at the first receivers than at the next.
_SHARP_STEP = 2.5
# Picks are grouped by offset: at least so many, and then all up to so many times as far.
_FEWEST_IN_GROUP = 3
_GROUP_WIDTH = 1.15
# A shift of time zero by less than this share of the median time could be the picks' own lag.
_NOTABLE_SHIFT = 0.1
# The time curve is carried back to the shot only from offsets within this share of the longest.
_NEAR_THE_SHOT = 0.25
# In waves that cross the ground, layering and anisotropy can fake an intercept of this share of the times.
_TRANSMITTED_INTERCEPT = 0.45
# A trend with offset shows only if the longest offset is this many times the shortest.
_WIDE_RANGE = 1.5
# Sound times on a line correlate with their offsets far better than this.
_LEAST_CORRELATION = 0.5

_UNSET = (
    "all {0} have z = 0 while the {1} have elevations, so theirs may never have been set; give "
    "them with --geometry or --topography, or if they are right, say so with --layout {2}"
)


def unset_elevations(pairs: Pairs) -> Doubt | None:
    """One end at exactly zero, under the other: a recorder's default more often than a tunnel at the datum."""
    ends = {"shots": pairs.shots, "receivers": pairs.stations}
    for (name, level), (other_name, other) in (ends.items(), reversed(ends.items())):
        if level[:, 2].any() or not other[:, 2].any() or is_covered(other).mean() > 0.5:
            continue
        above = other[nearest(level[:, :2], other[:, :2])[1], 2]
        if np.median(above) > same_ground(pairs.shots, pairs.stations):
            return Doubt(
                _UNSET.format(name, other_name, "surface" if name == "shots" else "buried")
            )
    return None


def _elevations_against_times(pairs: Pairs, timed: Pairs) -> Doubt | None:
    """With one end at zero, whether the times travel the stated heights or only the distances on the map."""
    if pairs.shots[:, 2].any() == pairs.stations[:, 2].any():
        return None
    run = np.linalg.norm((timed.receivers - timed.sources)[:, :2], axis=-1)
    timed, run = timed[run > 0], run[run > 0]
    if len(timed) < FEWEST_TIMES:
        return None
    depths = pairs.sensors[:, 2].max() - np.stack([timed.sources[:, 2], timed.receivers[:, 2]])
    ratio = (
        fit_gradient(run, timed.time).misfit / fit_gradient(timed.offset, timed.time, depths).misfit
    )
    if ratio > 1 / CLEARLY_BETTER:
        return None
    # Layers under a lake can suit a curve of map distance well, but not with times that fall to zero.
    closest = run <= np.quantile(run, 0.1)
    velocity = timed.offset / timed.time
    is_too_fast = np.median(velocity[closest]) > CLEAR_RISE * np.median(velocity[~closest])
    if ratio > CLEARLY_BETTER or not is_too_fast:
        return unset_elevations(pairs)
    unset, other = ("shots", "receivers") if pairs.stations[:, 2].any() else ("receivers", "shots")
    return Doubt(
        f"all {unset} have z = 0, but the times show that they stand beside the {other}, so their "
        "elevations were never set; give them with --geometry or --topography",
        f"the {unset} have no elevations",
    )


def _depths_as_distances(along_ground: Pairs) -> Doubt | None:
    """Times between two holes, plotted against the difference in depth, are flat at first and then steepen."""
    offset, time = along_ground.offset, along_ground.time
    is_near = offset <= (2 * offset.min() + offset.max()) / 3
    if min(is_near.sum(), (~is_near).sum()) < FEWEST_TIMES / 2:
        return None
    near, far = fit_line(offset[is_near], time[is_near]), fit_line(offset[~is_near], time[~is_near])
    steepens = far.slowness > 0 and near.slowness < CLEARLY_BETTER * far.slowness
    if not (steepens and near.intercept > np.median(time[is_near]) / 2):
        return None
    return Doubt(
        f"the times are {show_time(near.intercept)} at no offset and steepen with distance, as between "
        "two boreholes; if the positions are depths in holes, give --source-hole and --receiver-hole, "
        "and if the shots are off the line, give their y with --geometry",
        "the positions seem to be depths in holes, read as distances along a line",
    )


def _unrelated_to_offset(along_ground: Pairs) -> Doubt | None:
    offset, time = along_ground.offset, along_ground.time
    if offset.max() < _WIDE_RANGE**3 * offset.min() or np.ptp(time) == 0:
        return None
    ranks = np.stack([offset, time]).argsort().argsort()
    if np.min(np.corrcoef(ranks)) >= _LEAST_CORRELATION:
        return None
    return Doubt(
        "the times hardly grow with the distance from their shots, so the shots' positions are unset, "
        "the channels are out of order, or the positions are depths in holes; give --geometry, "
        "--source-stations, or --source-hole and --receiver-hole",
        "the times do not belong to these positions",
    )


def _time_zero(intercept: float, sign: str, *, is_sure: bool) -> Doubt:
    late = "late" if intercept > 0 else "early"
    return Doubt(
        f"the times run back to {show_time(intercept)} at the shot{sign}, so time zero may be wrong and "
        f"every pick that much {late}; correct --first-sample-time or the picks, or give --time-shift",
        "time zero is wrong" if is_sure else "",
        intercept,
    )


def _nearest_groups(pairs: Pairs, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The median offset and time of up to `count` groups of picks, outwards from the shots."""
    order = pairs.offset.argsort()
    offset, time = pairs.offset[order], pairs.time[order]
    groups: list[slice] = []
    start = 0
    while len(groups) < count and start + _FEWEST_IN_GROUP <= len(offset):
        end = int(
            np.searchsorted(offset, _GROUP_WIDTH * offset[start + _FEWEST_IN_GROUP - 1], "right")
        )
        groups.append(slice(start, end))
        start = end
    return np.array([np.median(offset[g]) for g in groups]), np.array(
        [np.median(time[g]) for g in groups]
    )


def _time_zero_on_the_ground(along_ground: Pairs) -> Doubt | None:
    """A slow topsoil bends the time curve gradually. A wrong time zero makes one sharp step at its start."""
    offset, time = _nearest_groups(along_ground, 3)
    if len(offset) < 3 or offset[0] > _NEAR_THE_SHOT * along_ground.offset.max():
        return None
    from_shot, second, third = np.diff(time, prepend=0) / np.diff(offset, prepend=0)
    intercept = time[0] - second * offset[0]
    if min(second, third) <= 0 or abs(intercept) < _NOTABLE_SHIFT * np.median(along_ground.time):
        return None
    if from_shot < min(second, third) / 2:
        return _time_zero(intercept, "", is_sure=False)
    speed = 1 / from_shot
    is_sharp = from_shot / second > _SHARP_STEP * max(second / third, 1)
    # Slow soil straight on rock makes a sharp step too.
    is_suspect = speed < _SLOWEST_SOIL or (speed < _SLOW_SOIL and 1 / second < _FASTEST_SOIL)
    if not (is_sharp and is_suspect):
        return None
    return _time_zero(
        intercept, f", which takes soil of {speed:.0f} m/s", is_sure=speed < _SLOWEST_SOIL
    )


def _time_zero_across(timed: Pairs) -> Doubt | None:
    if timed.offset.max() < _WIDE_RANGE * timed.offset.min():
        return None
    intercept = fit_line(timed.offset, timed.time).intercept
    if not abs(intercept) > _TRANSMITTED_INTERCEPT * np.median(timed.time):
        return None
    return _time_zero(intercept, "", is_sure=False)


def _repeats_disagree(pairs: Pairs) -> Doubt | None:
    disagreeing = disagreeing_records(pairs)
    if not disagreeing.any():
        return None
    if are_exceptions(pairs, disagreeing):
        x, _, z = pairs.sources[disagreeing.argmax()] + 0
        return Doubt(
            f"two records have their shot at x = {x:.9g}, z = {z:.6g} m but very different times, so one may "
            "have kept the position of the shot before it; they are fitted as two shots, but check the geometry"
        )
    return Doubt(
        "records with the same shot and receivers have very different times; if the shots' positions "
        "are unset, give --geometry or --source-stations; if they are components, give --component; "
        "and if they are later arrivals, leave those out",
        "the same pairs have conflicting times",
    )


def _section_saved_as_map(pairs: Pairs, layout: Layout) -> Doubt | None:
    if (
        layout.line is not None
        or pairs.sensors[:, 2].any()
        or upright_misfit_ratio(pairs) > CLEARLY_BETTER / 2
    ):
        return None
    return Doubt(
        "z is all zero, and the times fit far better if y is elevation; if this is a section, "
        "name those columns source_z and receiver_z"
    )


def _along_the_ground(pairs: Pairs, layout: Layout) -> Pairs:
    """The timed pairs that have both ends on the ground, even at no offset."""
    if layout.ground is None or layout.kind != "surface":
        return pairs[:0]
    some = pairs[pairs.time > 0].sample(10 * MOST_TIMES)
    depth = np.maximum(
        *(-height_above(layout.ground, layout.place(end)) for end in (some.sources, some.receivers))
    )
    return some[depth <= same_ground(pairs.shots, pairs.stations)]


def _candidates(pairs: Pairs, layout: Layout, *, is_stated: bool) -> Iterator[Doubt | None]:
    timed = pairs.timed.sample(MOST_TIMES)
    yield _repeats_disagree(pairs)
    if not is_stated:
        yield _elevations_against_times(pairs, timed)
        yield _section_saved_as_map(pairs, layout)
    along_ground = _along_the_ground(pairs, layout)
    if len(along_ground.timed) >= FEWEST_TIMES:
        yield _depths_as_distances(along_ground)
        yield _unrelated_to_offset(along_ground.timed)
        yield _time_zero_on_the_ground(along_ground.timed)
    elif layout.ground is None:
        yield _time_zero_across(timed)


def first_doubt(pairs: Pairs, layout: Layout, *, is_stated: bool) -> Doubt | None:
    """The first fault that the times show. It would make the later checks speak falsely.

    `is_stated` says that the user gave the layout.
    """
    if len(pairs.timed) < FEWEST_TIMES:
        return None
    return next(filter(None, _candidates(pairs, layout, is_stated=is_stated)), None)
