"""Recognise a survey that is made of several straight refraction lines."""

import numpy as np

from torchtomo.layout.plane import PLANE_TOLERANCE, best_line, lies_along
from torchtomo.layout.points import nearest, size
from torchtomo.layout.types import Line, Pairs, distinct_rows

# Fewer make no line that could be fitted alone.
FEWEST_SHOTS, FEWEST_STATIONS = 2, 6
# An areal survey has rows of sensors too, but far more of its pairs run between the rows.
MOST_STRAYS = 0.02


def _connected(pairs: Pairs) -> list[np.ndarray]:
    """The rows of each group of pairs that shares no sensor with another."""
    from scipy.sparse import coo_array, csgraph

    sensors, sensor = distinct_rows(np.vstack([pairs.sources, pairs.receivers]))
    source, receiver = sensor.reshape(2, -1)
    links = coo_array((np.ones(len(pairs)), (source, receiver)), shape=(len(sensors),) * 2)
    group = csgraph.connected_components(links, directed=False)[1][source]
    return np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])


def _is_straight(pairs: Pairs) -> bool:
    return lies_along(best_line(pairs.sensors), pairs)


def _is_a_line(pairs: Pairs) -> bool:
    has_enough = len(pairs.shots) >= FEWEST_SHOTS and len(pairs.stations) >= FEWEST_STATIONS
    return has_enough and _is_straight(pairs)


def _straight_parts(pairs: Pairs, rows: np.ndarray) -> list[np.ndarray] | None:
    """Lines that share a peg are parted along their longest pairs. None if any part is no line."""
    parts: list[np.ndarray] = []
    while len(rows) and not _is_straight(left := pairs[rows]):
        longest = left[np.lexsort([*left.sources.T, *left.receivers.T, left.run])[-1:]]
        line = best_line(longest.sensors)
        beside = np.maximum(*(abs(line.project(end)[1]) for end in (left.sources, left.receivers)))
        along = abs(line.project(left.sources)[0] - line.project(left.receivers)[0])
        is_more_along_than_across = along >= left.run / 2**0.5
        is_on_it = (beside <= PLANE_TOLERANCE * longest.run) & is_more_along_than_across
        if not _is_a_line(left[is_on_it]):
            return parts if len(rows) <= MOST_STRAYS * len(pairs) else None
        parts.append(rows[is_on_it])
        rows = rows[~is_on_it]
    return [*parts, rows] if len(rows) else parts


def _continues(first: Pairs, second: Pairs) -> bool:
    """Whether two spreads are on one line, with no gap that is longer than either."""
    sensors = np.vstack([first.sensors, second.sensors])
    lengths = [size(each.sensors[:, :2]) for each in (first, second)]
    across = best_line(sensors).project(sensors)[1]
    gap = nearest(first.sensors[:, :2], second.sensors[:, :2])[0].min()
    return bool(abs(across).max() <= PLANE_TOLERANCE * max(lengths) and gap <= max(lengths))


def line_rows(pairs: Pairs) -> list[np.ndarray]:
    """The rows of each line, in the order in which they first appear. Empty unless it has several.

    A few stray pairs may be left over.
    """
    if np.ptp(pairs.sensors[:, 1]) == 0:
        return []
    groups = _connected(pairs)
    # Sensors that move with every shot, as down two holes, make more groups than any site has.
    if len(groups) > len(pairs) / (FEWEST_SHOTS * FEWEST_STATIONS):
        return []
    lines: list[np.ndarray] = []
    for group in groups:
        if (parts := _straight_parts(pairs, group)) is None:
            return []
        for rows in parts:
            joins = [_continues(pairs[rows], pairs[other]) for other in lines]
            joined = [other for other, does in zip(lines, joins, strict=True) if does]
            lines = [other for other, does in zip(lines, joins, strict=True) if not does]
            lines.append(np.sort(np.concatenate([rows, *joined])))
    lines = [rows for rows in lines if _is_a_line(pairs[rows])]
    is_a_site = len(lines) > 1 and sum(map(len, lines)) >= (1 - MOST_STRAYS) * len(pairs)
    return sorted(lines, key=lambda rows: rows[0]) if is_a_site else []


def crossing(first: Line, second: Line) -> tuple[float, float] | None:
    """The distance along each at which they meet; None if they are parallel."""
    sine = first.east * second.north - first.north * second.east
    if abs(sine) < PLANE_TOLERANCE:
        return None
    east, north = second.x - first.x, second.y - first.y
    return (
        (east * second.north - north * second.east) / sine,
        (east * first.north - north * first.east) / sine,
    )
