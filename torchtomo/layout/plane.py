"""Whether a survey lies in a plane: a vertical one for a section, or a near-level one for a map."""

from typing import NamedTuple

import numpy as np

from torchtomo.layout.curves import FEWEST_TIMES, MOST_TIMES, apparent_velocity, fit_gradient
from torchtomo.layout.points import size, slope, spacing
from torchtomo.layout.types import ROUNDING, Line, Pairs, distinct_rows

# Sensors are in a plane if none is farther from it than this share of the survey's length.
PLANE_TOLERANCE = 0.05
# A survey that is no wider than this share of its depth is one hole.
_NARROW = 0.1
STEEPEST_MAP = 0.36  # about 20°
# Sensors outline an area if this share of them lie within that share of its width from its edge.
_ON_OUTLINE = 0.85
_EDGE_BAND = 0.15
_HULL_SIDES = 720  # of the polygon that stands for that edge
# Apparent velocity at far offsets over that at near ones. Below the first value the waves do not
# dive, above the last they do, and the one between divides the doubtful cases.
NO_RISE, SOME_RISE, CLEAR_RISE = 1.05, 1.2, 1.5
# No diving wave is this fast at the nearest offsets, m/s, since the ground is weathered.
SOUND_ROCK = 2500.0
# An outline smaller than this, m, is a trunk or a column, whose rim is often slower than its core.
SPECIMEN_SIZE = 3.0
# One reading fits clearly better than another if it leaves less than this share of its misfit.
CLEARLY_BETTER = 0.6
# A profile seldom has steps steeper than this, and this share of them may be.
_STEEPEST_PROFILE = 3.0
_CLIFF_SHARE = 0.1
# Sensors close round an area if the widest gap in their bearings from its middle is under 90°.
_WIDEST_GAP = np.pi / 2
_LONGEST_STEP = 2.5  # over the usual step along a ring


def best_line(sensors: np.ndarray) -> Line:
    """The vertical plane nearest to the sensors, with distance counted from the first of them."""
    places = distinct_rows(sensors[:, :2])[0]
    if np.ptp(places[:, 1]) == 0:
        return Line(y=float(places[0, 1]))
    centre = places.mean(0)
    direction = np.linalg.svd(places - centre, full_matrices=False).Vh[0]
    direction *= np.sign(direction[0] if abs(direction[0]) > ROUNDING else direction[1])
    first = centre + ((places - centre) @ direction).min() * direction
    return Line(*first.tolist(), *direction.tolist())


def is_one_deep_hole(pairs: Pairs) -> bool:
    """Whether one end runs down a hole, and the other stays by its top or its bottom."""
    depth = np.ptp(pairs.sensors[:, 2])
    shorter_end = min(np.ptp(pairs.shots[:, 2]), np.ptp(pairs.stations[:, 2]))
    return bool(max(size(pairs.sensors[:, :2]), shorter_end) <= _NARROW * depth)


def lies_along(line: Line, pairs: Pairs) -> bool:
    """Whether the survey is a section along `line`. One hole is, however it wanders."""
    along, across = line.project(pairs.sensors)
    return bool(np.abs(across).max() <= PLANE_TOLERANCE * np.ptp(along)) or is_one_deep_hole(pairs)


def is_level(sensors: np.ndarray) -> bool:
    """Whether the sensors lie near one plane that dips gently or not at all."""
    centred = sensors - sensors.mean(0)
    dip = np.linalg.lstsq(centred[:, :2], centred[:, 2], rcond=None)[0]
    thickness = np.abs(centred[:, 2] - centred[:, :2] @ dip).max()
    return bool(np.hypot(*dip) <= STEEPEST_MAP and thickness <= PLANE_TOLERANCE * size(sensors))


def _is_outline(places: np.ndarray) -> bool:
    """Whether map positions run round the edge of an area, and leave its inside empty."""
    bearings = np.linspace(0, 2 * np.pi, _HULL_SIDES, endpoint=False)
    reach = (places - places.mean(0)) @ np.stack([np.cos(bearings), np.sin(bearings)])
    # How far each lies inside each side of the polygon that holds them all.
    inside = reach.max(0) - reach
    width = inside.max(0).min()
    return bool((inside.min(-1) <= _EDGE_BAND * width).mean() >= _ON_OUTLINE)


