"""Layers and their rays, drawn on a section's grid."""

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.strata.legs import Rays, sag
from torchtomo.strata.model import Strata
from torchtomo.traveltime.backends import has_cpu_kernels
from torchtomo.traveltime.rays import STEP


def local_axes(grid: Grid, like: Tensor) -> list[Tensor]:
    """z and x of the rows and the columns, in metres from the first node."""
    return [(axis - axis[0]).to(like) for axis in grid.axes(like.device)]


def in_cells(strata: Strata, grid: Grid) -> tuple[Tensor, Tensor]:
    """Each layer's share of each node's cell, and its velocity there: (..., layers, nz, nx)."""
    z, *_, x = local_axes(grid, strata.x)
    # In a volume, the layers' nodes are its columns already.
    columns = strata if grid.ndim == 3 else strata.at(x)
    depth = columns.tops[..., None, :] - z[:, None]
    below_top = (depth / grid.spacing[0] + 1 / 2).clamp(0, 1)
    # The first layer also fills the air.
    below_top[..., 0, :, :] = 1
    share = -below_top.diff(dim=-3, append=torch.zeros_like(below_top[..., :1, :, :]))

    thickness = torch.nn.functional.pad(columns.thickness, (0, 0, 0, 1), value=torch.inf)
    depth = depth.clamp(min=0).minimum(thickness[..., None, :])
    velocity = (1 + columns.gradient[..., None, None] * depth) / columns.slowness[..., None, :]
    return share, velocity


def mean_slowness(strata: Strata, grid: Grid) -> Tensor:
    """s/m in each node's cell, so that an upright ray takes as long as in the layers."""
    share, velocity = in_cells(strata, grid)
    return (share / velocity).sum(-3)


def _points_on(rays: Rays, strata: Strata, leg: Tensor, fraction: Tensor) -> Tensor:
    """(points, 2) of z and x, at this `fraction` of the way along each `leg`."""
    run = (rays.end.x - rays.start.x)[leg]
    x = rays.start.x[leg] + fraction * run
    chord = torch.lerp(rays.start.z[leg], rays.end.z[leg], fraction)
    layer = rays.layer[leg]
    z = chord - sag(run, fraction, strata.gradient[layer])
    # A leg stays within its layer, and the last layer ends at the grid's bottom.
    tops = torch.nn.functional.pad(interpolate(x, strata.x, strata.tops), (0, 0, 0, 1))
    top, base = tops.gather(0, torch.stack([layer, layer + 1]))
    return torch.stack([z.maximum(base).minimum(top), x], -1)


def leg_paths(rays: Rays, strata: Strata, points: int) -> Tensor:
    """(legs, points, 2) of z and x, for drawing."""
    leg = torch.arange(len(rays.ray), device=rays.ray.device).repeat_interleave(points)
    fraction = (
        torch.linspace(0, 1, points, device=strata.x.device).to(strata.x).repeat(len(rays.ray))
    )
    return _points_on(rays, strata, leg, fraction).view(-1, points, 2)


def ray_lengths(rays: Rays, strata: Strata, grid: Grid) -> SparseMatrix:
    """The (rays, nodes) matrix of metres."""
    run = rays.end.x - rays.start.x
    rise = rays.end.z - rays.start.z
    height, width = grid.spacing
    steps = ((run / width).hypot(rise / height) / STEP).ceil().clamp(min=1).long()
    length = run.hypot(rise) + rays.extra_length
    if has_cpu_kernels(run.device):
        from torchtomo.strata.kernels.lengths import lengths

        return lengths(rays, strata, grid, steps, length)
    leg = torch.repeat_interleave(steps)
    step = torch.arange(len(leg), device=leg.device) - (steps.cumsum(0) - steps)[leg]
    node, weight = grid.corners(_points_on(rays, strata, leg, (step.to(run) + 1 / 2) / steps[leg]))
    metres = weight * (length / steps)[leg, None]
    return SparseMatrix.summing(rays.ray[leg, None], node, metres, (rays.count, grid.size))
