"""The sweeps of `eikonal` as one compiled CPU loop, vectorised over sources.

It needs the extra `fast`. `eikonal` defines τ, θ and a. A node has neighbours along z, along x, and
along a third step: y in a volume, or a diagonal under a tilted ellipse. Numba compiles isotropic
ground by itself, with none of the anisotropy's work.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numba
import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.ellipse import metric
from torchtomo.traveltime.stencil import Stencil
from torchtomo.traveltime.sweep_limits import LEAST_UNKNOWN, TOLERANCE, UNREACHED

# Sources that are swept together: two vector registers' worth.
LANES = 16
JIT: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "nogil": True, "cache": True}
Point = tuple[Any, Any, Any]  # z, y, x


def _single(value: float) -> float:
    """A plain float would promote the whole loop to double precision."""
    return cast(float, np.float32(value))


_ZERO = _single(0)
_TINY = _single(1e-6)
_HALF = _single(0.5)
_ONE = _single(1)
_TWO = _single(2)
_LEAST_UNKNOWN = _single(LEAST_UNKNOWN)
_GIVEN = _single(UNREACHED**2)  # the squared slowness that keeps the source's own cell as it is
# A node that falls by the first factor wakes its neighbours, and by the second calls for another
# round. Both are tighter than the tensor sweeps' test, because skipped changes add up along a ray.
_SLIGHT_FALL = _single(1 + TOLERANCE / 200)
_CLEAR_FALL = _single(1 + TOLERANCE / 4)


@numba.njit(forceinline=True, **JIT)
def _upwind(
    before: float,
    after: float,
    rise: float,
    span: float,
    root_weight: float,
    r: float,
    per_r: float,
) -> tuple[float, float, float]:
    """Along one step: the upwind θ, its a², and the part of |∇r|² that needs no neighbour.

    `rise` is r ∂r over the step, and `span` is the step's squared length.
    """
    is_in_source_row = abs(rise) <= _HALF * span
    slope = root_weight * rise * per_r
    reach = root_weight * r
    known = slope * slope if is_in_source_row else _ZERO
    slope = _ZERO if is_in_source_row else slope
    a_before = max(reach + slope, _TINY)
    a_after = max(reach - slope, _TINY)
    is_from_before = before * a_after <= after * a_before
    a = a_before if is_from_before else a_after
    return (before if is_from_before else after) * reach / a, a * a, known


@numba.njit(forceinline=True, **JIT)
def _excess(theta: float, other_theta: float, other_weight: float) -> float:
    """What another axis adds to the equation's left side at τ = `theta`."""
    gap = max(theta - other_theta, _ZERO)
    return other_weight * gap * gap


@numba.njit(forceinline=True, **JIT)
def _root(theta: Point, weight: Point, slowness2: float) -> float:
    """The τ for which Σ weight max(τ - θ, 0)² = `slowness2`."""
    lowest = min(theta[0], theta[1], theta[2])
    z = theta[0] - lowest
    y = theta[1] - lowest
    x = theta[2] - lowest
    # An axis takes part if the others alone would not already satisfy the equation at its θ.
    along_z = (
        weight[0] if _excess(z, y, weight[1]) + _excess(z, x, weight[2]) < slowness2 else _ZERO
    )
    along_y = (
        weight[1] if _excess(y, z, weight[0]) + _excess(y, x, weight[2]) < slowness2 else _ZERO
    )
    along_x = (
        weight[2] if _excess(x, z, weight[0]) + _excess(x, y, weight[1]) < slowness2 else _ZERO
    )
    total = along_z + along_y + along_x
    first = along_z * z + along_y * y + along_x * x
    second = along_z * z * z + along_y * y * y + along_x * x * x
    discriminant = max(first * first + total * (slowness2 - second), _ZERO)
    return lowest + (first + np.sqrt(discriminant)) / total


