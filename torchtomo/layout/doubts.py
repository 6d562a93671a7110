"""Faults of geometry that show in the times, each named with its remedy.

They are looked for before an inversion, which would only stall or absorb them in silence.
"""

from collections.abc import Iterator

import numpy as np

from torchtomo.drawing.units import show_time
from torchtomo.layout import time_zero
from torchtomo.layout.curves import FEWEST_TIMES, MOST_TIMES, fit_gradient, fit_line
from torchtomo.layout.ground import deeper_end, is_covered, same_ground
from torchtomo.layout.pegs import scattered_pegs
from torchtomo.layout.plane import CLEAR_RISE, CLEARLY_BETTER, upright_misfit_ratio
from torchtomo.layout.points import nearest
from torchtomo.layout.repeats import are_exceptions, disagreeing_records
from torchtomo.layout.types import HALF, Doubt, Layout, Pairs

# Sound times on a line correlate with their offsets far better than this, given a wide ratio of the
# longest offset to the shortest.
_LEAST_CORRELATION = 0.5
_WIDE_RANGE = 3.4
_CLOSEST_SHARE = 0.1
# Time zero shows in the few picks nearest to the shots, so far more are kept for judging it.
_MOST_ALONG_THE_GROUND = 10 * MOST_TIMES


def unset_elevations(pairs: Pairs) -> Doubt | None:
    """One end at exactly zero under the other is a recorder's default, more often than a tunnel."""
    ends = {"shots": pairs.shots, "receivers": pairs.stations}
    for (name, level), (other_name, other) in (ends.items(), reversed(ends.items())):
        if level[:, 2].any() or not other[:, 2].any() or is_covered(other).mean() > HALF:
            continue
        above = other[nearest(level[:, :2], other[:, :2])[1], 2]
        if np.median(above) > same_ground(pairs.shots, pairs.stations):
            kind = "surface" if name == "shots" else "buried"
            return Doubt(
                f"all {name} have z = 0 while the {other_name} have elevations, so theirs may "
                "never have been set; give them with `geometry` or `topography`, "
                f'or if they are right, say so with `layout="{kind}"`'
            )
    return None


def _elevations_against_times(pairs: Pairs, timed: Pairs) -> Doubt | None:
    """With one end at zero: whether the waves travel the stated heights, or only across the map."""
    if pairs.shots[:, 2].any() == pairs.stations[:, 2].any():
        return None
    timed = timed[timed.run > 0]
    if len(timed) < FEWEST_TIMES:
        return None
    depths = pairs.sensors[:, 2].max() - np.stack([timed.sources[:, 2], timed.receivers[:, 2]])
    across_the_map = fit_gradient(timed.run, timed.time)
    as_stated = fit_gradient(timed.offset, timed.time, depths)
    ratio = across_the_map.misfit / as_stated.misfit
    if ratio > 1 / CLEARLY_BETTER:
        return None
    # Layers under a lake can suit a curve of map distance well, but their times do not fall to
    # zero.
    closest = timed.run <= np.quantile(timed.run, _CLOSEST_SHARE)
    velocity = timed.offset / timed.time
    is_too_fast = np.median(velocity[closest]) > CLEAR_RISE * np.median(velocity[~closest])
    if ratio > CLEARLY_BETTER or not is_too_fast:
        return unset_elevations(pairs)
    unset, other = ("shots", "receivers") if pairs.stations[:, 2].any() else ("receivers", "shots")
    return Doubt(
        f"all {unset} have z = 0, but the times show that they stand beside the {other}, so their "
        "elevations were never set; give them with `geometry` or `topography`",
        f"the {unset} have no elevations",
    )


