"""`curved_paths` and `path_lengths` as one compiled CPU loop, which need store no path.

It needs the extra `fast`. Positions are z, y and x in cells.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.fused_sweeps import JIT, as_volume
from torchtomo.traveltime.rays import ARRIVED, STEP, gradients, most_steps

Point = tuple[float, float, float]
# Room is first made for this many nodes a ray, and doubled when it runs out.
USUAL_NODES = 64


@numba.njit(inline="always", **JIT)
def _cell(position: float, nodes: int) -> tuple[int, float]:
    """The node below `position` on one axis, and the fraction of the way to the next."""
    position = min(max(position, 0.0), nodes - 1.0)
    lower = max(min(int(position), nodes - 2), 0)
    return lower, position - lower


@numba.njit(inline="always", **JIT)
def _weight(fraction: float, is_upper: int) -> float:
    return fraction if is_upper else 1 - fraction


@numba.njit(inline="always", **JIT)
def _step(
    field: np.ndarray, z: float, y: float, x: float, goal: np.ndarray, spacing: np.ndarray
) -> Point:
    """One step downhill. `field` : (nz, ny, nx, 4) holds τ and its derivatives along x, y and z."""
    nz, ny, nx, _ = field.shape
    k, past_z = _cell(z, nz)
    j, past_y = _cell(y, ny)
    i, past_x = _cell(x, nx)
    tau = slope_x = slope_y = slope_z = 0.0
    for dj in range(min(ny, 2)):
        for dk in range(2):
            for di in range(2):
                weight = _weight(past_z, dk) * _weight(past_y, dj) * _weight(past_x, di)
                tau += weight * field[k + dk, j + dj, i + di, 0]
                slope_x += weight * field[k + dk, j + dj, i + di, 1]
                slope_y += weight * field[k + dk, j + dj, i + di, 2]
                slope_z += weight * field[k + dk, j + dj, i + di, 3]
    away_z = (z - goal[0]) * spacing[0]
    away_y = (y - goal[1]) * spacing[1]
    away_x = (x - goal[2]) * spacing[2]
    r2 = away_z * away_z + away_y * away_y + away_x * away_x
    # r ∇T = τ (x - source) + r² ∇τ
    uphill_z = (tau * away_z + r2 * slope_z) / spacing[0]
    uphill_y = (tau * away_y + r2 * slope_y) / spacing[1]
    uphill_x = (tau * away_x + r2 * slope_x) / spacing[2]
    size = np.sqrt(uphill_z * uphill_z + uphill_y * uphill_y + uphill_x * uphill_x)
    scale = -STEP / max(size, TINY)
    return scale * uphill_z, scale * uphill_y, scale * uphill_x


@numba.njit(inline="always", **JIT)
def _confine(z: float, y: float, x: float, ground: np.ndarray, nz: int) -> Point:
    """The nearest point inside the grid and not above `ground` : (ny, nx)."""
    ny, nx = ground.shape
    j, past_y = _cell(y, ny)
    i, past_x = _cell(x, nx)
    next_j = min(j + 1, ny - 1)
    front = (1 - past_x) * ground[j, i] + past_x * ground[j, i + 1]
    back = (1 - past_x) * ground[next_j, i] + past_x * ground[next_j, i + 1]
    top = (1 - past_y) * front + past_y * back
    return min(max(z, 0.0), nz - 1.0, top), j + past_y, i + past_x


@numba.njit(inline="always", **JIT)
def _deposit(
    length: float,
    at: Point,
    shape: tuple[int, int, int],
    metres: np.ndarray,
    touched: np.ndarray,
    count: int,
) -> int:
    """Share a leg's `length` among the nodes round `at`. Returns the new `count` of `touched`."""
    nz, ny, nx = shape
    k, past_z = _cell(at[0], nz)
    j, past_y = _cell(at[1], ny)
    i, past_x = _cell(at[2], nx)
    for dj in range(min(ny, 2)):
        for dk in range(2):
            for di in range(2):
                part = length * _weight(past_z, dk) * _weight(past_y, dj) * _weight(past_x, di)
                node = ((k + dk) * ny + j + dj) * nx + i + di
                if part > 0 and metres[node] == 0:
                    touched[count] = node
                    count += 1
                metres[node] += part
    return count


