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
from torchtomo.traveltime.ellipse import with_tilt
from torchtomo.traveltime.fused_sweeps import JIT, as_volume
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.rays import ARRIVED, STEP, gradients, most_steps

Point = tuple[float, float, float]
Elongation = tuple[float, float]
# Room is first made for this many nodes a ray, and doubled when it runs out.
USUAL_NODES = 64


@numba.njit(forceinline=True, **JIT)
def _cell(position: float, nodes: int) -> tuple[int, float]:
    """The node below `position` on one axis, and the fraction of the way to the next."""
    position = min(max(position, 0.0), nodes - 1.0)
    lower = max(min(int(position), nodes - 2), 0)
    return lower, position - lower


@numba.njit(forceinline=True, **JIT)
def _weight(fraction: float, is_upper: int) -> float:
    return fraction if is_upper else 1 - fraction


@numba.njit(forceinline=True, **JIT)
def _elongation_at(elongation: np.ndarray | None, at: Point) -> Elongation:
    """`elongation` is (nz, ny, nx, 2). Without one, the compiler drops all that follows from it."""
    if elongation is None:
        return 0.0, 0.0
    nz, ny, nx, _ = elongation.shape
    k, past_z = _cell(at[0], nz)
    j, past_y = _cell(at[1], ny)
    i, past_x = _cell(at[2], nx)
    level = tilt = 0.0
    for dj in range(min(ny, 2)):
        for dk in range(2):
            for di in range(2):
                weight = _weight(past_z, dk) * _weight(past_y, dj) * _weight(past_x, di)
                level += weight * elongation[k + dk, j + dj, i + di, 0]
                tilt += weight * elongation[k + dk, j + dj, i + di, 1]
    return level, tilt


@numba.njit(forceinline=True, **JIT)
def _stretched(z: float, y: float, x: float, level: float, tilt: float) -> Point:
    mean = np.sqrt(1 + level * level + tilt * tilt)
    return (mean + level) * z - tilt * x, (mean - level) * y, (mean - level) * x - tilt * z


@numba.njit(forceinline=True, **JIT)
def _step(
    field: np.ndarray,
    at: Point,
    goal: np.ndarray,
    spacing: np.ndarray,
    here: Elongation,
    at_goal: Elongation,
) -> Point:
    """One step down the ray. `field` : (nz, ny, nx, 4) holds τ and its slopes along x, y and z."""
    z, y, x = at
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
    size = np.sqrt(uphill_z * uphill_z + uphill_y * uphill_y + uphill_x * uphill_x)
    scale = -STEP / max(size, TINY)
    return scale * uphill_z, scale * uphill_y, scale * uphill_x


@numba.njit(forceinline=True, **JIT)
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


