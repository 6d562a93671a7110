"""One step of one ray, which is all the physics of the tracing.

Positions are z, y and x in cells, and in double precision.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.arrays import TINY
from torchtomo.traveltime.ellipse import with_tilt
from torchtomo.traveltime.kernels.compiling import Point, as_volume, inlined, volume_shape
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.rays import STEP

Elongation = tuple[float, float]
# A cell's lowest node along each axis, and a point's fraction of the way across the cell.
Cell = tuple[tuple[int, int, int], Point]


@inlined
def _between(position: float, nodes: int) -> tuple[int, float]:
    """The node below `position` on one axis, and the fraction of the way to the next."""
    position = min(max(position, 0.0), nodes - 1.0)
    lower = max(min(int(position), nodes - 2), 0)
    return lower, position - lower


@inlined
def cell_round(at: Point, shape: tuple[int, ...]) -> Cell:
    """In a volume whose `shape` starts with its nodes along z, y and x."""
    k, past_z = _between(at[0], shape[0])
    j, past_y = _between(at[1], shape[1])
    i, past_x = _between(at[2], shape[2])
    return (k, j, i), (past_z, past_y, past_x)


@inlined
def corner_of(cell: Cell, dk: int, dj: int, di: int) -> tuple[int, int, int, float]:
    """The node that lies 0 or 1 further along each axis, and its weight at the cell's point."""
    (k, j, i), (past_z, past_y, past_x) = cell
    along_z = past_z if dk else 1 - past_z
    along_y = past_y if dj else 1 - past_y
    along_x = past_x if di else 1 - past_x
    return k + dk, j + dj, i + di, along_z * along_y * along_x


@inlined
def _pair_at(values: np.ndarray, cell: Cell, first: int) -> tuple[float, float]:
    """Two of the parts of `values` : (nz, ny, nx, parts), from the `first` on, interpolated."""
    one = other = 0.0
    for dj in range(min(values.shape[1], 2)):
        for dk in range(2):
            for di in range(2):
                k, j, i, weight = corner_of(cell, dk, dj, di)
                one += weight * values[k, j, i, first]
                other += weight * values[k, j, i, first + 1]
    return one, other


@inlined
def elongation_at(elongation: np.ndarray | None, model: int, at: Point) -> Elongation:
    """Without an `elongation`, the compiler drops all that follows from it."""
    if elongation is None:
        return 0.0, 0.0
    return _pair_at(elongation[model], cell_round(at, elongation.shape[1:]), 0)


@inlined
def _stretched(z: float, y: float, x: float, level: float, tilt: float) -> Point:
    mean = math.sqrt(1 + level * level + tilt * tilt)
    return (mean + level) * z - tilt * x, (mean - level) * y, (mean - level) * x - tilt * z


@inlined
def _step(
    field: np.ndarray,
    at: Point,
    goal: Point,
    spacing: Point,
    here: Elongation,
    at_goal: Elongation,
) -> Point:
    """One step down the ray, in the direction that it has `at` a point."""
    z, y, x = at
    cell = cell_round(at, field.shape)
    tau, slope_x = _pair_at(field, cell, 0)
    slope_y, slope_z = _pair_at(field, cell, 2)
    away_z = (z - goal[0]) * spacing[0]
    away_y = (y - goal[1]) * spacing[1]
    away_x = (x - goal[2]) * spacing[2]
    out_z, out_y, out_x = _stretched(away_z, away_y, away_x, at_goal[0], at_goal[1])
    r2 = away_z * out_z + away_y * out_y + away_x * out_x
    # r ∇T = τ r ∇r + r² ∇τ
    rise_z = tau * out_z + r2 * slope_z
    rise_y = tau * out_y + r2 * slope_y
    rise_x = tau * out_x + r2 * slope_x
    uphill_z, uphill_y, uphill_x = _stretched(rise_z, rise_y, rise_x, -here[0], -here[1])
    uphill_z /= spacing[0]
    uphill_y /= spacing[1]
    uphill_x /= spacing[2]
    size = math.sqrt(uphill_z * uphill_z + uphill_y * uphill_y + uphill_x * uphill_x)
    scale = -STEP / max(size, TINY)
    return scale * uphill_z, scale * uphill_y, scale * uphill_x


@inlined
def _confine(z: float, y: float, x: float, ground: np.ndarray, shape: tuple[int, ...]) -> Point:
    """The nearest point inside the grid and not above `ground` : (ny, nx)."""
    nz, ny, nx, _ = shape
    j, past_y = _between(y, ny)
    i, past_x = _between(x, nx)
    next_j = min(j + 1, ny - 1)
    front = (1 - past_x) * ground[j, i] + past_x * ground[j, i + 1]
    back = (1 - past_x) * ground[next_j, i] + past_x * ground[next_j, i + 1]
    top = (1 - past_y) * front + past_y * back
    return min(max(z, 0.0), nz - 1.0, top), j + past_y, i + past_x


@inlined
def steps_apart(at: Point, goal: Point) -> float:
    """In a straight line."""
    dz = at[0] - goal[0]
    dy = at[1] - goal[1]
    dx = at[2] - goal[2]
    return math.sqrt(dz * dz + dy * dy + dx * dx) / STEP


@inlined
def next_point(
    field: np.ndarray,
    ground: np.ndarray,
    elongation: np.ndarray | None,
    model: int,
    spacing: Point,
    at: Point,
    goal: Point,
    at_goal: Elongation,
) -> Point:
    """By the midpoint rule. `field` : (nz, ny, nx, 4) holds τ and its slopes along x, y and z."""
    z, y, x = at
    dz, dy, dx = _step(field, at, goal, spacing, elongation_at(elongation, model, at), at_goal)
    halfway = (z + dz / 2, y + dy / 2, x + dx / 2)
    there = elongation_at(elongation, model, halfway)
    dz, dy, dx = _step(field, halfway, goal, spacing, there, at_goal)
    return _confine(z + dz, y + dy, x + dx, ground, field.shape)


class RayInputs(NamedTuple):
    """What a kernel reads beside the fields, on a volume."""

    ground: Tensor  # (ny, nx), in cells; above the grid where there is no surface
    elongation: Tensor | None  # (models, nz, ny, nx, 2)
    spacing: Tensor
    goals: Tensor  # (fields, 3): their sources
    models: Tensor  # (fields,)
    field: Tensor  # (rays,), sorted: the one that each follows
    starts: Tensor  # (rays, 3)

    @classmethod
    def of(
        cls, grid: Grid, sources: Sources, field: Tensor, starts: Tensor, elongation: Tensor | None
    ) -> "RayInputs":
        """From local positions."""
        starts, spacing = as_volume(starts.double(), grid)
        goals, _ = as_volume(sources.position.double(), grid)
        shape = volume_shape(grid)
        ground = spacing.new_full(shape[1:], shape[0])
        if grid.surface is not None:
            ground = (grid.surface.to(spacing).reshape(shape[1:]) - grid.origin[0]) / spacing[0]
        if elongation is not None:
            elongation = with_tilt(elongation).reshape(-1, *shape, 2).contiguous()
        ends = (each.contiguous() for each in (goals, sources.model, field, starts))
        return cls(ground.contiguous(), elongation, spacing, *ends)