@numba.njit(forceinline=True, **JIT)
def _relax(
    tau: np.ndarray,
    node: int,
    strides: tuple[int, int],
    at: Point,
    ground: tuple[float, Point, Point, bool],
    sources: np.ndarray,
    spacing: Point,
    lowered: np.ndarray,
) -> None:
    """Put one node's new τ for every source into `lowered`.

    `strides` are those of z and of the third step, which is zero if there is none. `ground` is the
    slowness; √w along z, the third step and x; that step in metres; and whether it is anisotropic.
    """
    z_stride, third_stride = strides
    slowness, root_weight, third, is_anisotropic = ground
    # Unsigned indices spare the check for negative ones, which would stop the vectorising.
    here = np.uint64(node)
    left = np.uint64(node - LANES)
    right = np.uint64(node + LANES)
    front = np.uint64(node - third_stride)
    back = np.uint64(node + third_stride)
    below = np.uint64(node - z_stride)
    above = np.uint64(node + z_stride)
    least_r2 = _TINY * spacing[0] * spacing[0]
    for lane in range(LANES):
        n = np.uint64(lane)
        cells_z = at[0] - sources[n]
        cells_y = at[1] - sources[n + np.uint64(LANES)]
        cells_x = at[2] - sources[n + np.uint64(2 * LANES)]
        zz = sources[n + np.uint64(3 * LANES)] if is_anisotropic else _ONE
        xx = sources[n + np.uint64(4 * LANES)] if is_anisotropic else _ONE
        zx = sources[n + np.uint64(5 * LANES)] if is_anisotropic else _ZERO
        dz = cells_z * spacing[0]
        dy = cells_y * spacing[1]
        dx = cells_x * spacing[2]
        # r ∇r
        out_z = zz * dz + zx * dx
        out_y = xx * dy
        out_x = zx * dz + xx * dx
        r2 = max(dz * out_z + dy * out_y + dx * out_x, least_r2)
        per_r = _ONE / np.sqrt(r2)
        r = r2 * per_r

        rise = spacing[0] * out_z
        span = spacing[0] * spacing[0] * zz
        theta_z, weight_z, known_z = _upwind(
            tau[below + n], tau[above + n], rise, span, root_weight[0], r, per_r
        )
        rise = spacing[2] * out_x
        span = spacing[2] * spacing[2] * xx
        theta_x, weight_x, known_x = _upwind(
            tau[left + n], tau[right + n], rise, span, root_weight[2], r, per_r
        )
        theta_third = theta_x
        weight_third = known_third = _ZERO
        if third_stride:
            z, y, x = third
            rise = z * out_z + y * out_y + x * out_x
            span = zz * z * z + xx * (y * y + x * x) + _TWO * zx * z * x
            theta_third, weight_third, known_third = _upwind(
                tau[front + n], tau[back + n], rise, span, root_weight[1], r, per_r
            )
        is_given = max(abs(cells_z), abs(cells_y), abs(cells_x)) < _ONE
        unknown_part = _ONE - known_z - known_third - known_x
        if is_anisotropic:
            unknown_part = max(unknown_part, _LEAST_UNKNOWN)
        slowness2 = _GIVEN if is_given else slowness * slowness * unknown_part
        theta = (theta_z, theta_third, theta_x)
        root = _root(theta, (weight_z, weight_third, weight_x), slowness2)
        lowered[n] = min(tau[here + n], root)


@numba.njit(forceinline=True, **JIT)
def _store(tau: np.ndarray, node: int, lowered: np.ndarray) -> tuple[Any, Any]:
    """Keep a node's new τ. Returns whether any of them fell slightly, and whether any clearly."""
    fell_slightly = np.int32(0)
    fell_clearly = np.int32(0)
    first = np.uint64(node)
    for lane in range(LANES):
        old = tau[first + np.uint64(lane)]
        new = lowered[lane]
        fell_slightly |= np.int32(new * _SLIGHT_FALL < old)
        fell_clearly |= np.int32(new * _CLEAR_FALL < old)
        tau[first + np.uint64(lane)] = new
    return fell_slightly, fell_clearly


