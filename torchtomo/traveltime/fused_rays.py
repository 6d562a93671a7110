"""`curved_paths` and `path_lengths` as one compiled CPU loop that need store no path. It needs the extra `fast`."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.fused_sweeps import JIT, as_volume
from torchtomo.traveltime.rays import ARRIVED, STEP, gradients, most_steps

Point = tuple[float, float, float]


@numba.njit(inline="always", **JIT)
def _cell(position: float, nodes: int) -> tuple[int, float]:
    position = min(max(position, 0.0), nodes - 1.0)
    lower = max(min(int(position), nodes - 2), 0)
    return lower, position - lower


@numba.njit(inline="always", **JIT)
def _step(
    field: np.ndarray, z: float, y: float, x: float, goal: np.ndarray, spacing: np.ndarray
) -> Point:
    """One step downhill, in cells. `field` : (nz, ny, nx, 4) holds τ and its derivatives along x, y and z."""
    nz, ny, nx, _ = field.shape
    (k, fz), (j, fy), (i, fx) = _cell(z, nz), _cell(y, ny), _cell(x, nx)
    tau = gx = gy = gz = 0.0
    for b in range(min(ny, 2)):
        for a in range(2):
            for c in range(2):
                w = (fz if a else 1 - fz) * (fy if b else 1 - fy) * (fx if c else 1 - fx)
                tau += w * field[k + a, j + b, i + c, 0]
                gx += w * field[k + a, j + b, i + c, 1]
                gy += w * field[k + a, j + b, i + c, 2]
                gz += w * field[k + a, j + b, i + c, 3]
    az, ay, ax = (z - goal[0]) * spacing[0], (y - goal[1]) * spacing[1], (x - goal[2]) * spacing[2]
    r2 = az * az + ay * ay + ax * ax
    uz, uy, ux = (
        (tau * az + r2 * gz) / spacing[0],
        (tau * ay + r2 * gy) / spacing[1],
        (tau * ax + r2 * gx) / spacing[2],
    )
    scale = -STEP / max(np.sqrt(uz * uz + uy * uy + ux * ux), 1e-30)
    return scale * uz, scale * uy, scale * ux


@numba.njit(inline="always", **JIT)
def _confine(z: float, y: float, x: float, ground: np.ndarray, nz: int) -> Point:
    ny, nx = ground.shape
    (j, fy), (i, fx) = _cell(y, ny), _cell(x, nx)
    far = min(j + 1, ny - 1)
    top = (1 - fy) * ((1 - fx) * ground[j, i] + fx * ground[j, i + 1])
    top += fy * ((1 - fx) * ground[far, i] + fx * ground[far, i + 1])
    return min(max(z, 0.0), nz - 1.0, top), j + fy, i + fx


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
    """Each ray's count of nodes, all the nodes and their metres, and each ray's last leg in steps.

    A row of `rays` is start, goal and `across`.
    `paths` : (rays, points, 3) is filled with as many points of each ray as it has room for.
    """
    _, nz, ny, nx, _ = fields.shape
    metres, touched = np.zeros(nz * ny * nx), np.empty(8 * (steps + 2), np.int32)
    counts, filled = np.empty(len(rays), np.int64), 0
    last_legs = np.zeros(len(rays))
    nodes, values = np.empty(64 * len(rays), np.int32), np.empty(64 * len(rays), fields.dtype)
    for ray in range(len(rays)):
        field, goal, across = fields[source[ray]], rays[ray, 3:6], rays[ray, 6]
        z, y, x = rays[ray, 0], rays[ray, 1], rays[ray, 2]
        count, total = 0, 0.0
        for number in range(steps + 1):
            last_legs[ray] = (
                np.sqrt((z - goal[0]) ** 2 + (y - goal[1]) ** 2 + (x - goal[2]) ** 2) / STEP
            )
            last = number == steps or last_legs[ray] < ARRIVED
            if number < paths.shape[1]:
                paths[ray, number, 0], paths[ray, number, 1], paths[ray, number, 2] = z, y, x
            to_z, to_y, to_x = goal[0], goal[1], goal[2]
            if not last:
                dz, dy, dx = _step(field, z, y, x, goal, spacing)
                dz, dy, dx = _step(field, z + dz / 2, y + dy / 2, x + dx / 2, goal, spacing)
                to_z, to_y, to_x = _confine(z + dz, y + dy, x + dx, ground, nz)
            dz, dy, dx = (to_z - z) * spacing[0], (to_y - y) * spacing[1], (to_x - x) * spacing[2]
            length = np.sqrt(dz * dz + dy * dy + dx * dx) + (
                1e-6 * spacing[0] if number == 0 and across else 0
            )
            (k, fz), (j, fy), (i, fx) = (
                _cell((z + to_z) / 2, nz),
                _cell((y + to_y) / 2, ny),
                _cell((x + to_x) / 2, nx),
            )
            for b in range(min(ny, 2)):
                for a in range(2):
                    for c in range(2):
                        share = (
                            length
                            * (fz if a else 1 - fz)
                            * (fy if b else 1 - fy)
                            * (fx if c else 1 - fx)
                        )
                        node = ((k + a) * ny + j + b) * nx + i + c
                        if share > 0 and metres[node] == 0:
                            touched[count] = node
                            count += 1
                        metres[node] += share
            z, y, x, total = to_z, to_y, to_x, total + length
            if last:
                break
        if filled + count > len(nodes):
            room = len(nodes) + count
            nodes = np.concatenate((nodes, np.empty(room, nodes.dtype)))
            values = np.concatenate((values, np.empty(room, values.dtype)))
        stretch = np.hypot(total, across) / max(total, 1e-30)
        for node in touched[:count]:
            nodes[filled], values[filled] = node, metres[node] * stretch
            metres[node] = 0
            filled += 1
        counts[ray] = count
    return counts, nodes[:filled], values[:filled], last_legs


def trace(
    tau: Tensor,
    grid: Grid,
    sources: Tensor,
    source: Tensor,
    receivers: Tensor,
    across: Tensor,
    *,
    keep: bool = False,
) -> tuple[SparseMatrix, Tensor, Tensor]:
    """The tensor code's matrix, but for the order within each row; with `keep`, its paths; and their `last_legs`."""
    fields = gradients(tau, grid).unbind(1)
    if grid.ndim == 2:
        fields = tuple(part[:, :, None] for part in (*fields[:2], torch.zeros_like(tau), fields[2]))
    packed = torch.stack(fields, -1).numpy()
    (start, spacing), (goal, _) = (
        as_volume(receivers.double(), grid),
        as_volume(sources[source].double(), grid),
    )
    ground = spacing.new_full(grid.shape[1:], grid.shape[0])
    if grid.surface is not None:
        ground = (grid.surface.to(spacing) - grid.origin[0]) / grid.spacing[0]
    shared = (
        packed,
        ground.reshape(-1, grid.shape[-1]).contiguous().numpy(),
        spacing.numpy(),
        most_steps(grid),
    )
    rays = torch.cat([start, goal, across.double()[:, None]], -1)
    paths = goal[:, None].repeat(1, (most_steps(grid) + 2) * keep, 1)
    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        chunks = zip(*(rows.chunk(threads) for rows in (source, rays, paths)), strict=True)
        parts = list(
            pool.map(lambda chunk: _trace(*shared, *(rows.numpy() for rows in chunk)), chunks)
        )
    counts, nodes, values, legs = (
        torch.cat([torch.from_numpy(a) for a in column]) for column in zip(*parts, strict=True)
    )
    rows = torch.arange(len(rays), dtype=torch.int32, device=rays.device).repeat_interleave(counts)
    paths = paths[:, : 1 + int((paths != goal[:, None]).any(-1).sum(-1).max())] * spacing
    return (
        SparseMatrix(rows, nodes, values, (len(rays), grid.size)),
        paths[..., :: 4 - grid.ndim],
        legs,
    )