@numba.njit(**JIT)
def _trace(
    fields: np.ndarray,
    ground: np.ndarray,
    spacing: np.ndarray,
    steps: int,
    source: np.ndarray,
    rays: np.ndarray,
    paths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's count of nodes, all the nodes, their metres, and each ray's last leg in steps.

    A row of `rays` is the start, the goal, and the distance out of the plane. `paths` :
    (rays, points, 3) is filled with as many points of each ray as it has room for.
    """
    _, nz, ny, nx, _ = fields.shape
    metres = np.zeros(nz * ny * nx)
    touched = np.empty(8 * (steps + 2), np.int32)
    counts = np.empty(len(rays), np.int64)
    last_legs = np.zeros(len(rays))
    nodes = np.empty(USUAL_NODES * len(rays), np.int32)
    values = np.empty(USUAL_NODES * len(rays), fields.dtype)
    filled = 0
    for ray in range(len(rays)):
        field = fields[source[ray]]
        z, y, x = rays[ray, :3]
        goal = rays[ray, 3:6]
        across = rays[ray, 6]
        count = 0
        total = 0.0
        for number in range(steps + 1):
            if number < paths.shape[1]:
                paths[ray, number] = (z, y, x)
            remaining = np.sqrt((z - goal[0]) ** 2 + (y - goal[1]) ** 2 + (x - goal[2]) ** 2) / STEP
            is_last = number == steps or remaining < ARRIVED
            if is_last:
                to_z, to_y, to_x = goal
                last_legs[ray] = remaining
            else:
                dz, dy, dx = _step(field, z, y, x, goal, spacing)
                dz, dy, dx = _step(field, z + dz / 2, y + dy / 2, x + dx / 2, goal, spacing)
                to_z, to_y, to_x = _confine(z + dz, y + dy, x + dx, ground, nz)
            dz = (to_z - z) * spacing[0]
            dy = (to_y - y) * spacing[1]
            dx = (to_x - x) * spacing[2]
            length = np.sqrt(dz * dz + dy * dy + dx * dx)
            if number == 0 and across:
                length += ROUNDING * spacing[0]
            middle = ((z + to_z) / 2, (y + to_y) / 2, (x + to_x) / 2)
            count = _deposit(length, middle, (nz, ny, nx), metres, touched, count)
            total += length
            if is_last:
                break
            z = to_z
            y = to_y
            x = to_x

        if filled + count > len(nodes):
            room = len(nodes) + count
            nodes = np.concatenate((nodes, np.empty(room, nodes.dtype)))
            values = np.concatenate((values, np.empty(room, values.dtype)))
        stretch = np.hypot(total, across) / max(total, TINY)
        for node in touched[:count]:
            nodes[filled] = node
            values[filled] = metres[node] * stretch
            metres[node] = 0
            filled += 1
        counts[ray] = count
    return counts, nodes[:filled], values[:filled], last_legs


def _packed_fields(tau: Tensor, grid: Grid) -> np.ndarray:
    """(sources, nz, ny, nx, 4), so that what a step reads of a node lies together in memory."""
    fields = gradients(tau, grid).unbind(1)
    if grid.ndim == 2:
        _, along_x, along_z = fields
        fields = tuple(part[:, :, None] for part in (tau, along_x, torch.zeros_like(tau), along_z))
    return torch.stack(fields, -1).numpy()


def _ground_in_cells(grid: Grid, like: Tensor) -> np.ndarray:
    """(ny, nx); above the grid where there is no surface."""
    ground = like.new_full(grid.shape[1:], grid.shape[0])
    if grid.surface is not None:
        ground = (grid.surface.to(like) - grid.origin[0]) / grid.spacing[0]
    return ground.reshape(-1, grid.shape[-1]).contiguous().numpy()


def trace(
    tau: Tensor,
    grid: Grid,
    sources: Tensor,
    source: Tensor,
    receivers: Tensor,
    across: Tensor,
    *,
    keep_paths: bool = False,
) -> tuple[SparseMatrix, Tensor, Tensor]:
    """The tensor code's matrix, but for the order within each row; its paths; and its last legs."""
    start, spacing = as_volume(receivers.double(), grid)
    goal, _ = as_volume(sources[source].double(), grid)
    steps = most_steps(grid)
    common = (_packed_fields(tau, grid), _ground_in_cells(grid, spacing), spacing.numpy(), steps)
    rays = torch.cat([start, goal, across.double()[:, None]], -1)
    paths = goal[:, None].repeat(1, steps + 2 if keep_paths else 0, 1)

    def trace_some(*rows: Tensor) -> list[Tensor]:
        found = _trace(*common, *(values.numpy() for values in rows))
        return [torch.from_numpy(values) for values in found]

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(trace_some, *(rows.chunk(threads) for rows in (source, rays, paths))))
    counts, nodes, values, legs = map(torch.cat, zip(*parts, strict=True))
    rows = torch.arange(len(rays), dtype=torch.int32, device=rays.device).repeat_interleave(counts)
    longest = int((paths != goal[:, None]).any(-1).sum(-1).max())
    paths = paths[:, : longest + 1] * spacing
    matrix = SparseMatrix(rows, nodes, values, (len(rays), grid.size))
    return matrix, paths if grid.ndim == 3 else paths[..., ::2], legs