@numba.njit(**JIT)
def _sweep_block(
    tau: np.ndarray,
    slowness: np.ndarray,
    sources: np.ndarray,
    spacings: np.ndarray,
    root_weights: np.ndarray | None,
    is_tilted: bool,
    rounds: int,
) -> bool:
    """Sweep in place, and return whether the sweeps settled within so many `rounds`.

    tau : nodes by LANES, flat, and padded by a node along each axis that has several.
    slowness : (nz, ny, nx).
    sources : LANES each of z, y and x in cells; and then of any ellipse's zz, xx and zx.
    root_weights : (nz, ny, nx, 3) from `_root_weights`, or None in isotropic ground.
    """
    nz, ny, nx = slowness.shape
    spacing = (spacings[0], spacings[1], spacings[2])
    lowered = np.empty(LANES, tau.dtype)
    row = (nx + 2) * (ny > 1)
    layer = (nx + 2) * (ny + 2 * (ny > 1))
    is_anisotropic = root_weights is not None
    has_diagonals = is_anisotropic and is_tilted
    # A node is looked at again only after a neighbour has changed.
    is_stale = np.ones(len(tau) // LANES, np.bool_)
    directions = 8 if ny > 1 or has_diagonals else 4
    quiet_sweeps = 0
    # The lowest three bits of `sweep` say which of x, z and y run backwards. With diagonals, the
    # third says whether the sweep goes column by column.
    for sweep in range(rounds * directions):
        quiet_sweeps += 1
        is_by_column = has_diagonals and (sweep & 4) > 0
        for outer in range(nx if is_by_column else nz):
            for j_step in range(ny):
                j = ny - 1 - j_step if sweep & 4 else j_step
                for inner in range(nz if is_by_column else nx):
                    k_step = inner if is_by_column else outer
                    i_step = outer if is_by_column else inner
                    k = nz - 1 - k_step if sweep & 2 else k_step
                    i = nx - 1 - i_step if sweep & 1 else i_step
                    node = (k + 1) * layer + (j + 1) * row + i + 1
                    if not is_stale[node]:
                        continue
                    root_weight = (_ONE / spacing[0], _ONE / spacing[1], _ONE / spacing[2])
                    third = (_ZERO, spacing[1], _ZERO)
                    third_stride = row
                    if root_weights is not None:
                        signed = root_weights[k, j, i, 1]
                        along_z = root_weights[k, j, i, 0]
                        root_weight = (along_z, abs(signed), root_weights[k, j, i, 2])
                        if has_diagonals:
                            third = (spacing[0], _ZERO, spacing[2] if signed > 0 else -spacing[2])
                            third_stride = layer + (1 if signed > 0 else -1)
                    ground = (slowness[k, j, i], root_weight, third, is_anisotropic)
                    at = (np.float32(k), np.float32(j), np.float32(i))
                    first = node * LANES
                    # Two calls, so that one is compiled without the third step.
                    if third_stride:
                        strides = (layer * LANES, third_stride * LANES)
                        _relax(tau, first, strides, at, ground, sources, spacing, lowered)
                    else:
                        _relax(
                            tau, first, (layer * LANES, 0), at, ground, sources, spacing, lowered
                        )
                    fell_slightly, fell_clearly = _store(tau, first, lowered)
                    if fell_clearly:
                        quiet_sweeps = 0
                    if fell_slightly:
                        is_stale[node - layer] = is_stale[node - row] = is_stale[node - 1] = True
                        is_stale[node + layer] = is_stale[node + row] = is_stale[node + 1] = True
                        if has_diagonals:
                            is_stale[node - layer - 1] = is_stale[node - layer + 1] = True
                            is_stale[node + layer - 1] = is_stale[node + layer + 1] = True
                    is_stale[node] = False
        if quiet_sweeps == directions - 1:
            return True
    return False


def _root_weights(stencil: Stencil) -> np.ndarray:
    """√w along z, the third step and x, (nz, ny, nx, 3). A falling diagonal's is negative."""
    roots = stencil.weights.sqrt()
    if roots.ndim == 4:
        return roots.movedim(0, -1).contiguous().numpy()
    along_z, along_x, *diagonals = roots[:, :, None]
    third = torch.zeros_like(along_z)
    if diagonals:
        rising, falling = diagonals
        third = torch.where(rising >= falling, rising, -falling)
    return torch.stack([along_z, third, along_x], -1).numpy()


def as_volume(points: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Local `points` in cells, and the spacing, along z, y and x. In 2-D there is one node in y."""
    spacing = points.new_tensor(grid.spacing)
    cells = points / spacing
    if grid.ndim == 3:
        return cells, spacing
    z, x = cells.unbind(-1)
    return torch.stack([z, torch.zeros_like(z), x], -1), spacing[[0, 1, 1]]


def _neighbouring_sources(cells: Tensor, rows: Tensor) -> list[Tensor]:
    """Blocks of sources that lie close together, and so need the same sweeps."""
    if len(rows) <= LANES:
        return [rows]
    widest_axis = cells[rows].std(0).argmax()
    in_order = rows[cells[rows, widest_axis].argsort(stable=True)]
    middle = LANES * (math.ceil(len(rows) / LANES) // 2)
    halves = in_order.tensor_split([middle])
    return [block for half in halves for block in _neighbouring_sources(cells, half)]


def sweep(
    tau: Tensor,
    slowness: Tensor,
    grid: Grid,
    sources: Tensor,
    stencil: Stencil,
    at_sources: Tensor | None,
    rounds: int,
) -> tuple[Tensor, bool]:
    """The same as the tensor sweeps: τ, and whether it settled."""
    cells, spacing = as_volume(sources, grid)
    of_sources = cells
    root_weights = None
    if at_sources is not None:
        of_sources = torch.cat([cells, torch.stack(metric(at_sources), -1)], -1)
        root_weights = _root_weights(stencil)
    if grid.ndim == 2:
        tau = tau[:, :, None]
        slowness = slowness[:, None]
    result = torch.empty_like(tau)
    padded_shape = [count + 2 * (count > 1) for count in slowness.shape]
    unpadded = tuple(slice(1, -1) if count > 1 else slice(None) for count in slowness.shape)

    def solve(block: Tensor) -> bool:
        # A short block fills its spare lanes with its last source.
        lanes = block[torch.arange(LANES, device=block.device).clamp(max=len(block) - 1)]
        padded = tau.new_full((*padded_shape, LANES), UNREACHED)
        padded[unpadded] = tau[lanes].movedim(0, -1)
        arrays = (padded.view(-1), slowness.contiguous(), of_sources[lanes].T.flatten(), spacing)
        settled = _sweep_block(
            *(array.numpy() for array in arrays), root_weights, stencil.is_tilted, rounds
        )
        result[block] = padded[unpadded][..., : len(block)].movedim(-1, 0)
        return settled

    blocks = _neighbouring_sources(cells, torch.arange(len(tau), device=tau.device))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        settled = list(pool.map(solve, blocks))
    return result.view(-1, *grid.shape), all(settled)
