"""Which sensors stand on the ground, judged by their positions alone.

Points are distinct rows of x, [y,] z in the model's coordinates. The ground is the top of the
survey: any sensor that has another above it, or that lies under a row of others, is buried.
"""

from dataclasses import dataclass

import numpy as np

from torchtomo.layout.points import (
    elevation,
    height_above,
    nearest,
    neighbours,
    size,
    slope,
    spacing,
)
from torchtomo.layout.types import HALF, ROUNDING, Kind, Layout, Pairs, distinct_rows

# Two sensors more steeply apart than this (about 72°) are one above the other, not on a slope.
STEEPEST_GROUND = 3.0
# If most of one end's sensors are more steeply apart than 45°, they are all in deviated holes.
STEEP = 0.99
MOSTLY = 0.8
# Among buried sensors, one with slopes of over 27° up to both its neighbours is buried too.
SHALLOW_PIT = 0.5
# Elevations that agree within this share of the sensors' spacing are on the same ground.
SAME_GROUND = 0.15
_COVER_NEIGHBOURS = 8
_STRING_NEIGHBOURS = 4
# A whole hole has one place on the map. With the elevations shrunk so, the next one down is
# nearest.
_FLATTENING = 1e-3
_STEADY_COVER = 0.25  # of the relief


@dataclass(frozen=True)
class Ground:
    """The ground as the sensors mark it."""

    points: np.ndarray  # that it passes through; none if every sensor is in a hole
    receivers_on_it: np.ndarray  # (receivers,), bool
    sources_in_holes: np.ndarray  # (sources,), bool
    is_shared: bool  # whether shots and receivers stand along it together


def same_ground(sources: np.ndarray, receivers: np.ndarray) -> float:
    """The difference in elevation, m, within which two of these sensors are on the same ground."""
    extent = size(np.vstack([sources, receivers]))
    return SAME_GROUND * min(spacing(sources), spacing(receivers), extent)


def deeper_end(layout: Layout, pairs: Pairs) -> np.ndarray:
    """How far below the layout's ground each pair's deeper end lies, m."""
    assert layout.ground is not None
    source = height_above(layout.ground, layout.place(pairs.sources))
    receiver = height_above(layout.ground, layout.place(pairs.receivers))
    return -np.minimum(source, receiver)


def is_covered(points: np.ndarray) -> np.ndarray:
    """Whether another of the points lies steeply above each."""
    flattened = np.column_stack([points[:, :-1], _FLATTENING * points[:, -1]])
    others = neighbours(flattened, _COVER_NEIGHBOURS)
    return slope(points[others] - points[:, None]).max(-1, initial=0) > STEEPEST_GROUND


def _share_a_line(sources: np.ndarray, receivers: np.ndarray) -> bool:
    """However steep a row of receivers is, it is the ground if the shots stand along it too."""
    if len(receivers) < 3:
        return False
    step = spacing(receivers)
    is_near = np.median(nearest(sources, receivers)[0]) < step
    return bool(is_near and np.median(np.abs(height_above(receivers, sources))) < step / 2)


def _in_holes(points: np.ndarray, *, may_be_deviated: bool) -> np.ndarray:
    """Which points are under another, or at the top of a string that runs down a hole."""
    if len(points) < 3:
        return is_covered(points)
    rise = slope(points[neighbours(points, _STRING_NEIGHBOURS)] - points[:, None])
    # A few steep steps are a cliff.
    if may_be_deviated and (np.abs(rise[:, 0]) > STEEP).mean() > MOSTLY:
        return np.ones(len(points), bool)
    return is_covered(points) | ((rise < -STEEPEST_GROUND).sum(-1) >= 2)


