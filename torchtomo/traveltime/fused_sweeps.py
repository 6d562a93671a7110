"""The sweeps of `eikonal` as one compiled CPU loop, vectorised over sources. It needs the extra `fast`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numba
import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.eikonal import TOLERANCE, UNREACHED

# Sources swept together: two vector registers' worth.
LANES = 16
Point = tuple[Any, Any, Any]
JIT: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "nogil": True, "cache": True}
# Plain floats would promote the whole loop to double precision.
_ZERO, _TINY, _HALF, _ONE, _GIVEN = (
    cast(float, np.float32(value)) for value in (0, 1e-6, 0.5, 1, UNREACHED**2)
)


@numba.njit(inline="always", **JIT)
def _axis(
    before: float, after: float, cells: float, slope: float, reach: float
) -> tuple[float, float, float]:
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
def _solve(
    tz: float, wz: float, ty: float, wy: float, tx: float, wx: float, slowness2: float
) -> float:
    lowest = min(tz, ty, tx)
    tz, ty, tx = tz - lowest, ty - lowest, tx - lowest
    uz = wz if _excess(tz, ty, wy) + _excess(tz, tx, wx) < slowness2 else _ZERO
    uy = wy if _excess(ty, tz, wz) + _excess(ty, tx, wx) < slowness2 else _ZERO
    ux = wx if _excess(tx, tz, wz) + _excess(tx, ty, wy) < slowness2 else _ZERO
    total, first = uz + uy + ux, uz * tz + uy * ty + ux * tx
    second = uz * tz * tz + uy * ty * ty + ux * tx * tx
    return (
        lowest + (first + np.sqrt(max(first * first + total * (slowness2 - second), _ZERO))) / total
    )


@numba.njit(inline="always", **JIT)
def _relax(
    tau: np.ndarray,
    node: int,
    row: int,
    layer: int,
    at: Point,
    s: float,
    sources: np.ndarray,
    h: Point,
    out: np.ndarray,
) -> None:
    """The node's new τ for every source. `tau` is flat; `row` is the step in y, or zero in 2-D, and `layer` in z."""
    here, left, right = np.uint64(node), np.uint64(node - LANES), np.uint64(node + LANES)
    front, back, below, above = (
        np.uint64(node - row),
        np.uint64(node + row),
        np.uint64(node - layer),
        np.uint64(node + layer),
    )
    per_z, per_y, per_x, nearest = _ONE / h[0], _ONE / h[1], _ONE / h[2], _TINY * h[0] * h[0]
    for lane in range(LANES):
        n = np.uint64(lane)
        cz, cy, cx = (
            at[0] - sources[n],
            at[1] - sources[n + np.uint64(LANES)],
            at[2] - sources[n + np.uint64(2 * LANES)],
        )
        dz, dy, dx = cz * h[0], cy * h[1], cx * h[2]
        r2 = max(dz * dz + dy * dy + dx * dx, nearest)
        per_r = _ONE / np.sqrt(r2)
        r = r2 * per_r
        tz, wz, kz = _axis(tau[below + n], tau[above + n], cz, dz * per_r, r * per_z)
        tx, wx, kx = _axis(tau[left + n], tau[right + n], cx, dx * per_r, r * per_x)
        ty, wy, ky = (
            _axis(tau[front + n], tau[back + n], cy, dy * per_r, r * per_y)
            if row
            else (tx, _ZERO, _ZERO)
        )
        slowness2 = (
            _GIVEN if max(abs(cz), abs(cy), abs(cx)) < _ONE else s * s * (_ONE - kz - ky - kx)
        )
        out[n] = min(tau[here + n], _solve(tz, wz, ty, wy, tx, wx, slowness2))


