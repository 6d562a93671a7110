"""`curved_paths` and `path_lengths` as one compiled CPU loop, which keeps only a few paths."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.numerics.arrays import TINY
from torchtomo.traveltime.kernels.compiling import (
    Point,
    as_array,
    cpu_kernel,
    from_volume,
    inlined,
    on_threads,
    volume_shape,
)
from torchtomo.traveltime.kernels.ray_steps import (
    RayInputs,
    cell_round,
    corner_of,
    elongation_at,
    next_point,
    steps_apart,
)
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.rays import ARRIVED, most_steps, slope_weights

USUAL_NODES = 64
# Each step of a ray waits for its last. So several take turns, which the processor overlaps.
ABREAST = 8


@inlined
def _fill(field: np.ndarray, tau: np.ndarray, weights: np.ndarray, strides: np.ndarray) -> None:
    """Put one source's τ and its slopes into `field` : (nodes, 4), as `rays.gradients` does.

    What a step reads of a node then lies together in memory.
    """
    last = len(tau) - 1
    for node in range(len(tau)):
        field[node, 0] = tau[node]
        for axis in range(3):
            rise_to = tau[node] - tau[max(node - strides[axis], 0)]
            rise_from = tau[min(node + strides[axis], last)] - tau[node]
            slope = weights[node, axis, 0] * rise_to + weights[node, axis, 1] * rise_from
            field[node, 1 + axis] = slope


@inlined
def deposit(
    amounts: Point,
    at: Point,
    shape: tuple[int, int, int],
    sums: np.ndarray,
    parts: int,
    touched: np.ndarray,
    count: int,
) -> int:
    """Share a leg's `amounts` among the nodes round `at`. Returns the new `count` of `touched`.

    The amounts are its metres, and its bearing times its metres. `sums` holds the first `parts` of
    those for each node.
    """
    _, ny, nx = shape
    cell = cell_round(at, shape)
    for dj in range(min(ny, 2)):
        for dk in range(2):
            for di in range(2):
                k, j, i, weight = corner_of(cell, dk, dj, di)
                node = (k * ny + j) * nx + i
                metres = weight * amounts[0]
                if metres > 0 and sums[parts * node] == 0:
                    touched[count] = node
                    count += 1
                sums[parts * node] += metres
                if parts > 1:
                    sums[parts * node + 1] += weight * amounts[1]
                    sums[parts * node + 2] += weight * amounts[2]
    return count


@inlined
def _point(points: np.ndarray, row: int) -> Point:
    return points[row, 0], points[row, 1], points[row, 2]


@inlined
def _put(points: np.ndarray, row: int, point: Point) -> None:
    points[row, 0], points[row, 1], points[row, 2] = point


@inlined
def _follow(
    field: np.ndarray,
    ground: np.ndarray,
    elongation: np.ndarray | None,
    model: int,
    spacing: Point,
    starts: np.ndarray,
    goal: Point,
    points: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Step down one `field` from a few `starts` to its source, the `goal`.

    The paths are interleaved: every ABREAST-th row of `points` belongs to the same ray. `ends` gets
    the row at which each has reached the goal.
    """
    at_goal = elongation_at(elongation, model, goal)
    for lane in range(len(starts)):
        _put(points, lane, _point(starts, lane))
    ends[:] = 0
    on_their_way = len(starts)
    first = 0
    while on_their_way:
        has_room = first + 2 * ABREAST < len(points)
        for lane in range(len(starts)):
            if ends[lane]:
                continue
            at = _point(points, first + lane)
            following = first + lane + ABREAST
            if has_room and steps_apart(at, goal) >= ARRIVED:
                to = next_point(field, ground, elongation, model, spacing, at, goal, at_goal)
                _put(points, following, to)
            else:
                _put(points, following, goal)
                ends[lane] = following
                on_their_way -= 1
        first += ABREAST


@inlined
def _leg(points: np.ndarray, row: int, spacing: Point, extra: float) -> tuple[Point, Point]:
    """The middle of the leg that starts at `row`, and its amounts for `deposit`."""
    at = _point(points, row)
    to = _point(points, row + ABREAST)
    dz = (to[0] - at[0]) * spacing[0]
    dy = (to[1] - at[1]) * spacing[1]
    dx = (to[2] - at[2]) * spacing[2]
    length = math.sqrt(dz * dz + dy * dy + dx * dx) + extra
    sine = dz / max(length, TINY)
    middle = ((at[0] + to[0]) / 2, (at[1] + to[1]) / 2, (at[2] + to[2]) / 2)
    return middle, (length, length - 2 * sine * dz, 2 * sine * dx)


@inlined
def _slowness_at(slowness: np.ndarray, model: int, at: Point, shape: tuple[int, int, int]) -> float:
    cell = cell_round(at, shape)
    total = 0.0
    for dj in range(min(shape[1], 2)):
        for dk in range(2):
            for di in range(2):
                k, j, i, weight = corner_of(cell, dk, dj, di)
                total += weight * slowness[model, k, j, i]
    return total


