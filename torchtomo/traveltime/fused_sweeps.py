"""The sweeps of `eikonal` as one compiled CPU loop, vectorised over sources. It needs the extra `fast`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.core.grid import Grid
from torchtomo.traveltime.eikonal import MAX_ROUNDS, TOLERANCE, UNREACHED

# Sources swept together: two vector registers' worth.
LANES = 16
JIT: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "nogil": True, "cache": True}
# Plain floats would promote the whole loop to double precision.
_ZERO, _TINY, _HALF, _ONE, _GIVEN = (cast(float, np.float32(value)) for value in (0, 1e-6, 0.5, 1, UNREACHED**2))


@numba.njit(inline="always", **JIT)
def _axis(before: float, after: float, cells: float, slope: float, reach: float) -> tuple[float, float, float]:
    """θ and a² of the upwind neighbour, and the known share of |∇r|², for a node `cells` from the source."""
    level = abs(cells) <= _HALF
    known = slope * slope if level else _ZERO
    slope = _ZERO if level else slope
    a_before, a_after = max(reach + slope, _TINY), max(reach - slope, _TINY)
    from_before = before * a_after <= after * a_before
    a = a_before if from_before else a_after
    return (before if from_before else after) * reach / a, a * a, known


@numba.njit(inline="always", **JIT)
def _excess(theta: float, other: float, weight: float) -> float:
    gap = max(theta - other, _ZERO)
    return weight * gap * gap


@numba.njit(inline="always", **JIT)
def _solve(tz: float, wz: float, ty: float, wy: float, tx: float, wx: float, slowness2: float) -> float:
    lowest = min(tz, ty, tx)
    tz, ty, tx = tz - lowest, ty - lowest, tx - lowest
    uz = wz if _excess(tz, ty, wy) + _excess(tz, tx, wx) < slowness2 else _ZERO
    uy = wy if _excess(ty, tz, wz) + _excess(ty, tx, wx) < slowness2 else _ZERO
    ux = wx if _excess(tx, tz, wz) + _excess(tx, ty, wy) < slowness2 else _ZERO
    total, first = uz + uy + ux, uz * tz + uy * ty + ux * tx
    second = uz * tz * tz + uy * ty * ty + ux * tx * tx
    return lowest + (first + np.sqrt(max(first * first + total * (slowness2 - second), _ZERO))) / total


@numba.njit(**JIT)
def _sweep_block(tau: np.ndarray, slowness: np.ndarray, sources: np.ndarray, spacing: np.ndarray) -> None:
    """tau : (nz + 2, ny + 2, nx + 2, lanes), padded; slowness : (nz, ny, nx); sources : (3, lanes), in cells."""
    nz, ny, nx = slowness.shape
    lanes = tau.shape[-1]
    hz, hy, hx = spacing[0], spacing[1], spacing[2]
    per_z, per_y, per_x = _ONE / hz, _ONE / hy, _ONE / hx
    nearest = np.float32(1e-3) * min(hz, hy, hx)
    lowered = np.empty(lanes, tau.dtype)
    # A node is looked at again only after a neighbour has changed.
    stale = np.ones(tau.shape[:3], np.bool_)
    directions = 8 if ny > 1 else 4
    for _ in range(MAX_ROUNDS):
        moved = False
        for direction in range(directions):
            for k_step in range(nz):
                k = nz - k_step if direction & 2 else k_step + 1
                for j_step in range(ny):
                    j = ny - j_step if direction & 4 else j_step + 1
                    for i_step in range(nx):
                        i = nx - i_step if direction & 1 else i_step + 1
                        if not stale[k, j, i]:
                            continue
                        stale[k, j, i] = False
                        s = slowness[k - 1, j - 1, i - 1]
                        z, y, x = np.float32(k - 1), np.float32(j - 1), np.float32(i - 1)
                        for n in range(lanes):
                            cz, cy, cx = z - sources[0, n], y - sources[1, n], x - sources[2, n]
                            dz, dy, dx = cz * hz, cy * hy, cx * hx
                            r = max(np.sqrt(dz * dz + dy * dy + dx * dx), nearest)
                            per_r = _ONE / r
                            tz, wz, kz = _axis(tau[k - 1, j, i, n], tau[k + 1, j, i, n], cz, dz * per_r, r * per_z)
                            ty, wy, ky = _axis(tau[k, j - 1, i, n], tau[k, j + 1, i, n], cy, dy * per_r, r * per_y)
                            tx, wx, kx = _axis(tau[k, j, i - 1, n], tau[k, j, i + 1, n], cx, dx * per_r, r * per_x)
                            given = max(abs(cz), abs(cy), abs(cx)) < _ONE
                            slowness2 = _GIVEN if given else s * s * (_ONE - kz - ky - kx)
                            lowered[n] = _solve(tz, wz, ty, wy, tx, wx, slowness2)
                        slightly, clearly = 0, 0
                        for n in range(lanes):
                            old = tau[k, j, i, n]
                            slightly += lowered[n] * np.float32(1 + TOLERANCE / 200) < old
                            clearly += lowered[n] * np.float32(1 + TOLERANCE / 4) < old
                            tau[k, j, i, n] = min(old, lowered[n])
                        if slightly:
                            moved |= clearly > 0
                            stale[k - 1, j, i] = stale[k, j - 1, i] = stale[k, j, i - 1] = True
                            stale[k + 1, j, i] = stale[k, j + 1, i] = stale[k, j, i + 1] = True
        if not moved:
            return


def as_volume(points: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Local `points` in cells, and the spacing, along z, y and x. The kernels see 2-D as a single node in y."""
    spacing = points.new_tensor(grid.spacing)
    cells = points / spacing
    if grid.ndim == 3:
        return cells, spacing
    return torch.stack([cells[:, 0], torch.zeros_like(cells[:, 0]), cells[:, 1]], -1), spacing[[0, 1, 1]]


def sweep(tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor) -> Tensor:
    """The same as the tensor sweeps."""
    cells, spacing = as_volume(sources, grid)
    if grid.ndim == 2:
        tau, slowness = tau[:, :, None], slowness[:, None]
    result = torch.empty_like(tau)
    # Sources close together converge together, and `distinct` has sorted them.
    blocks = torch.arange(len(tau), device=tau.device).split(LANES)

    def solve(block: Tensor) -> None:
        lanes = block[torch.arange(LANES, device=block.device).clamp(max=len(block) - 1)]
        padded = functional.pad(tau[lanes].movedim(0, -1), (0, 0) + (1, 1) * 3, value=UNREACHED).contiguous()
        arrays = (padded, slowness.contiguous(), cells[lanes].T.contiguous(), spacing)
        _sweep_block(*(array.numpy() for array in arrays))
        result[block] = padded[1:-1, 1:-1, 1:-1, : len(block)].movedim(-1, 0)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(solve, blocks))
    return result.view(-1, *grid.shape)
