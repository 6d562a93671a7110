"""The one decision about a survey's shape, from its positions and from its times."""

from dataclasses import replace

import numpy as np

from torchtomo.errors import InputError
from torchtomo.layout import plane
from torchtomo.layout.curves import FEWEST_TIMES, MOST_TIMES, apparent_velocity, fit_gradient
from torchtomo.layout.ground import Ground, deeper_end, find_ground, is_covered, with_tops
from torchtomo.layout.points import elevation, height_above, neighbours, size, slope, spacing
from torchtomo.layout.types import (
    HALF,
    ROUNDING,
    Kind,
    Layout,
    Line,
    Pairs,
    distinct_places,
    distinct_rows,
    in_plane,
)

# The times can tell whether there is air in a valley if the way round it is this much longer than
# the way across, for this share of the pairs.
_NOTABLE_DETOUR = 1.05
_NOTABLE_SHARE = 0.1
_DETOUR_STEPS = 24
# A row of sensors steeper than about 20°, with many others below, may be the top hole of a fan.
_FAN_SLOPE = 0.36
_FAN_BURIED_SHARE = 0.4


def understand(
    pairs: Pairs,
    stated: Kind | None = None,
    *,
    dimensions: int | None = None,
    line: Line | None = None,
    has_topography: bool = False,
) -> Layout:
    """Decide whether the survey is a section, a map or a volume, and where its ground is.

    Parameters
    ----------
    pairs
        The positions, and whatever times are known.
    stated
        The kind of layout, if the user has said it.
    dimensions, line
        2 or 3, or the very plane of the section, if the user has chosen those.
    has_topography
        Whether the user has given the ground, which rules out a map.
    """
    if stated == "map":
        _require_a_map(pairs, is_ruled_out=has_topography or dimensions == 3)
        return _as_map(pairs)

    is_open = stated in (None, "underground") and not (dimensions or line or has_topography)
    has_crossing_rays = min(len(pairs.shots), len(pairs.stations)) > 1
    may_be_map = is_open and has_crossing_rays and _spreads_on_the_map(pairs)
    if line is None and dimensions != 3:
        line = plane.best_line(pairs.sensors)
        is_section = dimensions == 2 or plane.lies_along(line, pairs)
        may_be_map = may_be_map and (not is_section or plane.rays_cross(line, pairs))
        line = line if is_section else None
    if not (may_be_map and plane.is_level(pairs.sensors)):
        is_open = line is None and stated is None and not has_topography
        is_tilted = not plane.is_level(pairs.sensors)
        if is_open and is_tilted and plane.surrounds_a_structure(pairs):
            return Layout("underground")
        return _under_the_ground(pairs, line, stated)
    if stated == "underground":
        return _as_map(pairs)

    reading = plane.read_as_map(pairs)
    if reading.is_map:
        warning = "" if reading.is_sure else _may_be_surface(reading.rise)
        return replace(_as_map(pairs), other_reading=warning)
    layout = _under_the_ground(pairs, line, None)
    if reading.is_sure or line is not None:
        return layout
    return replace(layout, other_reading=_may_be_map(reading.rise))


def _spreads_on_the_map(pairs: Pairs) -> bool:
    across = plane.best_line(pairs.sensors).project(pairs.sensors)[1]
    return bool(np.ptp(across) > ROUNDING * size(pairs.sensors))


def _require_a_map(pairs: Pairs, *, is_ruled_out: bool) -> None:
    if is_ruled_out:
        raise InputError(
            '`layout="map"` is flat and has no ground; leave out `topography` and `dimensions=3`'
        )
    if not _spreads_on_the_map(pairs):
        raise InputError(
            '`layout="map"` needs sensors that spread in both x and y, and these lie on one line'
        )


def _as_map(pairs: Pairs) -> Layout:
    return Layout("map", level=float(np.median(pairs.sensors[:, 2])))


def _evidence(rise: float) -> str:
    if np.isnan(rise):
        return "until there are times, the positions alone decide"
    return f"the apparent velocity at far offsets is {rise:.2f} times that at near ones"


def _may_be_surface(rise: float) -> str:
    return (
        "the survey was read as a map of the plane that its sensors surround, but it may be an "
        f"array on the ground ({_evidence(rise)}); "
        'give `layout="surface"` if it is, or `layout="map"`'
    )


def _may_be_map(rise: float) -> str:
    return (
        "the survey was read as an array on the ground, but its waves may cross a level plane, "
        f"as between tunnels ({_evidence(rise)}); "
        'give `layout="map"` if they do, or `layout="surface"`'
    )