@numba.njit(**JIT)
def _sweep_block(
    tau: np.ndarray, slowness: np.ndarray, sources: np.ndarray, spacing: np.ndarray, rounds: int
) -> bool:
    """tau : nodes by LANES, flat, and padded by a node along each axis that has several; slowness : (nz, ny, nx).

    sources : (3 * LANES,), their z, then their y, then their x, in cells.
    Returns whether the sweeps settled within so many `rounds`.
    """
    nz, ny, nx = slowness.shape
    h, lowered = (spacing[0], spacing[1], spacing[2]), np.empty(LANES, tau.dtype)
    row = (nx + 2) * (ny > 1)
    layer = (nx + 2) * (ny + 2 * (ny > 1))
    # A node is looked at again only after a neighbour has changed.
    stale, directions, quiet = np.ones(len(tau) // LANES, np.bool_), 8 if ny > 1 else 4, 0
    for direction in range(rounds * directions):
        quiet += 1
        for k_step in range(nz):
            k = nz - 1 - k_step if direction & 2 else k_step
            for j_step in range(ny):
                j = ny - 1 - j_step if direction & 4 else j_step
                for i_step in range(nx):
                    i = nx - 1 - i_step if direction & 1 else i_step
                    node = (k + 1) * layer + (j + 1) * row + i + 1
                    if not stale[node]:
                        continue
                    at, s = (np.float32(k), np.float32(j), np.float32(i)), slowness[k, j, i]
                    # Two calls, so that the 2-D one is compiled without its y axis.
                    if row:
                        _relax(
                            tau,
                            node * LANES,
                            row * LANES,
                            layer * LANES,
                            at,
                            s,
                            sources,
                            h,
                            lowered,
                        )
                    else:
                        _relax(tau, node * LANES, 0, layer * LANES, at, s, sources, h, lowered)
                    slightly, clearly, first = np.int32(0), np.int32(0), np.uint64(node * LANES)
                    for lane in range(LANES):
                        old, new = tau[first + np.uint64(lane)], lowered[lane]
                        slightly |= np.int32(new * np.float32(1 + TOLERANCE / 200) < old)
                        clearly |= np.int32(new * np.float32(1 + TOLERANCE / 4) < old)
                        tau[first + np.uint64(lane)] = new
                    if slightly:
                        quiet = 0 if clearly else quiet
                        stale[node - layer] = stale[node - row] = stale[node - 1] = True
                        stale[node + layer] = stale[node + row] = stale[node + 1] = True
                    stale[node] = False
        if quiet == directions - 1:
            return True
    return False


def as_volume(points: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Local `points` in cells, and the spacing, along z, y and x. The kernels see 2-D as a single node in y."""
    spacing = points.new_tensor(grid.spacing)
    cells = points / spacing
    if grid.ndim == 3:
        return cells, spacing
    return torch.stack([cells[:, 0], torch.zeros_like(cells[:, 0]), cells[:, 1]], -1), spacing[
        [0, 1, 1]
    ]


def _neighbours(cells: Tensor, rows: Tensor) -> list[Tensor]:
    """Blocks of sources that lie close together, and so need the same sweeps, by halving along the widest axis."""
    if len(rows) <= LANES:
        return [rows]
    axis = cells[rows].std(0).argmax()
    halves = rows[cells[rows, axis].argsort(stable=True)].tensor_split(
        [LANES * (-(-len(rows) // LANES) // 2)]
    )
    return [block for half in halves for block in _neighbours(cells, half)]


def sweep(
    tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor, rounds: int
) -> tuple[Tensor, bool]:
    """The same as the tensor sweeps."""
    cells, spacing = as_volume(sources, grid)
    if grid.ndim == 2:
        tau, slowness = tau[:, :, None], slowness[:, None]
    result = torch.empty_like(tau)
    blocks = _neighbours(cells, torch.arange(len(tau), device=tau.device))

    def solve(block: Tensor) -> bool:
        lanes = block[torch.arange(LANES, device=block.device).clamp(max=len(block) - 1)]
        padded = tau.new_full((*(n + 2 * (n > 1) for n in tau.shape[1:]), LANES), UNREACHED)
        inner = padded[tuple(slice(1, -1) if n > 1 else slice(None) for n in tau.shape[1:])]
        inner.copy_(tau[lanes].movedim(0, -1))
        arrays = (padded.view(-1), slowness.contiguous(), cells[lanes].T.flatten(), spacing)
        settled = _sweep_block(*(array.numpy() for array in arrays), rounds)
        result[block] = inner[..., : len(block)].movedim(-1, 0)
        return settled

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        settled = list(pool.map(solve, blocks))
    return result.view(-1, *grid.shape), all(settled)
