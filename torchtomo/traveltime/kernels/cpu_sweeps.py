"""The sweeps of `eikonal` as one compiled CPU loop, vectorised over the sources in a model."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.kernels.compiling import (
    Point,
    as_array,
    cpu_kernel,
    inlined,
    on_threads,
    single,
)
from torchtomo.traveltime.kernels.node_update import (
    CIRCLE,
    Ground,
    SweepInputs,
    ground_at,
    padded_strides,
    tau_from_neighbours,
)
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.stencil import Stencil
from torchtomo.traveltime.sweep_limits import TOLERANCE, UNREACHED

# Sources that are swept together: two vector registers' worth.
LANES = 16
# Some blocks need more sweeps than others, so a thread takes its work in several shares.
SHARES_A_THREAD = 4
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
) -> tuple[Any, Any]:
    """Lower one node's τ for every source. Returns whether any fell slightly, and any clearly.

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
    fell_slightly = fell_clearly = np.int32(0)
    # One loop does it all. The compiler would unroll a short second one, and not vectorise it.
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
        old = tau[here + n]
        tau[here + n] = np.minimum(old, root)
        fell_slightly = np.int32(fell_slightly | np.int32(root * _SLIGHT_FALL < old))
        fell_clearly = np.int32(fell_clearly | np.int32(root * _CLEAR_FALL < old))
    return fell_slightly, fell_clearly


@inlined
def _sweep_block(
    tau: np.ndarray,
    slowness: np.ndarray,
    root_weights: np.ndarray | None,
    spacings: np.ndarray,
    sources: np.ndarray,
    model: int,
    is_tilted: bool,
    rounds: int,
) -> bool:
    """Sweep in place, and return whether the sweeps settled within `rounds`.

    The arguments are the `SweepInputs`. In `tau` and in `sources`, which are flat, each number
    stands LANES times in a row, once for each source.
    """
    _, nz, ny, nx = slowness.shape
    spacing = (spacings[0], spacings[1], spacings[2])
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
                        model, (k, j, i), slowness, root_weights, spacing, has_diagonals
                    )
                    at = (np.float32(k), np.float32(j), np.float32(i))
                    first = node * LANES
                    # Two calls, so that one is compiled without the third step.
                    if third_stride:
                        strides = (layer * LANES, third_stride * LANES)
                        falls = _relax(tau, first, strides, at, ground, sources, spacing)
                    else:
                        falls = _relax(tau, first, (layer * LANES, 0), at, ground, sources, spacing)
                    fell_slightly, fell_clearly = falls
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


@inlined
def _copy(tau: np.ndarray, block: np.ndarray, padded: np.ndarray, into_lanes: bool) -> None:
    """Between a `block` of the fields in `tau` and their `padded` form, one way or the other."""
    _, nz, ny, nx = tau.shape
    layer, row = padded_strides(ny, nx)
    for k in range(nz):
        for j in range(ny):
            first = (k + 1) * layer + (j + 1) * row + 1
            for lane in range(LANES):
                field = block[lane]
                for i in range(nx):
                    place = np.uint64((first + i) * LANES + lane)
                    if into_lanes:
                        padded[place] = tau[field, k, j, i]
                    else:
                        tau[field, k, j, i] = padded[place]


@cpu_kernel
def _sweep_blocks(
    tau: np.ndarray,
    slowness: np.ndarray,
    root_weights: np.ndarray | None,
    spacings: np.ndarray,
    sources: np.ndarray,
    models: np.ndarray,
    is_tilted: bool,
    rounds: int,
    blocks: np.ndarray,
) -> bool:
    """Sweep the fields of `tau` that are in `blocks` : (blocks, LANES), and say if all settled."""
    _, nz, ny, nx = tau.shape
    layer, _ = padded_strides(ny, nx)
    padded = np.full((nz + 2) * layer * LANES, UNREACHED, tau.dtype)
    in_lanes = np.empty(sources.shape[1] * LANES, sources.dtype)
    have_settled = True
    for block in blocks:
        for part in range(sources.shape[1]):
            for lane in range(LANES):
                in_lanes[part * LANES + lane] = sources[block[lane], part]
        _copy(tau, block, padded, True)
        have_settled &= _sweep_block(
            padded, slowness, root_weights, spacings, in_lanes, models[block[0]], is_tilted, rounds
        )
        _copy(tau, block, padded, False)
    return have_settled


def _neighbouring_sources(cells: np.ndarray, fields: np.ndarray) -> list[np.ndarray]:
    """Blocks of one model's `fields` whose sources lie close together, and so need the same sweeps.

    A short block fills its spare lanes with its last field.
    """
    if len(fields) <= LANES:
        return [fields.take(np.arange(LANES), mode="clip")]
    widest_axis = cells[fields].std(0).argmax()
    in_order = fields[cells[fields, widest_axis].argsort(kind="stable")]
    middle = LANES * (math.ceil(len(fields) / LANES) // 2)
    halves = (in_order[:middle], in_order[middle:])
    return [block for half in halves for block in _neighbouring_sources(cells, half)]


def sweep(
    tau: Tensor,
    slowness: Tensor,
    grid: Grid,
    sources: Sources,
    stencil: Stencil,
    at_sources: Tensor | None,
    rounds: int,
) -> tuple[Tensor, bool]:
    """The same as the tensor sweeps, but in place: τ, and whether it settled."""
    inputs = SweepInputs.of(slowness, grid, sources, stencil, at_sources)
    cells = inputs.sources[:, :3].numpy()
    later_models_start = np.flatnonzero(np.diff(inputs.model.numpy())) + 1
    by_model = np.split(np.arange(len(tau)), later_models_start)
    blocks = np.stack([block for own in by_model for block in _neighbouring_sources(cells, own)])

    fields = tau.view(-1, *inputs.slowness.shape[1:]).numpy()
    shared: tuple[Any, ...] = (fields, *map(as_array, inputs), stencil.is_tilted, rounds)
    solve = partial(_sweep_blocks, *shared)
    shares = min(len(blocks), SHARES_A_THREAD * torch.get_num_threads())
    return tau, all(on_threads(solve, np.array_split(blocks, shares)))
