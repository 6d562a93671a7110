"""The starting model, which is also the reference that the prior returns to."""

from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.inversion.options import InvertOptions
from torchtomo.numerics.arrays import as_floats
from torchtomo.tomogram.types import Tomogram


def _at_the_nodes(velocity: Tensor, grid: Grid) -> Tensor:
    if velocity.ndim and tuple(velocity.shape) != grid.shape:
        raise InputError(
            f"`start` has the shape {tuple(velocity.shape)}, but the grid has {grid.shape} nodes; "
            "give the `grid` that it is on"
        )
    velocity = grid.extended(velocity.expand(grid.shape))
    if not (velocity.isfinite() & (velocity > 0)).all():
        raise InputError("`start` must be finite and above zero at every node below the ground")
    return velocity


def starting_slowness(
    grid: Grid, options: InvertOptions, with_depth: Callable[[Tensor], Tensor] | None, speed: Tensor
) -> Tensor:
    """s/m on the grid, as float32.

    Unless the user gives a start, it is the velocity `with_depth` if there is ground to measure
    that from, and otherwise the picks' median apparent `speed`.
    """
    device = speed.device
    start = with_depth if options.start is None else options.start
    if start is None:
        velocity = speed
    elif isinstance(start, Tomogram):
        nodes = start.grid.local(grid.map_points(device))
        velocity = 1 / start.grid.sample(start.slowness.to(device), nodes).view(grid.shape)
    elif callable(start):
        depth = grid.depth(device).clamp(min=0)
        velocity = as_floats(start(torch.zeros_like(depth) if grid.is_map else depth), "start")
    elif isinstance(start, Real):
        velocity = torch.full_like(speed, float(start))
    else:
        velocity = as_floats(start, "start").detach()  # type: ignore[arg-type]
    return 1 / _at_the_nodes(velocity.to(device), grid).float()
