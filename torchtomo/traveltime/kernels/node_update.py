"""One node's new τ for one source, which is all the physics of a sweep.

`eikonal` defines τ, θ and a. A node has neighbours along z, along x, and along a third step: y in a
volume, or a diagonal under a tilted ellipse. For a CPU, Numba compiles isotropic ground by itself,
with none of the anisotropy's work.

A field of τ is flat, and padded by a node at both ends of each axis that has several.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.ellipse import metric
from torchtomo.traveltime.kernels.compiling import Point, as_volume, inlined, single, volume_shape
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.stencil import Stencil
from torchtomo.traveltime.sweep_limits import HAIR, LEAST_UNKNOWN, UNREACHED

# A node's slowness; √w along z, the third step and x; that step in metres; and whether the ground
# is anisotropic.
Ground = tuple[float, Point, Point, bool]
Neighbours = tuple[float, float]  # τ one step before a node, and one step after it

_ZERO = single(0)
_TINY = single(1e-6)
_ONE = single(1)
_TWO = single(2)
_LEAST_UNKNOWN = single(LEAST_UNKNOWN)
_SOURCE_ROW = single(1 / 2 + HAIR)
# A little inside the seeds' own limit, so that no rounding can hold a node that has no seed.
_SOURCE_CELL = single(1 - 2 * HAIR)
_GIVEN = single(UNREACHED**2)  # the squared slowness that keeps the source's own cell as it is
# The zz, xx and zx of the ellipse at a source in isotropic ground.
CIRCLE = (_ONE, _ONE, _ZERO)


@inlined
def _upwind(
    neighbours: Neighbours, rise: float, span: float, root_weight: float, r: float, per_r: float
) -> tuple[float, float, float]:
    """Along one step: the upwind θ, its a², and the part of |∇r|² that needs no neighbour.

    `rise` is r ∂r over the step, and `span` is the step's squared length.
    """
    before, after = neighbours
    is_in_source_row = abs(rise) <= _SOURCE_ROW * span
    slope = root_weight * rise * per_r
    reach = root_weight * r
    known = slope * slope if is_in_source_row else _ZERO
    slope = _ZERO if is_in_source_row else slope
    a_before = max(reach + slope, _TINY)
    a_after = max(reach - slope, _TINY)
    is_from_before = before * a_after <= after * a_before
    a = a_before if is_from_before else a_after
    return (before if is_from_before else after) * reach / a, a * a, known


@inlined
def _excess(theta: float, other_theta: float, other_weight: float) -> float:
    """What another axis adds to the equation's left side at τ = `theta`."""
    gap = max(theta - other_theta, _ZERO)
    return other_weight * gap * gap


@inlined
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
    return lowest + (first + math.sqrt(discriminant)) / total


@inlined
def padded_strides(ny: int, nx: int) -> tuple[int, int]:
    """Of z and of y in a padded field. In 2-D the second is zero."""
    if ny == 1:
        return nx + 2, 0
    return (ny + 2) * (nx + 2), nx + 2


@inlined
def ground_at(
    model: int,
    node: tuple[int, int, int],
    slowness: np.ndarray,
    root_weights: np.ndarray | None,
    spacing: Point,
    is_tilted: bool,
) -> tuple[Ground, int]:
    """What all sources share at a node, and its third step's stride, or zero if it has none."""
    k, j, i = node
    _, _, ny, nx = slowness.shape
    z_stride, third_stride = padded_strides(ny, nx)
    root_weight = (_ONE / spacing[0], _ONE / spacing[1], _ONE / spacing[2])
    third = (_ZERO, spacing[1], _ZERO)
    if root_weights is not None:
        along_z = root_weights[model, k, j, i, 0]
        signed = root_weights[model, k, j, i, 1]
        along_x = root_weights[model, k, j, i, 2]
        root_weight = (along_z, abs(signed), along_x)
        if is_tilted:
            third = (spacing[0], _ZERO, spacing[2] if signed > 0 else -spacing[2])
            third_stride = z_stride + (1 if signed > 0 else -1)
    return (slowness[model, k, j, i], root_weight, third, root_weights is not None), third_stride