def _under_the_ground(pairs: Pairs, line: Line | None, stated: Kind | None) -> Layout:
    """A section or a volume, with the ground that the sensors mark if they mark any."""
    underground = Layout("underground", line)
    if stated == "underground":
        return underground
    sources = distinct_places(pairs.shots, line)[0]
    receivers = distinct_places(pairs.stations, line)[0]
    sensors = distinct_rows(np.vstack([sources, receivers]))[0]
    ground = find_ground(sources, receivers, stated)
    if stated is None and (not len(ground.points) or _is_upright_ring(sources, receivers, sensors)):
        return underground

    if len(ground.points):
        points = with_tops(ground.points, sensors)
    else:
        points = sensors[~is_covered(sensors)]
    kind = stated or ("surface" if ground.receivers_on_it.mean() >= HALF else "buried")
    layout = Layout(kind, line, ground=points)
    return layout if stated else _held_against_times(layout, pairs, ground, sensors)


def _is_upright_ring(sources: np.ndarray, receivers: np.ndarray, sensors: np.ndarray) -> bool:
    """Whether shots and receivers both run all the way round a section, as round a beam."""
    middle = (sensors[:, -1].min() + sensors[:, -1].max()) / 2
    goes_round = all(end[:, -1].min() < middle < end[:, -1].max() for end in (sources, receivers))
    return sensors.shape[1] == 2 and goes_round and plane.is_ring(sensors)


def _held_against_times(
    layout: Layout, pairs: Pairs, ground: Ground, sensors: np.ndarray
) -> Layout:
    """Keep the ground unless it is the top of a fan of holes, or the floor of the rock between two.

    Ground that is left out only lets rays stray a little. Invented ground turns rock into air.
    """
    assert layout.ground is not None
    underground = Layout("underground", layout.line)
    may_be_ground = (
        "the uppermost sensors were read as lying in holes or tunnels, but they may stand on steep "
        f'ground; give `layout="{layout.kind}"` if they do, or `layout="underground"`'
    )
    has_times = len(pairs.timed) >= FEWEST_TIMES
    some = (pairs.timed if has_times else pairs[pairs.offset > 0]).sample(MOST_TIMES)
    around = _way_around(layout, some)
    if len(some) and (around > _NOTABLE_DETOUR * some.offset).mean() >= _NOTABLE_SHARE:
        ratio = _misfit_across_over_around(some, around)
        if ratio < plane.CLEARLY_BETTER:
            return underground
        if ratio > 1 / plane.CLEARLY_BETTER or ground.is_shared:
            return layout
        return replace(underground, other_reading=may_be_ground)
    if _may_be_a_fan(layout.ground, sensors) and not _waves_dive(layout, pairs.timed):
        return replace(underground, other_reading=may_be_ground)
    return layout


def _way_around(layout: Layout, pairs: Pairs) -> np.ndarray:
    """Each pair's distance, m, along a path that bends once to stay under the ground."""
    assert layout.ground is not None
    along = np.linspace(0, 1, _DETOUR_STEPS)[:, None, None]
    bend = (1 - along) * pairs.sources + along * pairs.receivers
    places = in_plane(bend.reshape(-1, 3), layout.line)[:, :-1]
    ground = elevation(layout.ground, places).reshape(bend.shape[:2])
    bend[..., 2] = np.minimum(bend[..., 2], ground)
    from_source = np.linalg.norm(bend - pairs.sources, axis=-1)
    to_receiver = np.linalg.norm(bend - pairs.receivers, axis=-1)
    return (from_source + to_receiver).max(0, initial=0)


def _misfit_across_over_around(pairs: Pairs, around: np.ndarray) -> float:
    """Below one if the times go straight across what would be air. One if there are none."""
    if np.isnan(pairs.time).any() or len(pairs) < FEWEST_TIMES:
        return 1.0
    return fit_gradient(pairs.offset, pairs.time).misfit / fit_gradient(around, pairs.time).misfit


def _may_be_a_fan(ground: np.ndarray, sensors: np.ndarray) -> bool:
    """Whether the supposed ground is steep, with many of the sensors under it."""
    if len(ground) < 2:
        return False
    steepness = np.abs(slope(ground[neighbours(ground, 1)[:, 0]] - ground))
    is_buried = height_above(ground, sensors) < -spacing(sensors) / 2
    return bool(np.median(steepness) > _FAN_SLOPE and is_buried.mean() >= _FAN_BURIED_SHARE)


def _waves_dive(layout: Layout, timed: Pairs) -> bool:
    """Whether the apparent velocity rises with offset, among pairs on the supposed ground."""
    along = timed[deeper_end(layout, timed) < plane.PLANE_TOLERANCE * timed.offset]
    if len(along) < FEWEST_TIMES:
        return False
    return apparent_velocity(along.offset, along.time).rise >= plane.SOME_RISE
