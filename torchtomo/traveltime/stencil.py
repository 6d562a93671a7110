"""The neighbours that a node's time is found from, and the order in which nodes are visited.

In elliptical ground the eikonal equation is  ∇T · A⁻¹ ∇T = s².  It is split into a sum of squared
differences along a few steps e of the grid,

    Σ w (e·∇T)² = s²,   where  Σ w e eᵀ = A⁻¹  and no weight is negative.

The axes are enough for that unless the ellipse is tilted, which takes one diagonal as well. Each
term can then be made upwind by itself, just as in isotropic ground.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import warn
from torchtomo.traveltime.ellipse import metric

# An elongation with less tilt than this has only what rounding gave it.
LEAST_TILT = 1e-6
# Every step keeps this share of the weight of a cell's side, so that no root divides by zero.
LEAST_WEIGHT = 1e-6
DIAGONALS = [(1, 1), (1, -1)]


class Stencil(NamedTuple):
    """The grid's axes come first, and then any diagonals."""

    steps: list[tuple[int, ...]]  # in cells
    # 1/m²: (steps, models, *grid.shape). In isotropic ground, all axes but the first have size one.
    weights: Tensor

    @property
    def is_tilted(self) -> bool:
        return len(self.steps) > len(self.steps[0])


def has_tilt(elongation: Tensor | None) -> bool:
    """Whether the ellipse is oblique to the grid at any node."""
    return elongation is not None and bool((elongation[..., 1:].abs() >= LEAST_TILT).any())


def stencil_for(grid: Grid, elongation: Tensor | None, like: Tensor) -> Stencil:
    """For an `elongation` : (models, *grid.shape, 1 or 2), or for isotropic ground."""
    axes = [tuple(int(axis == other) for other in range(grid.ndim)) for axis in range(grid.ndim)]
    per_area = like.new_tensor(grid.spacing).view(-1, 1, *[1] * grid.ndim) ** -2
    if elongation is None:
        return Stencil(axes, per_area)
    first, other, between = metric(-elongation)
    weights = torch.stack([first] + [other] * (grid.ndim - 1)) * per_area
    if not has_tilt(elongation):
        return Stencil(axes, weights)

    diagonal = between / math.prod(grid.spacing)
    weights = torch.cat([weights - diagonal.abs(), torch.stack([diagonal, -diagonal])])
    if (weights[: len(axes)] < 0).any():
        warn(
            "the anisotropy is too strong for cells of this shape, so some times are too long; "
            "square cells allow a ratio of up to 2.4"
        )
    return Stencil(axes + DIAGONALS, weights.clamp(min=LEAST_WEIGHT / max(grid.spacing) ** 2))


class Planes(NamedTuple):
    """One sweep direction's oblique planes.

    No node of a plane is the neighbour of another, so a whole plane is updated in one step.
    """

    nodes: Tensor  # plane after plane, as flat indices into the padded grid
    sizes: list[int]


@lru_cache(maxsize=4)
def sweep_planes(
    shape: tuple[int, ...], device: torch.device, *, is_tilted: bool = False
) -> list[Planes]:
    """For each sweep direction.

    Where diagonals are neighbours too, there is a direction between each diagonal and each axis.
    """
    index = torch.meshgrid(*(torch.arange(count, device=device) for count in shape), indexing="ij")
    padded_shape = [count + 2 for count in shape]
    padded = torch.arange(math.prod(padded_shape), device=device).view(padded_shape)
    inner = padded[(slice(1, -1),) * len(shape)].flatten()
    normals: list[tuple[int, ...]] = list(product((1, -1), repeat=len(shape)))
    if is_tilted:
        normals = [(a * z, b * x) for a, b in ((2, 1), (1, 2)) for z, x in normals]
    sweeps = []
    for normal in normals:
        plane = torch.stack([part * axis for part, axis in zip(normal, index, strict=True)]).sum(0)
        plane, order = plane.flatten().sort(stable=True)
        sizes = plane.unique_consecutive(return_counts=True)[1]
        sweeps.append(Planes(inner[order], sizes.tolist()))
    return sweeps