def _in_pits(points: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """`hidden`, and the points of a profile that lie well below both their neighbours.

    Where no other sensor is buried, a single or a shallow pit is only a dip in the ground.
    """
    hidden = hidden.copy()
    while points.shape[1] == 2:
        rest = np.flatnonzero(~hidden)
        rise = slope(np.diff(points[rest], axis=0))
        gentler_side = np.minimum(-rise[:-1], rise[1:])
        is_suspect = hidden.any()
        pits = rest[1:-1][gentler_side > (SHALLOW_PIT if is_suspect else STEEP)]
        if len(pits) < (1 if is_suspect else 2):
            break
        hidden[pits] = True
    return hidden


def _raised(sources: np.ndarray, receivers: np.ndarray, tolerance: float) -> np.ndarray:
    """Which sources stand above the receivers. Beyond the spread, a gentle rise is only a slope."""
    apart, closest = nearest(sources[:, :-1], receivers[:, :-1])
    is_among = apart <= spacing(receivers)
    is_steep = slope(sources - receivers[closest]) > STEEP
    raised = (height_above(receivers, sources) > tolerance) & (is_among | is_steep)
    # One high shot among others on the ground has a wrong elevation, or stands on a knoll.
    return raised & (raised.sum() > 1 or raised.mean() >= HALF)


def _under_the_shots(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """Which receivers lie below a row of shots: in a level well, a tunnel or a lake."""
    tolerance = same_ground(sources, receivers)
    closest = nearest(receivers[:, :-1], sources[:, :-1])[1]
    is_lower = height_above(sources, receivers) < -tolerance
    return is_lower & _raised(sources, receivers, tolerance)[closest]


def _steady_cover(sources: np.ndarray, receivers: np.ndarray) -> float | None:
    """How deep the receivers lie, if it is a shallow, steady depth under uneven ground.

    Their own relief then draws the ground better than the few shots do.
    """
    among = nearest(sources[:, :-1], receivers[:, :-1])[0] <= spacing(receivers)
    if among.sum() < 2:
        return None
    cover = height_above(receivers, sources[among])
    follows_relief = np.std(cover) < _STEADY_COVER * np.std(sources[among, -1])
    depth = float(np.median(cover))
    return depth if follows_relief and 0 < depth < spacing(receivers) else None


def _through_both(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """The ground through the receivers that stand on it, and the shots that add to what they say.

    Shots may be buried, so one counts only beyond the spread, or where it stands above it.
    """
    if len(receivers) < 2 or not len(sources):
        return np.vstack([sources, receivers])
    among = nearest(sources[:, :-1], receivers[:, :-1])[0] <= spacing(receivers[:, :-1])
    burial = -height_above(receivers, sources)
    beyond = sources[~among].copy()
    if np.ptp(receivers[:, -1]) == 0:
        # Level ground does not start to fall just where the spread ends.
        beyond[:, -1] += np.maximum(burial[~among], 0)
    elif among.any():
        beyond[:, -1] += max(np.quantile(burial[among], HALF, method="lower"), 0)
    return np.vstack([receivers, sources[among & (burial < 0)], beyond])


def with_tops(ground: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """`ground` raised where it must be, since it cannot lie below the top of a hole."""
    tops = sensors[~is_covered(sensors)]
    above = tops[:, -1] > elevation(ground, tops[:, :-1]) + ROUNDING * size(sensors)
    return np.vstack([ground, tops[above]])


def find_ground(sources: np.ndarray, receivers: np.ndarray, stated: Kind | None = None) -> Ground:
    """The ground that these sensors mark. The user may have `stated` "surface" or "buried"."""
    is_shared = _share_a_line(sources, receivers)
    sources_in_holes = _in_holes(sources, may_be_deviated=not is_shared and stated != "buried")
    planted = ~_in_holes(receivers, may_be_deviated=not is_shared and stated != "surface")
    if stated is None:
        planted = ~_in_pits(receivers, ~planted)
    elif stated == "buried":
        planted[:] = False
    shots = sources[~_in_pits(sources, sources_in_holes)]

    cover = None
    if len(shots) and planted.any() and stated is None:
        under = _under_the_shots(shots, receivers[planted])
        cover = _steady_cover(shots, receivers[planted]) if under.any() else None
        if cover is None:
            planted[planted] = ~under
    marks = receivers[planted].copy()
    marks[:, -1] += cover or 0
    points = distinct_rows(_through_both(shots, marks))[0]
    return Ground(points, planted, sources_in_holes, is_shared)