def _median_times(offset: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One for each distinct offset, since a median over repeated offsets jumps between them."""
    order = np.lexsort((time, offset))
    offsets, first, count = np.unique(offset[order], return_index=True, return_counts=True)
    return offsets, time[order][first + count // 2]


def _depths_as_distances(along_ground: Pairs) -> Doubt | None:
    """Times between two holes, against the difference in depth, start level and then steepen."""
    offset = along_ground.offset
    time = along_ground.time
    is_near = offset <= offset.min() + np.ptp(offset) / 3
    if min(is_near.sum(), (~is_near).sum()) < FEWEST_TIMES / 2:
        return None
    near = fit_line(*_median_times(offset[is_near], time[is_near]))
    far = fit_line(*_median_times(offset[~is_near], time[~is_near]))
    steepens = far.slowness > 0 and near.slowness < CLEARLY_BETTER * far.slowness
    if not (steepens and near.intercept > np.median(time[is_near]) / 2):
        return None
    return Doubt(
        f"the times are {show_time(near.intercept)} at no offset and steepen with distance, as "
        "between two boreholes; if the positions are depths in holes, give `source_hole` and "
        "`receiver_hole`, and if the shots are off the line, give their y with `geometry`",
        "the positions seem to be depths in holes, read as distances along a line",
    )


def _unrelated_to_offset(along_ground: Pairs) -> Doubt | None:
    offset = along_ground.offset
    if offset.max() < _WIDE_RANGE * offset.min() or np.ptp(along_ground.time) == 0:
        return None
    ranks = np.stack([offset, along_ground.time]).argsort().argsort()
    if np.min(np.corrcoef(ranks)) >= _LEAST_CORRELATION:
        return None
    return Doubt(
        "the times hardly grow with the distance from their shots, so the shots' positions are "
        "unset, the channels are out of order, or the positions are depths in holes; give "
        "`geometry`, `source_stations`, or `source_hole` and `receiver_hole`",
        "the times do not belong to these positions",
    )


def _repeats_disagree(pairs: Pairs) -> Doubt | None:
    disagreeing = disagreeing_records(pairs)
    if not disagreeing.any():
        return None
    if are_exceptions(pairs, disagreeing):
        x, _, z = pairs.sources[disagreeing.argmax()] + 0
        return Doubt(
            f"two records have their shot at x = {x:.9g}, z = {z:.6g} m but very different times, "
            "so one may have kept the position of the shot before it; "
            "they are fitted as two shots, but check the geometry"
        )
    return Doubt(
        "records with the same shot and receivers have very different times; if the shots' "
        "positions are unset, give `geometry` or `source_stations`; if they are components, give "
        "`component`; and if they are later arrivals, leave those out",
        "the same pairs have conflicting times",
    )


def _section_saved_as_map(pairs: Pairs, layout: Layout) -> Doubt | None:
    is_flat_array = layout.line is None and not pairs.sensors[:, 2].any()
    if not is_flat_array or upright_misfit_ratio(pairs) > CLEARLY_BETTER / 2:
        return None
    return Doubt(
        "z is all zero, and the times fit far better if y is elevation; if this is a section, "
        "name those columns source_z and receiver_z"
    )


def _along_the_ground(pairs: Pairs, layout: Layout) -> Pairs:
    """The timed pairs that have both ends on the ground, even at no offset."""
    if layout.ground is None or layout.kind != "surface":
        return pairs[:0]
    some = pairs[pairs.time > 0].sample(_MOST_ALONG_THE_GROUND)
    return some[deeper_end(layout, some) <= same_ground(pairs.shots, pairs.stations)]


def _candidates(pairs: Pairs, layout: Layout, *, is_stated: bool) -> Iterator[Doubt | None]:
    timed = pairs.timed.sample(MOST_TIMES)
    yield _repeats_disagree(pairs)
    if not is_stated:
        yield _elevations_against_times(pairs, timed)
        yield _section_saved_as_map(pairs, layout)
    if layout.kind == "surface" or (layout.kind == "map" and not is_stated):
        yield scattered_pegs(pairs)
    along_ground = _along_the_ground(pairs, layout)
    if len(along_ground.timed) >= FEWEST_TIMES:
        yield _depths_as_distances(along_ground)
        yield _unrelated_to_offset(along_ground.timed)
        yield time_zero.on_the_ground(along_ground.timed)
    elif layout.ground is None:
        yield time_zero.across_the_ground(timed)


def first_doubt(pairs: Pairs, layout: Layout, *, is_stated: bool) -> Doubt | None:
    """The first fault that the times show. It would make the later checks speak falsely.

    `is_stated` says that the user gave the layout.
    """
    if len(pairs.timed) < FEWEST_TIMES:
        return None
    return next(filter(None, _candidates(pairs, layout, is_stated=is_stated)), None)