@numba.njit(forceinline=True, **JIT)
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

    The amounts are its metres, and its bearing times its metres. `sums` holds so many `parts` of
    those for each node.
    """
    nz, ny, nx = shape
    k, past_z = _cell(at[0], nz)
    j, past_y = _cell(at[1], ny)
    i, past_x = _cell(at[2], nx)
    for dj in range(min(ny, 2)):
        for dk in range(2):
            for di in range(2):
                weight = _weight(past_z, dk) * _weight(past_y, dj) * _weight(past_x, di)
                node = ((k + dk) * ny + j + dj) * nx + i + di
                metres = weight * amounts[0]
                if metres > 0 and sums[parts * node] == 0:
                    touched[count] = node
                    count += 1
                sums[parts * node] += metres
                if parts > 1:
                    sums[parts * node + 1] += weight * amounts[1]
                    sums[parts * node + 2] += weight * amounts[2]
    return count


@numba.njit(**JIT)
def _trace(
    fields: np.ndarray,
    ground: np.ndarray,
    spacing: np.ndarray,
    steps: int,
    elongation: np.ndarray | None,
    source: np.ndarray,
    rays: np.ndarray,
    paths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's count of nodes, all the nodes, their sums, and each ray's last leg in steps.

    A row of `rays` is the start, the goal, and the distance out of the plane. `paths` :
    (rays, points, 3) is filled with as many points of each ray as it has room for.
    """
    _, nz, ny, nx, _ = fields.shape
    parts = 1 if elongation is None else 3
    sums = np.zeros(parts * nz * ny * nx)
    touched = np.empty(8 * (steps + 2), np.int32)
    counts = np.empty(len(rays), np.int64)
    last_legs = np.zeros(len(rays))
    nodes = np.empty(USUAL_NODES * len(rays), np.int32)
    values = np.empty(parts * USUAL_NODES * len(rays), fields.dtype)
    filled = 0
    for ray in range(len(rays)):
        field = fields[source[ray]]
        z, y, x = rays[ray, :3]
        goal = rays[ray, 3:6]
        across = rays[ray, 6]
        at_goal = _elongation_at(elongation, (goal[0], goal[1], goal[2]))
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
                here = _elongation_at(elongation, (z, y, x))
                dz, dy, dx = _step(field, (z, y, x), goal, spacing, here, at_goal)
                halfway = (z + dz / 2, y + dy / 2, x + dx / 2)
                here = _elongation_at(elongation, halfway)
                dz, dy, dx = _step(field, halfway, goal, spacing, here, at_goal)
                to_z, to_y, to_x = _confine(z + dz, y + dy, x + dx, ground, nz)
            dz = (to_z - z) * spacing[0]
            dy = (to_y - y) * spacing[1]
            dx = (to_x - x) * spacing[2]
            length = np.sqrt(dz * dz + dy * dy + dx * dx)
            if number == 0 and across:
                length += ROUNDING * spacing[0]
            middle = ((z + to_z) / 2, (y + to_y) / 2, (x + to_x) / 2)
            sine = dz / max(length, TINY)
            amounts = (length, length - 2 * sine * dz, 2 * sine * dx)
            count = _deposit(amounts, middle, (nz, ny, nx), sums, parts, touched, count)
            total += length
            if is_last:
                break
            z = to_z
            y = to_y
            x = to_x

        if filled + count > len(nodes):
            room = len(nodes) + count
            nodes = np.concatenate((nodes, np.empty(room, nodes.dtype)))
            values = np.concatenate((values, np.empty(parts * room, values.dtype)))
        stretch = np.hypot(total, across) / max(total, TINY)
        for node in touched[:count]:
            nodes[filled] = node
            for part in range(parts):
                values[parts * filled + part] = sums[parts * node + part] * stretch
                sums[parts * node + part] = 0
            filled += 1
        counts[ray] = count
    return counts, nodes[:filled], values[: parts * filled].reshape(filled, parts), last_legs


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
    elongation: Tensor | None,
    *,
    keep_paths: bool = False,
) -> tuple[Rays, Tensor, Tensor]:
    """The tensor code's rays, but for the order within each row; its paths; and its last legs."""
    start, spacing = as_volume(receivers.double(), grid)
    goal, _ = as_volume(sources[source].double(), grid)
    steps = most_steps(grid)
    common = (_packed_fields(tau, grid), _ground_in_cells(grid, spacing), spacing.numpy(), steps)
    ellipses = None
    if elongation is not None:
        ellipses = with_tilt(elongation).reshape(grid.shape[0], -1, grid.shape[-1], 2).numpy()
    rays = torch.cat([start, goal, across.double()[:, None]], -1)
    paths = goal[:, None].repeat(1, steps + 2 if keep_paths else 0, 1)

    def trace_some(*rows: Tensor) -> list[Tensor]:
        found = _trace(*common, ellipses, *(values.numpy() for values in rows))
        return [torch.from_numpy(values) for values in found]

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(trace_some, *(rows.chunk(threads) for rows in (source, rays, paths))))
    counts, nodes, values, legs = map(torch.cat, zip(*parts, strict=True))
    rows = torch.arange(len(rays), dtype=torch.int32, device=rays.device).repeat_interleave(counts)
    longest = int((paths != goal[:, None]).any(-1).sum(-1).max())
    paths = paths[:, : longest + 1] * spacing
    found = Rays.of(rows, nodes, values, (len(rays), grid.size))
    return found, paths if grid.ndim == 3 else paths[..., ::2], legs
