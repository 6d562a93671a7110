"""A borehole's course, from its collar and its deviation log."""

from dataclasses import replace

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.tables.positions import MAP_QUANTITIES, point_columns
from torchtomo.io.tables.table import Table, read_table
from torchtomo.io.tables.unread import warn_of_unread
from torchtomo.paths import PathLike

# A hole that starts farther from the vertical than this, degrees, may have been given as a dip.
NEARLY_LEVEL = 75
LEAST_ANGLE = 1e-9  # radians
DECIMALS = 6


def _headings(log: Table) -> np.ndarray:
    """The unit vector down the hole at each row."""
    inclination = log.values("inclination")
    if not 0 <= inclination[0] <= NEARLY_LEVEL:
        warn(
            f"{log.path}: inclination counts from the vertical, so this hole starts nearly level; "
            "is it a dip?"
        )
    tilt = np.radians(inclination)
    bearing = np.radians(log.values("azimuth"))
    return np.stack(
        [np.sin(tilt) * np.sin(bearing), np.sin(tilt) * np.cos(bearing), -np.cos(tilt)], -1
    )


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.arccos(np.clip((first * second).sum(-1, keepdims=True), -1, 1)) + LEAST_ANGLE


def _tangents(depth: np.ndarray, logged: np.ndarray, headings: np.ndarray) -> np.ndarray:
    """The heading turns at a steady rate from one logged depth to the next, and holds beyond."""
    row = np.interp(depth, logged, np.arange(len(logged)))
    upper = np.floor(row).astype(int)
    lower = np.minimum(upper + 1, len(logged) - 1)
    fraction = (row - upper)[:, None]
    turn = _angle(headings[upper], headings[lower])
    blend = (
        np.sin((1 - fraction) * turn) * headings[upper] + np.sin(fraction * turn) * headings[lower]
    )
    return blend / np.sin(turn)


def hole_positions(path: PathLike, depth: np.ndarray) -> np.ndarray:
    """Points at each `depth` along a hole, by minimum curvature.

    The log has rows of depth, inclination from the vertical, and azimuth from +y. Its first row
    also gives the collar.
    """
    log = read_table(path)
    if "z" not in log:
        raise InputError(f"{log.path} has no column z for the collar's elevation; add it")
    warn_of_unread(log, (*MAP_QUANTITIES, "z", "depth", "inclination", "azimuth"))
    collar = point_columns(replace(log, rows=log.rows[:1]))[0]
    if "inclination" not in log:
        if len(log) > 1:
            raise InputError(
                f"{log.path} has no column inclination; add it, or give one row for a vertical hole"
            )
        return np.round(collar - depth[:, None] * [0, 0, 1], DECIMALS)
    logged = log.values("depth")
    if (np.diff(logged) <= 0).any() or logged[0] < 0:
        raise InputError(f"{log.path}: depths must rise from the collar downwards; sort the rows")

    knots = np.unique(np.concatenate([[0.0], logged, depth]))
    tangent = _tangents(knots, logged, _headings(log))
    bend = _angle(tangent[1:], tangent[:-1])
    chords = np.diff(knots)[:, None] * (tangent[1:] + tangent[:-1]) * np.tan(bend / 2) / bend
    track = np.vstack([np.zeros(3), chords.cumsum(0)])
    from_collar = track[np.searchsorted(knots, depth)] - track[np.searchsorted(knots, 0.0)]
    return np.round(collar + from_collar, DECIMALS)
