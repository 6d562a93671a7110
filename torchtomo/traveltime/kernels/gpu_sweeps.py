"""The sweeps of `eikonal` as one launch of a GPU kernel, for a whole batch of models.

Each field has a block of threads, which share out the nodes of each oblique plane. A block writes
only its own field and reads no other, so blocks need not wait for each other.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
import torch
from numba import cuda
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.traveltime.kernels.compiling import inlined, single
from torchtomo.traveltime.kernels.gpu_launch import gpu_kernel, launch
from torchtomo.traveltime.kernels.node_update import (
    SweepInputs,
    ground_at,
    padded_strides,
    tau_from_neighbours,
)
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.stencil import Stencil, sweep_planes
from torchtomo.traveltime.sweep_limits import TOLERANCE, UNREACHED

_CLEAR_FALL = single(1 + TOLERANCE)


@inlined
def _relax(
    tau: np.ndarray,
    node: int,
    slowness: np.ndarray,
    root_weights: np.ndarray,
    spacings: np.ndarray,
    source: np.ndarray,
    model: int,
    is_tilted: bool,
) -> bool:
    """Lower one source's τ at one padded `node`, and return whether it fell clearly."""
    _, _, ny, nx = slowness.shape
    layer, row = padded_strides(ny, nx)
    k = node // layer - 1
    j = node % layer // row - 1 if row else 0
    i = node % (nx + 2) - 1
    spacing = (spacings[0], spacings[1], spacings[2])
    ground, third = ground_at(model, (k, j, i), slowness, root_weights, spacing, is_tilted)
    neighbours = (
        (tau[node - layer], tau[node + layer]),
        (tau[node - third], tau[node + third]),
        (tau[node - 1], tau[node + 1]),
    )
    cells = (np.float32(k) - source[0], np.float32(j) - source[1], np.float32(i) - source[2])
    ellipse = (source[3], source[4], source[5])
    before = tau[node]
    root = tau_from_neighbours(neighbours, third != 0, cells, ellipse, ground, spacing)
    tau[node] = min(before, root)
    return root * _CLEAR_FALL < before


@gpu_kernel
def sweep_kernel(
    tau: np.ndarray,
    slowness: np.ndarray,
    root_weights: np.ndarray,
    spacing: np.ndarray,
    sources: np.ndarray,
    models: np.ndarray,
    nodes: np.ndarray,
    edges: np.ndarray,
    is_tilted: bool,
    rounds: int,
    settled: np.ndarray,
) -> None:
    """Sweep `tau` : (fields, padded nodes) in place, and mark each field that has `settled`.

    The `SweepInputs` follow it, and then the `_plane_tables`.
    """
    own = cuda.blockIdx.x
    source = sources[own]
    model = models[own]
    directions = len(nodes)
    unchanged_sweeps = 0
    for sweep in range(rounds * directions):
        direction = sweep % directions
        has_fallen = False
        for plane in range(edges.shape[1] - 1):
            first = edges[direction, plane] + cuda.threadIdx.x
            for place in range(first, edges[direction, plane + 1], cuda.blockDim.x):
                node = nodes[direction, place]
                has_fallen |= _relax(
                    tau[own], node, slowness, root_weights, spacing, source, model, is_tilted
                )
            # Within a plane, each node is written by one thread and read by no other, since its
            # neighbours all lie in other planes. This barrier shows those writes to the next
            # plane, and keeps that plane's writes back until this one has done its reading. Every
            # thread gets here equally often: only the loop just above depends on the thread.
            cuda.syncthreads()
        # This barrier gives all threads one answer, so they leave together, and none is left
        # waiting at the barrier above.
        has_any_fallen = cuda.syncthreads_or(np.int32(has_fallen))
        unchanged_sweeps = 0 if has_any_fallen else unchanged_sweeps + 1
        if unchanged_sweeps == directions - 1:
            if cuda.threadIdx.x == 0:
                settled[own] = 1
            return


@lru_cache(maxsize=4)
def _plane_tables(shape: tuple[int, ...], device: torch.device, is_tilted: bool) -> list[Tensor]:
    """Each direction's nodes in order, and the edges between its planes among them.

    A direction with fewer planes than another ends in empty ones.
    """
    directions = sweep_planes(shape, device, is_tilted=is_tilted)
    most = max(len(sizes) for _, sizes in directions)
    edges = [[0, *accumulate(sizes + [0] * (most - len(sizes)))] for _, sizes in directions]
    nodes = torch.stack([nodes.int() for nodes, _ in directions])
    return [nodes, nodes.new_tensor(edges)]


def sweep(
    tau: Tensor,
    slowness: Tensor,
    grid: Grid,
    sources: Sources,
    stencil: Stencil,
    at_sources: Tensor | None,
    rounds: int,
) -> tuple[Tensor, bool]:
    """The same as the tensor sweeps: τ, and whether it settled."""
    if at_sources is None:
        # A GPU kernel cannot be given None, so isotropic ground gets circles for its ellipses.
        at_sources = torch.zeros_like(sources.position[:, :1])
        stencil = stencil._replace(weights=stencil.weights.expand(-1, *slowness.shape))
    padded = functional.pad(tau, (1, 1) * grid.ndim, value=UNREACHED).contiguous()
    settled = tau.new_zeros(len(tau), dtype=torch.int32)
    launch(
        sweep_kernel,
        len(tau),
        padded.flatten(1),
        *SweepInputs.of(slowness, grid, sources, stencil, at_sources),
        *_plane_tables(grid.shape, tau.device, stencil.is_tilted),
        stencil.is_tilted,
        rounds,
        settled,
    )
    inner = (slice(None),) + (slice(1, -1),) * grid.ndim
    return padded[inner], bool(settled.all())
