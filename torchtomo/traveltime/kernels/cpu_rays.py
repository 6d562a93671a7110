"""`curved_paths` and `path_lengths` as one compiled CPU loop, which need store no path."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.numerics.arrays import TINY
from torchtomo.traveltime.kernels.compiling import (
    Point,
    cpu_kernel,
    from_volume,
    inlined,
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
def _deposit(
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


@cpu_kernel
def _trace(
    tau: np.ndarray,
    weights: np.ndarray,
    ground: np.ndarray,
    elongation: np.ndarray | None,
    spacing: np.ndarray,
    steps: int,
    source: np.ndarray,
    starts: np.ndarray,
    goals: np.ndarray,
    across: np.ndarray,
    paths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's count of nodes, all the nodes, their sums, and each ray's last leg in steps.

    `paths` : (rays, points, 3) is filled with as many points of each ray as it has room for.
    """
    _, nz, ny, nx = tau.shape
    rays = len(source)
    field = np.empty((nz, ny, nx, 4), tau.dtype)
    strides = np.array([1, nx, ny * nx])
    parts = 1 if elongation is None else 3
    sums = np.zeros(parts * nz * ny * nx)
    touched = np.empty(8 * (steps + 2), np.int32)
    counts = np.empty(rays, np.int64)
    last_legs = np.zeros(rays)
    nodes = np.empty(USUAL_NODES * rays, np.int32)
    values = np.empty(parts * USUAL_NODES * rays, tau.dtype)
    filled = 0
    for ray in range(rays):
        if ray == 0 or source[ray] != source[ray - 1]:
            _fill(field.reshape(-1, 4), tau[source[ray]].ravel(), weights, strides)
        at = (starts[ray, 0], starts[ray, 1], starts[ray, 2])
        goal = (goals[ray, 0], goals[ray, 1], goals[ray, 2])
        at_goal = elongation_at(elongation, goal)
        count = 0
        total = 0.0
        for number in range(steps + 1):
            if number < paths.shape[1]:
                paths[ray, number] = at
            last_legs[ray] = steps_apart(at, goal)
            is_last = number == steps or last_legs[ray] < ARRIVED
            to = goal
            if not is_last:
                to = next_point(field, ground, elongation, spacing, at, goal, at_goal)
            dz = (to[0] - at[0]) * spacing[0]
            dy = (to[1] - at[1]) * spacing[1]
            dx = (to[2] - at[2]) * spacing[2]
            length = math.sqrt(dz * dz + dy * dy + dx * dx)
            if number == 0 and across[ray]:
                length += ROUNDING * spacing[0]
            middle = ((at[0] + to[0]) / 2, (at[1] + to[1]) / 2, (at[2] + to[2]) / 2)
            sine = dz / max(length, TINY)
            amounts = (length, length - 2 * sine * dz, 2 * sine * dx)
            count = _deposit(amounts, middle, (nz, ny, nx), sums, parts, touched, count)
            total += length
            if is_last:
                break
            at = to

        if filled + count > len(nodes):
            room = len(nodes) + count
            nodes = np.concatenate((nodes, np.empty(room, nodes.dtype)))
            values = np.concatenate((values, np.empty(parts * room, values.dtype)))
        stretch = math.hypot(total, across[ray]) / max(total, TINY)
        for node in touched[:count]:
            nodes[filled] = node
            for part in range(parts):
                values[parts * filled + part] = sums[parts * node + part] * stretch
                sums[parts * node + part] = 0
            filled += 1
        counts[ray] = count
    return counts, nodes[:filled], values[: parts * filled].reshape(filled, parts), last_legs


def _weights_on_a_volume(grid: Grid, like: Tensor) -> Tensor:
    """The `slope_weights` as (nodes, 3, 2). In 2-D those along y are zero."""
    weights = list(slope_weights(grid, like))
    if grid.ndim == 2:
        weights.insert(1, torch.zeros_like(weights[0]))
    return torch.stack(weights).flatten(2).permute(2, 0, 1).contiguous()


def trace(
    tau: Tensor,
    grid: Grid,
    sources: Tensor,
    source: Tensor,
    receivers: Tensor,
    across: Tensor,
    elongation: Tensor | None,
    *,
    keep_paths: bool = False,
) -> tuple[Rays, Tensor, Tensor]:
    """The tensor code's rays, but for the order within each row; its paths; and its last legs."""
    ground, elongation, spacing, starts, goals = RayInputs.of(
        grid, receivers, sources[source], elongation
    )
    steps = most_steps(grid)
    shared = (
        tau.reshape(-1, *volume_shape(grid)).contiguous().numpy(),
        _weights_on_a_volume(grid, tau).numpy(),
        ground.numpy(),
        None if elongation is None else elongation.numpy(),
        spacing.numpy(),
        steps,
    )
    paths = goals[:, None].repeat(1, steps + 2 if keep_paths else 0, 1)

    def trace_some(*rows: Tensor) -> list[Tensor]:
        found = _trace(*shared, *(values.numpy() for values in rows))
        return [torch.from_numpy(values) for values in found]

    threads = torch.get_num_threads()
    of_rays = (source, starts, goals, across.double(), paths)
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(trace_some, *(rows.chunk(threads) for rows in of_rays)))
    counts, nodes, values, legs = map(torch.cat, zip(*parts, strict=True))
    found = Rays.of(counts, nodes, values, grid.size)
    longest = int((paths != goals[:, None]).any(-1).sum(-1).max())
    return found, from_volume(paths[:, : longest + 1], spacing, grid), legs
