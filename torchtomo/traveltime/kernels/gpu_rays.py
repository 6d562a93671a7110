"""`curved_paths` as one launch of a GPU kernel, with a thread for each ray in each model.

A thread writes only its own ray's points, and reads only what no thread writes. So there are no
barriers.
"""

import math

import numpy as np
import torch
from numba import cuda
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.kernels.compiling import from_volume, volume_shape
from torchtomo.traveltime.kernels.gpu_launch import THREADS, gpu_kernel, launch
from torchtomo.traveltime.kernels.ray_steps import RayInputs, elongation_at, next_point, steps_apart
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.rays import ARRIVED, gradients, most_steps


@gpu_kernel
def ray_kernel(
    fields: np.ndarray,
    ground: np.ndarray,
    elongation: np.ndarray,
    spacings: np.ndarray,
    goals: np.ndarray,
    models: np.ndarray,
    field_of: np.ndarray,
    starts: np.ndarray,
    paths: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Put each ray's points before its goal into `paths`, and their number into `counts`.

    `fields` is (fields, nz, ny, nx, 4), and the `RayInputs` follow it.
    """
    ray = cuda.grid(1)
    if ray >= len(starts):
        return
    own = field_of[ray]
    field = fields[own]
    model = models[own]
    spacing = (spacings[0], spacings[1], spacings[2])
    at = (starts[ray, 0], starts[ray, 1], starts[ray, 2])
    goal = (goals[own, 0], goals[own, 1], goals[own, 2])
    at_goal = elongation_at(elongation, model, goal)
    # The last place is kept for the goal.
    for number in range(paths.shape[1] - 1):
        paths[ray, number, 0] = at[0]
        paths[ray, number, 1] = at[1]
        paths[ray, number, 2] = at[2]
        counts[ray] = number + 1
        if steps_apart(at, goal) < ARRIVED:
            break
        at = next_point(field, ground, elongation, model, spacing, at, goal, at_goal)


def _packed_fields(tau: Tensor, grid: Grid) -> Tensor:
    """τ and its slopes along x, y and z, with what a step reads of a node together in memory."""
    parts = list(gradients(tau, grid).unbind(1))
    if grid.ndim == 2:
        parts.insert(2, torch.zeros_like(tau))
    return torch.stack(parts, -1).reshape(-1, *volume_shape(grid), 4).contiguous()


def curved_paths(
    tau: Tensor,
    grid: Grid,
    sources: Sources,
    source: Tensor,
    receivers: Tensor,
    elongation: Tensor | None,
) -> Tensor:
    """The same as `rays.curved_paths`: (rays, points, ndim)."""
    if elongation is None:
        # A GPU kernel cannot be given None, so all fields share one isotropic ellipse.
        elongation = tau.new_zeros(1, *grid.shape, 1)
        sources = sources._replace(model=torch.zeros_like(sources.model))
    inputs = RayInputs.of(grid, sources, source, receivers, elongation)
    paths = inputs.goals[source].to(tau.dtype)[:, None].repeat(1, most_steps(grid) + 2, 1)
    counts = torch.zeros_like(source)
    blocks = math.ceil(len(source) / THREADS)
    fields = _packed_fields(tau, grid)
    launch(ray_kernel, blocks, fields, *inputs, paths, counts)
    return from_volume(paths[:, : int(counts.max()) + 1], inputs.spacing.to(tau.dtype), grid)
