"""Voids and structures that the user knows, which are held at their velocities.

One is given by its outline, or by points of one velocity that fill it. Any other known velocity is
a measurement, which the model need only fit within its error.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts only when that is used
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import as_points
from torchtomo.errors import InputError
from torchtomo.inversion.options import KnownVelocities
from torchtomo.numerics.arrays import array, as_floats

# Neighbours fill space if they spread this share as far in their narrowest direction as in their
# widest. Those of a lattice's corner do, and those of a wandering log do not.
FILLS = 1 / 3


class Known(NamedTuple):
    """What is known, on one grid."""

    held: Tensor | None  # m/s in the grid's shape, and NaN outside every structure
    measured: KnownVelocities | None


def on_the_map(known: KnownVelocities, grid: Grid, device: torch.device) -> Tensor:
    """Its points. Those with no y are in the plane of a section."""
    given = as_floats(known.points, "points")
    points = as_points(given, "points").to(device)
    has_no_y = given.shape[1] == 2 or points[:, 1].isnan().any()
    return grid.on_map(points[:, ::2]) if grid.line is not None and has_no_y else points


def _inside_outline(vertices: np.ndarray, nodes: np.ndarray, name: str) -> np.ndarray:
    """A polygon by the even-odd rule, or in a volume the convex hull."""
    ndim = nodes.shape[1]
    if np.linalg.matrix_rank(vertices - vertices[0]) < ndim:
        raise InputError(
            f"the known outline {name!r} encloses nothing; give at least {ndim + 1} corners that "
            f"are not {'on one line' if ndim == 2 else 'in one plane'}"
        )
    if ndim == 3:
        return scipy.spatial.Delaunay(vertices).find_simplex(nodes) >= 0
    is_inside = np.zeros(len(nodes), bool)
    for start, end in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        side = end - start
        is_spanned = (start[0] > nodes[:, 0]) != (end[0] > nodes[:, 0])
        turn = side[0] * (nodes[:, 1] - start[1]) - side[1] * (nodes[:, 0] - start[0])
        is_inside ^= is_spanned & (turn * side[0] > 0)
    return is_inside


def _inside_patch(points: np.ndarray, nodes: np.ndarray, grid: Grid) -> np.ndarray | None:
    """The nodes among `points` that fill an area or a volume; None if they lie along lines."""
    points = np.unique(points, axis=0)
    neighbours = 2**grid.ndim
    if len(points) <= neighbours:
        return None
    tree = scipy.spatial.KDTree(points)
    distance, nearest = tree.query(points, neighbours + 1)
    around = points[nearest] - points[nearest].mean(1, keepdims=True)
    spreads = np.linalg.svd(around, compute_uv=False)
    if np.median(spreads[:, -1] / spreads[:, 0]) < FILLS:
        return None
    # Half the diagonal of the cell that each point stands for.
    reach = np.median(distance[:, grid.ndim]) * math.sqrt(grid.ndim) / 2
    is_near = tree.query(nodes, distance_upper_bound=reach)[0] <= reach
    return scipy.ndimage.binary_fill_holes(is_near.reshape(grid.shape)).ravel()


def sorted_out(known: KnownVelocities | None, grid: Grid, device: torch.device) -> Known:
    """The structures, and what is left."""
    if known is None:
        return Known(None, None)
    places = array(grid.local(on_the_map(known, grid, device)))
    nodes = array(grid.local(grid.map_points()))
    velocity = array(as_floats(known.velocity, "velocity"))
    error = np.full_like(velocity, np.nan)
    if known.error is not None:
        error = array(as_floats(known.error, "error"))
    names = np.array([""] * len(velocity) if known.outline is None else known.outline, str)
    held = np.full(grid.size, np.nan, np.float32)
    is_measured = names == ""
    for speed in np.unique(velocity[is_measured]):
        rows = is_measured & (velocity == speed) & np.isnan(error)
        if (is_inside := _inside_patch(places[rows], nodes, grid)) is not None:
            held[is_inside] = speed
            is_measured &= ~(rows & is_inside.any())
    for name in filter(None, dict.fromkeys(names.tolist())):
        rows = names == name
        is_inside = _inside_outline(places[rows], nodes, name)
        if np.ptp(velocity[rows]):
            raise InputError(f"the known outline {name!r} has several velocities; give it one")
        if not is_inside.any():
            raise InputError(
                f"the known outline {name!r} holds no node of the {grid}; check its coordinates, "
                "or give a smaller `cell_size`"
            )
        held[is_inside] = velocity[rows][0]
    if is_measured.all():
        return Known(None, known)
    points = array(as_floats(known.points, "points"))[is_measured]
    rest = replace(
        known, points=points, velocity=velocity[is_measured], error=error[is_measured], outline=None
    )
    return Known(torch.from_numpy(held).to(device).view(grid.shape), rest if len(points) else None)