@inlined
def tau_from_neighbours(
    neighbours: tuple[Neighbours, Neighbours, Neighbours],
    has_third: bool,
    cells: Point,
    ellipse: Point,
    ground: Ground,
    spacing: Point,
) -> float:
    """The τ that a node's `neighbours` along z, the third step and x allow it.

    The node lies at the offset `cells` from the source, whose `ellipse` is its zz, xx and zx.
    """
    slowness, root_weight, third, is_anisotropic = ground
    zz, xx, zx = ellipse
    dz = cells[0] * spacing[0]
    dy = cells[1] * spacing[1]
    dx = cells[2] * spacing[2]
    # r ∇r
    out_z = zz * dz + zx * dx
    out_y = xx * dy
    out_x = zx * dz + xx * dx
    r2 = max(dz * out_z + dy * out_y + dx * out_x, _TINY * spacing[0] * spacing[0])
    per_r = _ONE / math.sqrt(r2)
    r = r2 * per_r

    rise = spacing[0] * out_z
    span = spacing[0] * spacing[0] * zz
    theta_z, weight_z, known_z = _upwind(neighbours[0], rise, span, root_weight[0], r, per_r)
    rise = spacing[2] * out_x
    span = spacing[2] * spacing[2] * xx
    theta_x, weight_x, known_x = _upwind(neighbours[2], rise, span, root_weight[2], r, per_r)
    theta_third = theta_x
    weight_third = known_third = _ZERO
    if has_third:
        z, y, x = third
        rise = z * out_z + y * out_y + x * out_x
        span = zz * z * z + xx * (y * y + x * x) + _TWO * zx * z * x
        theta_third, weight_third, known_third = _upwind(
            neighbours[1], rise, span, root_weight[1], r, per_r
        )
    is_given = max(abs(cells[0]), abs(cells[1]), abs(cells[2])) < _SOURCE_CELL
    unknown_part = _ONE - known_z - known_third - known_x
    if is_anisotropic:
        unknown_part = max(unknown_part, _LEAST_UNKNOWN)
    slowness2 = _GIVEN if is_given else slowness * slowness * unknown_part
    theta = (theta_z, theta_third, theta_x)
    return _root(theta, (weight_z, weight_third, weight_x), slowness2)


def _root_weights(stencil: Stencil) -> Tensor:
    roots = stencil.weights.sqrt()
    if len(stencil.steps[0]) == 3:
        return roots.movedim(0, -1).contiguous()
    along_z, along_x, *diagonals = roots.unsqueeze(-2)
    third = torch.zeros_like(along_z)
    if diagonals:
        rising, falling = diagonals
        third = torch.where(rising >= falling, rising, -falling)
    return torch.stack([along_z, third, along_x], -1)


class SweepInputs(NamedTuple):
    """What a kernel reads beside τ, on a volume."""

    slowness: Tensor  # (models, nz, ny, nx)
    # (models, nz, ny, nx, 3): √w along z, the third step and x. A falling diagonal's is negative.
    # Isotropic ground has none.
    root_weights: Tensor | None
    spacing: Tensor
    sources: Tensor  # (fields, 3 or 6): z, y and x in cells, and then any ellipse's zz, xx and zx
    model: Tensor  # (fields,)

    @classmethod
    def of(
        cls,
        slowness: Tensor,
        grid: Grid,
        sources: Sources,
        stencil: Stencil,
        at_sources: Tensor | None,
    ) -> "SweepInputs":
        """`at_sources` is the elongation at each source, in anisotropic ground."""
        slowness = slowness.reshape(-1, *volume_shape(grid)).contiguous()
        cells, spacing = as_volume(sources.position, grid)
        model = sources.model.contiguous()
        if at_sources is None:
            return cls(slowness, None, spacing, cells.contiguous(), model)
        with_ellipses = torch.cat([cells, torch.stack(metric(at_sources), -1)], -1)
        return cls(slowness, _root_weights(stencil), spacing, with_ellipses, model)