def _bearings(places: np.ndarray) -> np.ndarray:
    """From their middle, in radians."""
    centred = places - places.mean(0)
    return np.arctan2(centred[:, 1], centred[:, 0])


def _widest_gap(places: np.ndarray) -> float:
    bearing = _bearings(places)
    return float(np.diff(np.sort(bearing), append=bearing.min() + 2 * np.pi).max())


def is_ring(places: np.ndarray) -> bool:
    """Whether map positions close round an area, with no long side left open."""
    if not _is_outline(places):
        return False
    ring = places[_bearings(places).argsort()]
    steps = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=-1)
    return bool(
        _widest_gap(places) < _WIDEST_GAP and steps.max() <= _LONGEST_STEP * np.median(steps)
    )


def surrounds_a_structure(pairs: Pairs) -> bool:
    """Whether shots and receivers both go round a trunk or a pier, at whatever heights."""
    ends = [distinct_rows(end[:, :2])[0] for end in (pairs.shots, pairs.stations)]
    if not all(len(end) > 2 and _is_outline(end) and _widest_gap(end) < np.pi for end in ends):
        return False
    if size(pairs.sensors[:, :2]) < SPECIMEN_SIZE:
        return True
    if len(timed := pairs.timed) < FEWEST_TIMES:
        return False
    velocity = apparent_velocity(timed.offset, timed.time)
    return velocity.near >= SOUND_ROCK and velocity.rise < SOME_RISE


def rays_cross(line: Line, pairs: Pairs) -> bool:
    """Whether most rays cross a narrow survey from side to side, as between two tunnels."""
    width = np.ptp(line.project(pairs.sensors)[1])
    crossed = np.abs(line.project(pairs.sources)[1] - line.project(pairs.receivers)[1])
    is_wide = width > 2 * min(spacing(pairs.shots), spacing(pairs.stations))
    return bool(is_wide and np.median(crossed) > width / 2)


class MapReading(NamedTuple):
    """What a level survey was taken for."""

    is_map: bool
    is_sure: bool
    rise: float = np.nan  # of apparent velocity with offset


def read_as_map(pairs: Pairs) -> MapReading:
    """Whether the waves of a level survey cross its plane, or dive under it and come back.

    The two can give the very same times, so the sensors' pattern and the speeds count as well.
    """
    is_outline = _is_outline(distinct_rows(pairs.sensors[:, :2])[0])
    timed = pairs.timed
    if len(timed) < FEWEST_TIMES:
        return MapReading(is_outline, is_sure=not is_outline)
    velocity = apparent_velocity(timed.offset, timed.time)
    is_rock = velocity.near >= SOUND_ROCK
    if not is_outline:
        does_not_dive = velocity.rise < NO_RISE
        return MapReading(does_not_dive and is_rock, not does_not_dive, velocity.rise)
    if is_rock or size(pairs.sensors) < SPECIMEN_SIZE:
        return MapReading(velocity.rise < CLEAR_RISE, velocity.rise < SOME_RISE, velocity.rise)
    is_doubtful = NO_RISE <= velocity.rise < CLEAR_RISE
    return MapReading(velocity.rise < SOME_RISE, not is_doubtful, velocity.rise)


def is_profile(places: np.ndarray) -> bool:
    """Whether y is one height for each x, as along a line with topography."""
    steps = np.diff(distinct_rows(places)[0], axis=0)
    return bool((np.abs(slope(steps)) > _STEEPEST_PROFILE).mean() < _CLIFF_SHARE)


def upright_misfit_ratio(pairs: Pairs) -> float:
    """The misfit of a section whose elevation is y, over that of an array on level ground."""
    timed = pairs.timed.sample(MOST_TIMES)
    if len(timed) < FEWEST_TIMES:
        return 1.0
    depths = pairs.sensors[:, 1].max() - np.stack([timed.sources[:, 1], timed.receivers[:, 1]])
    upright = fit_gradient(timed.offset, timed.time, depths)
    level = fit_gradient(timed.offset, timed.time)
    return upright.misfit / level.misfit


def y_is_elevation(pairs: Pairs) -> bool:
    """For a format that saves a section as x, y and a z of zero: whether this survey is one."""
    places = pairs.sensors[:, :2]
    ratio = upright_misfit_ratio(pairs)
    if ratio < CLEARLY_BETTER or is_profile(places):
        return True
    return ratio < 1 / CLEARLY_BETTER and not is_ring(places)