@cpu_kernel
def _trace(
    tau: np.ndarray,
    nodes_in_y: int | None,
    weights: np.ndarray,
    steps: int,
    slowness: np.ndarray,
    ground: np.ndarray,
    elongation: np.ndarray | None,
    spacings: np.ndarray,
    goals: np.ndarray,
    models: np.ndarray,
    field_of: np.ndarray,
    starts: np.ndarray,
    across: np.ndarray,
    paths: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The parts of `_Found`.

    `slowness` is empty unless only the times are wanted. `nodes_in_y` is None in a plane, which is
    then compiled by itself. `paths` : (rays, points, 3) is filled unless it is empty.
    """
    _, nz, _, nx = tau.shape
    ny = 1 if nodes_in_y is None else nodes_in_y
    shape = (nz, ny, nx)
    spacing = (spacings[0], spacings[1], spacings[2])
    strides = np.array([1, nx, ny * nx])
    parts = 1 if elongation is None else 3
    field = np.empty((nz, ny, nx, 4), tau.dtype)
    points = np.empty(((steps + 2) * ABREAST, 3))
    ends = np.empty(ABREAST, np.int64)
    sums = np.zeros(parts * nz * ny * nx)
    touched = np.empty(8 * (steps + 2), np.int32)

    rays = len(starts)
    times = np.zeros(rays, tau.dtype)
    counts = np.zeros(rays, np.int64)
    last_legs = np.zeros(rays)
    nodes = np.empty(USUAL_NODES * rays, np.int32)
    values = np.empty(parts * USUAL_NODES * rays, tau.dtype)
    filled = first = last = 0
    for ray in range(rays):
        own = field_of[ray]
        model = models[own]
        goal = _point(goals, own)
        if ray == 0 or own != field_of[ray - 1]:
            _fill(field.reshape(-1, 4), tau[own].ravel(), weights, strides)
        if ray == last:
            first = ray
            last = first + np.searchsorted(field_of[first : first + ABREAST], own, side="right")
            _follow(
                field, ground, elongation, model, spacing, starts[first:last], goal, points, ends
            )
        lane = ray - first
        last_legs[ray] = steps_apart(_point(points, ends[lane] - ABREAST), goal)

        count = 0
        metres = time = 0.0
        for row in range(lane, ends[lane], ABREAST):
            if paths.size:
                _put(paths[ray], row // ABREAST, _point(points, row))
            # A ray that runs straight out of the plane needs some length in it, to be stretched.
            extra = ROUNDING * spacing[0] if row == lane and across[ray] else 0.0
            middle, amounts = _leg(points, row, spacing, extra)
            metres += amounts[0]
            if slowness.size:
                time += amounts[0] * _slowness_at(slowness, model, middle, shape)
            else:
                count = deposit(amounts, middle, shape, sums, parts, touched, count)
        stretch = math.hypot(metres, across[ray]) / max(metres, TINY)
        times[ray] = time * stretch
        counts[ray] = count

        if filled + count > len(nodes):
            room = len(nodes) + count
            nodes = np.concatenate((nodes, np.empty(room, nodes.dtype)))
            values = np.concatenate((values, np.empty(parts * room, values.dtype)))
        for entry in range(count):
            node = touched[entry]
            nodes[filled] = node
            for part in range(parts):
                values[parts * filled + part] = sums[parts * node + part] * stretch
                sums[parts * node + part] = 0
            filled += 1
    return times, counts, nodes[:filled], values[: parts * filled].reshape(filled, parts), last_legs


def _weights_on_a_volume(grid: Grid, like: Tensor) -> Tensor:
    """The `slope_weights` as (nodes, 3, 2). In 2-D those along y are zero."""
    weights = list(slope_weights(grid, like))
    if grid.ndim == 2:
        weights.insert(1, torch.zeros_like(weights[0]))
    return torch.stack(weights).flatten(2).permute(2, 0, 1).contiguous()


class _Found(NamedTuple):
    times: Tensor  # (rays,), s
    counts: Tensor  # (rays,): of each one's entries
    nodes: Tensor  # (entries,)
    sums: Tensor  # (entries, 1 or 3)
    last_legs: Tensor  # (rays,), in steps


def _traced(
    tau: Tensor, grid: Grid, inputs: RayInputs, across: Tensor, slowness: Tensor, paths: Tensor
) -> _Found:
    shape = volume_shape(grid)
    *of_the_fields, field, starts = inputs
    shared: tuple[Any, ...] = (
        tau.reshape(-1, *shape).contiguous().numpy(),
        shape[1] if grid.ndim == 3 else None,
        _weights_on_a_volume(grid, tau).numpy(),
        most_steps(grid),
        slowness.reshape(-1, *shape).contiguous().numpy(),
        *map(as_array, of_the_fields),
    )

    def trace_some(of_rays: tuple[Tensor, ...]) -> list[Tensor]:
        found = _trace(*shared, *(values.numpy() for values in of_rays))
        return [torch.from_numpy(values) for values in found]

    shares = (
        each.chunk(torch.get_num_threads()) for each in (field, starts, across.double(), paths)
    )
    parts = on_threads(trace_some, list(zip(*shares, strict=True)))
    return _Found._make(map(torch.cat, zip(*parts, strict=True)))


def trace(
    tau: Tensor, grid: Grid, inputs: RayInputs, across: Tensor, *, keep_paths: bool
) -> tuple[Rays, Tensor, Tensor]:
    """The tensor code's rays, but for the order within each row; its paths; and its last legs."""
    goals = inputs.goals[inputs.field, None]
    paths = goals.repeat(1, most_steps(grid) + 2 if keep_paths else 0, 1)
    found = _traced(tau, grid, inputs, across, tau[:0], paths)
    rays = Rays.of(found.counts, found.nodes, found.sums, grid.size)
    longest = int((paths != goals).any(-1).sum(-1).max())
    return rays, from_volume(paths[:, : longest + 1], inputs.spacing, grid), found.last_legs


def times_along(
    tau: Tensor, grid: Grid, inputs: RayInputs, across: Tensor, slowness: Tensor
) -> tuple[Tensor, Tensor]:
    """In isotropic ground, each ray's time and its last leg. No matrix is made."""
    no_paths = inputs.starts.new_empty(len(across), 0, 3)
    found = _traced(tau, grid, inputs, across, slowness, no_paths)
    return found.times, found.last_legs
