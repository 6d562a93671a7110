"""Neighbours and surfaces among distinct sensors. A point's last coordinate is its elevation."""

from collections.abc import Iterable

import numpy as np

from torchtomo.layout.types import HALF, NO_LENGTH

# These take less time to work out than a search tree takes to import.
_MOST_DIRECT_DISTANCES = 250_000
_SURFACE_NEIGHBOURS = 8
# Their weights fall with distance to this power, so that the surface is level at each point.
_DISTANCE_POWER = 3
# Points that spread less than this share as far across as along give no slope across.
_THIN = 1e-3


def _closest(
    points: np.ndarray, among: np.ndarray, ranks: Iterable[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to its nth nearest in `among`, and that one's index, for n from 1."""
    ranks = list(ranks)
    if len(points) * len(among) <= _MOST_DIRECT_DISTANCES:
        distance = np.linalg.norm(points[:, None] - among, axis=-1)
        index = distance.argsort(kind="stable")[:, np.subtract(ranks, 1)]
        return np.take_along_axis(distance, index, -1), index

    from scipy.spatial import KDTree

    # SciPy's tree splits just above a coordinate. Above zero that is a denormal number, and where
    # those are flushed to zero, as the command has torch do, it would split until the stack is
    # gone.
    origin = among.min(0) - 1
    return KDTree(among - origin).query(points - origin, ranks)


def nearest(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to its nearest in `among`, and that one's index."""
    distance, index = _closest(points, among, [1])
    return distance[:, 0], index[:, 0]


def neighbours(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of each point's nearest others, (n, up to `count`), the nearest first."""
    ranks = range(2, min(count, len(points) - 1) + 2)
    return _closest(points, points, ranks)[1] if ranks else np.zeros((len(points), 0), int)


def spacing(points: np.ndarray) -> float:
    """The usual distance between neighbours, m; infinite for a single point."""
    if len(points) < 2:
        return np.inf
    distances = _closest(points, points, [2])[0]
    return float(np.quantile(distances, HALF, method="lower"))


def size(points: np.ndarray) -> float:
    """The diagonal of the box that holds them, m."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def elevation(surface: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The height of `surface` : (points, d) at the places `at` : (n, d - 1).

    A profile is linear between its points and level beyond them. An area is its best plane plus the
    relief of the nearest points, so it honours each point and keeps a steady slope between lines.
    """
    if surface.shape[1] == 2:
        knots, index = np.unique(surface[:, 0], return_inverse=True)
        top = np.full(len(knots), -np.inf)
        np.maximum.at(top, index, surface[:, 1])
        return np.interp(at[:, 0], knots, top)

    centre = surface.mean(0)
    places = surface[:, :2] - centre[:2]
    at = at - centre[:2]
    slope = np.linalg.pinv(places, rcond=_THIN) @ (surface[:, 2] - centre[2])
    relief = surface[:, 2] - places @ slope
    ranks = range(1, min(_SURFACE_NEIGHBOURS, len(surface)) + 1)
    distance, index = _closest(at, places, ranks)
    distance = np.maximum(distance, NO_LENGTH)
    weight = (distance[:, :1] / distance) ** _DISTANCE_POWER
    return at @ slope + (weight * relief[index]).sum(-1) / weight.sum(-1)


def height_above(surface: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each of `points` : (n, d) lies above `surface` : (m, d), m."""
    return points[:, -1] - elevation(surface, points[:, :-1])


def slope(steps: np.ndarray) -> np.ndarray:
    """Rise over run of `steps` : (..., d), with its sign."""
    run = np.linalg.norm(steps[..., :-1], axis=-1)
    return steps[..., -1] / np.maximum(run, NO_LENGTH)
