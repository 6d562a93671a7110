"""`on_grid.ray_lengths` as one compiled CPU loop, which keeps no points."""

import math

import numpy as np
import torch

from torchtomo.data.grid import Grid
from torchtomo.numerics.sparse import SparseMatrix, row_starts
from torchtomo.strata.legs import Rays
from torchtomo.strata.model import Strata
from torchtomo.traveltime.kernels.compiling import cpu_kernel, inlined
from torchtomo.traveltime.kernels.cpu_rays import deposit


@inlined
def _within_layer(
    nodes: np.ndarray, tops: np.ndarray, layer: int, node: int, x: float, z: float
) -> tuple[int, float]:
    """The node before `x`, looked for from the last `node`; and `z`, held within the `layer`."""
    while node > 0 and nodes[node] > x:
        node -= 1
    while node < len(nodes) - 2 and nodes[node + 1] < x:
        node += 1
    past = min(max((x - nodes[node]) / (nodes[node + 1] - nodes[node]), 0), 1)
    top = (1 - past) * tops[layer, node] + past * tops[layer, node + 1]
    base = (1 - past) * tops[layer + 1, node] + past * tops[layer + 1, node + 1]
    return node, min(max(z, base), top)


@cpu_kernel
def _lengths(
    nodes: np.ndarray,
    tops: np.ndarray,
    gradient: np.ndarray,
    shape: tuple[int, int],
    spacing: tuple[float, float],
    legs: np.ndarray,
    ends: np.ndarray,
    rays: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's count of entries, and their columns and metres.

    `tops` end with the grid's bottom. `legs` are in order of their rays, and hold each one's ray,
    layer, first node and steps. `ends` hold its start's x and z, its run, its rise and its length.
    """
    volume = (shape[0], 1, shape[1])
    sums = np.zeros(shape[0] * shape[1])
    touched = np.empty(len(sums), np.int32)
    counts = np.zeros(rays, np.int64)
    # A step touches four nodes at most. Pages that are never written take no memory.
    columns = np.empty(4 * legs[:, 3].sum(), np.int32)
    metres = np.empty(len(columns), np.float32)
    filled = count = 0
    for leg in range(len(legs)):
        ray, layer, node, steps = legs[leg]
        start_x, start_z, run, rise, length = ends[leg]
        for step in range(steps):
            fraction = (step + 1 / 2) / steps
            bow = run**2 * fraction * (1 - fraction)
            sag = gradient[layer] * bow / (1 + math.sqrt(1 + gradient[layer] ** 2 * bow))
            x = start_x + fraction * run
            node, z = _within_layer(nodes, tops, layer, node, x, start_z + fraction * rise - sag)
            at = (z / spacing[0], 0.0, x / spacing[1])
            count = deposit((length / steps, 0.0, 0.0), at, volume, sums, 1, touched, count)
        if leg == len(legs) - 1 or legs[leg + 1, 0] != ray:
            for column in touched[:count]:
                columns[filled] = column
                metres[filled] = sums[column]
                sums[column] = 0
                filled += 1
            counts[ray] = count
            count = 0
    return counts, columns[:filled].copy(), metres[:filled].copy()


def lengths(
    rays: Rays, strata: Strata, grid: Grid, steps: torch.Tensor, length: torch.Tensor
) -> SparseMatrix:
    """Each leg has its `length` in metres, and is drawn in so many `steps`."""
    start, end = rays.start, rays.end
    order = rays.ray.argsort(stable=True)
    first_node = start.node.clamp(max=len(strata.x) - 2)
    legs = torch.stack([rays.ray, rays.layer, first_node, steps], -1)[order]
    ends = torch.stack([start.x, start.z, end.x - start.x, end.z - start.z, length], -1)[order]
    tops = torch.nn.functional.pad(strata.tops, (0, 0, 0, 1))
    x, tops, gradient, ends = (
        each.detach().double().contiguous() for each in (strata.x, tops, strata.gradient, ends)
    )
    rows, columns = grid.shape
    height, width = grid.spacing
    model = (x.numpy(), tops.numpy(), gradient.numpy())
    found = _lengths(
        *model, (rows, columns), (height, width), legs.numpy(), ends.numpy(), rays.count
    )
    counts, nodes, metres = map(torch.from_numpy, found)
    return SparseMatrix(row_starts(counts), nodes, metres.to(length), (rays.count, grid.size))
