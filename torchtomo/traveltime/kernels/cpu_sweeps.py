"""The sweeps of `eikonal` as one compiled CPU loop, vectorised over sources."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.kernels.compiling import Point, cpu_kernel, inlined, single
from torchtomo.traveltime.kernels.node_update import (
    CIRCLE,
    Ground,
    SweepInputs,
    ground_at,
    padded_strides,
    tau_from_neighbours,
)
from torchtomo.traveltime.stencil import Stencil
from torchtomo.traveltime.sweep_limits import TOLERANCE, UNREACHED

# Sources that are swept together: two vector registers' worth.
LANES = 16
# A node that falls by the first factor wakes its neighbours, and by the second calls for another
# round. Both are tighter than the tensor sweeps' test, because skipped changes add up along a ray.
_SLIGHT_FALL = single(1 + TOLERANCE / 200)
_CLEAR_FALL = single(1 + TOLERANCE / 4)


@inlined
def _three_of(sources: np.ndarray, first: int, lane: Any) -> Point:
    """Three of one source's numbers, from the `first` on."""
    return (
        sources[lane + np.uint64(first * LANES)],
        sources[lane + np.uint64((first + 1) * LANES)],
        sources[lane + np.uint64((first + 2) * LANES)],
    )


@inlined
def _relax(
    tau: np.ndarray,
    node: int,
    strides: tuple[int, int],
    at: Point,
    ground: Ground,
    sources: np.ndarray,
    spacing: Point,
    lowered: np.ndarray,
) -> None:
    """Put one node's new τ for every source into `lowered`.

    `strides` are those of z and of the third step, which is zero if there is none.
    """
    z_stride, third_stride = strides
    is_anisotropic = ground[-1]
    # Unsigned indices spare the check for negative ones, which would stop the vectorising.
    here = np.uint64(node)
    left = np.uint64(node - LANES)
    right = np.uint64(node + LANES)
    front = np.uint64(node - third_stride)
    back = np.uint64(node + third_stride)
    below = np.uint64(node - z_stride)
    above = np.uint64(node + z_stride)
    for lane in range(LANES):
        n = np.uint64(lane)
        z, y, x = _three_of(sources, 0, n)
        ellipse = _three_of(sources, 3, n) if is_anisotropic else CIRCLE
        neighbours = (
            (tau[below + n], tau[above + n]),
            (tau[front + n], tau[back + n]),
            (tau[left + n], tau[right + n]),
        )
        cells = (at[0] - z, at[1] - y, at[2] - x)
        root = tau_from_neighbours(neighbours, third_stride != 0, cells, ellipse, ground, spacing)
        lowered[n] = min(tau[here + n], root)


@inlined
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


@cpu_kernel
def _sweep_block(
    tau: np.ndarray,
    slowness: np.ndarray,
    root_weights: np.ndarray | None,
    spacings: np.ndarray,
    sources: np.ndarray,
    is_tilted: bool,
    rounds: int,
) -> bool:
    """Sweep in place, and return whether the sweeps settled within `rounds`.

    The arguments are the `SweepInputs`. In `tau` and in `sources`, which are flat, each number
    stands LANES times in a row, once for each source.
    """
    nz, ny, nx = slowness.shape
    spacing = (spacings[0], spacings[1], spacings[2])
    lowered = np.empty(LANES, tau.dtype)
    layer, row = padded_strides(ny, nx)
    has_diagonals = root_weights is not None and is_tilted
    # A node is looked at again only after a neighbour has changed.
    is_stale = np.ones(len(tau) // LANES, np.bool_)
    directions = 8 if ny > 1 or has_diagonals else 4
    unchanged_sweeps = 0
    # The lowest three bits of `sweep` say which of x, z and y run backwards. With diagonals, the
    # third says whether the sweep goes column by column.
    for sweep in range(rounds * directions):
        unchanged_sweeps += 1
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
                    ground, third_stride = ground_at(
                        (k, j, i), slowness, root_weights, spacing, has_diagonals
                    )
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
                        unchanged_sweeps = 0
                    if fell_slightly:
                        is_stale[node - layer] = is_stale[node - row] = is_stale[node - 1] = True
                        is_stale[node + layer] = is_stale[node + row] = is_stale[node + 1] = True
                        if has_diagonals:
                            is_stale[node - layer - 1] = is_stale[node - layer + 1] = True
                            is_stale[node + layer - 1] = is_stale[node + layer + 1] = True
                    is_stale[node] = False
        if unchanged_sweeps == directions - 1:
            return True
    return False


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
    inputs = SweepInputs.of(slowness, grid, sources, stencil, at_sources)
    slowness, root_weights, spacing, sources = inputs
    ground = (slowness.numpy(), None if root_weights is None else root_weights.numpy())
    tau = tau.view(-1, *slowness.shape)
    result = torch.empty_like(tau)
    padded_shape = [count + 2 * (count > 1) for count in slowness.shape]
    unpadded = tuple(slice(1, -1) if count > 1 else slice(None) for count in slowness.shape)

    def solve(block: Tensor) -> bool:
        # A short block fills its spare lanes with its last source.
        lanes = block[torch.arange(LANES, device=block.device).clamp(max=len(block) - 1)]
        padded = tau.new_full((*padded_shape, LANES), UNREACHED)
        padded[unpadded] = tau[lanes].movedim(0, -1)
        in_lanes = sources[lanes].T.flatten().numpy()
        settled = _sweep_block(
            padded.view(-1).numpy(), *ground, spacing.numpy(), in_lanes, stencil.is_tilted, rounds
        )
        result[block] = padded[unpadded][..., : len(block)].movedim(-1, 0)
        return settled

    blocks = _neighbouring_sources(sources[:, :3], torch.arange(len(tau), device=tau.device))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        settled = list(pool.map(solve, blocks))
    return result.view(-1, *grid.shape), all(settled)
