"""Ray paths, and the length of each ray that belongs to each node.

Positions are metres from the grid's first node.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.sparse import summed_entries
from torchtomo.traveltime.eikonal import open_air
from torchtomo.traveltime.ellipse import bearing, stretched
from torchtomo.traveltime.models import Sources
from torchtomo.traveltime.ray_matrices import Rays

STEP = 0.6  # of a cell
# Within this many steps of the source, it goes straight there.
ARRIVED = 1.5
# A ray that runs out of steps goes straight there too. From farther than this, its time is wrong.
STRANDED = 4.0
LONGEST_RAY = 2.5  # times the sum of the grid's sides
# Asking whether all rays have arrived stalls a GPU, so it is asked only this often.
CHECK_EVERY = 16


def _sample(fields: Tensor, unit: Tensor) -> Tensor:
    """`fields` : (batch, channels, *shape) at `unit` : (batch, n, ndim), x first and within ±1.

    The result is (batch, n, channels).
    """
    where = unit.view(len(unit), *[1] * (unit.shape[-1] - 1), *unit.shape[1:])
    values = functional.grid_sample(fields, where, padding_mode="border", align_corners=True)
    return values.flatten(2).transpose(1, 2)


class _Bounds:
    """Keeps points, given with x first, inside the grid and out of the air."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.lengths = like.new_tensor(grid.lengths[::-1])
        self.ground = None
        if grid.surface is not None:
            height = grid.surface.to(like.device) - grid.origin[0]
            self.ground = height.to(like.dtype).view(1, 1, -1, grid.shape[-1])

    def unit(self, points: Tensor) -> Tensor:
        """From -1 at the first node to 1 at the last."""
        return points * (2 / self.lengths) - 1

    def confine(self, points: Tensor) -> Tensor:
        points = points.clamp(min=0).minimum(self.lengths)
        if self.ground is not None:
            # In 2-D the second coordinate is z, which a surface of a single row ignores.
            places = self.unit(points).view(1, -1, points.shape[-1])[..., :2]
            points[..., -1].clamp_(max=_sample(self.ground, places).view(points.shape[:-1]))
        return points


def slope_weights(grid: Grid, like: Tensor) -> Tensor:
    """What the rise to each node and the rise from it add to its slope, 1/m: (ndim, 2, *shape).

    The axes come x first. The differences are central, but one-sided beside the air and at the
    edges.
    """
    solid = ~open_air(grid, like.device)
    weights = []
    for axis in reversed(range(grid.ndim)):
        count = grid.shape[axis]
        is_link = solid.narrow(axis, 0, count - 1) & solid.narrow(axis, 1, count - 1)
        link = functional.pad(is_link.to(like.dtype), (0, 0) * (grid.ndim - 1 - axis) + (1, 1))
        both = torch.stack([link.narrow(axis, 0, count), link.narrow(axis, 1, count)])
        weights.append(both / (both.sum(0).clamp(min=1) * grid.spacing[axis]))
    return torch.stack(weights)


def gradients(tau: Tensor, grid: Grid) -> Tensor:
    """τ and then its derivatives, x first: (sources, 1 + ndim, *shape)."""
    parts = [tau]
    for axis, (before, after) in zip(
        range(grid.ndim, 0, -1), slope_weights(grid, tau), strict=True
    ):
        rise_to = tau - tau.roll(1, axis)
        parts.append(before * rise_to + after * rise_to.roll(-1, axis))
    return torch.stack(parts, 1)


def most_steps(grid: Grid) -> int:
    """More than any first arrival needs."""
    return int(LONGEST_RAY * sum(grid.shape) / STEP)


def curved_paths(
    tau: Tensor,
    grid: Grid,
    sources: Sources,
    source: Tensor,
    receivers: Tensor,
    elongation: Tensor | None,
) -> Tensor:
    """Follow the time downhill from each receiver to its `source`: (rays, points, ndim).

    That is an index among the `sources`, and is sorted. A ray that has arrived repeats its last
    point. Under an `elongation` : (models, *shape, parts) a ray follows the group velocity, A⁻¹ ∇T,
    which is not straight downhill.
    """
    fields = gradients(tau, grid)
    bounds = _Bounds(grid, tau)
    # The rays are laid out as (sources, slots), so that each samples its own source's field.
    slot = torch.arange(len(source), device=source.device) - torch.searchsorted(source, source)
    goal = sources.position.flip(-1)[:, None]
    point = goal.repeat(1, int(slot.max()) + 1, 1)
    point[source, slot] = receivers.flip(-1)
    steps_per_metre = 1 / (STEP * tau.new_tensor(grid.spacing[::-1]))
    at_sources = None if elongation is None else sources.sample(elongation, grid)[:, None]
    ellipses = None if elongation is None else elongation.movedim(-1, 1)[sources.model]

    def step_from(point: Tensor) -> Tensor:
        unit = bounds.unit(point)
        values = _sample(fields, unit)
        away = outward = point - goal
        if at_sources is not None:
            outward = stretched(away.flip(-1), at_sources).flip(-1)
        # r ∇T = τ r ∇r + r² ∇τ
        r2 = (away * outward).sum(-1, keepdim=True)
        uphill = torch.addcmul(values[..., :1] * outward, r2, values[..., 1:])
        if ellipses is not None:
            uphill = stretched(uphill.flip(-1), -_sample(ellipses, unit)).flip(-1)
        return uphill / -(uphill * steps_per_metre).norm(dim=-1, keepdim=True).clamp_(min=TINY)

    path = [point]
    for count in range(1, most_steps(grid) + 1):
        has_arrived = ((point - goal) * steps_per_metre).norm(dim=-1, keepdim=True) < ARRIVED
        midpoint = point + step_from(point) / 2
        point = torch.where(has_arrived, goal, bounds.confine(point + step_from(midpoint)))
        path.append(point)
        if count % CHECK_EVERY == 0 and has_arrived.all():
            break
    return torch.stack([*path, goal.expand_as(point)], 2)[source, slot].flip(-1)


def last_legs(paths: Tensor, grid: Grid) -> Tensor:
    """Each path's last leg, in steps. It is long only if the ray ran out of steps on its way."""
    return ((paths[:, -1] - paths[:, -2]) / paths.new_tensor(grid.spacing)).norm(dim=-1) / STEP


def straight_paths(grid: Grid, sources: Tensor, receivers: Tensor) -> Tensor:
    """(rays, points, ndim). Where the straight line would cross a valley, it follows the ground."""
    cells = ((receivers - sources) / sources.new_tensor(grid.spacing)).norm(dim=-1, keepdim=True)
    steps = (cells / STEP).ceil().clamp(min=1)
    step = torch.arange(int(steps.max()) + 1, device=sources.device)
    fraction = (step / steps).clamp(max=1)[..., None]
    points = torch.lerp(receivers[:, None], sources[:, None], fraction.to(sources.dtype))
    confined = _Bounds(grid, sources).confine(points.flip(-1)).flip(-1)
    return torch.where((fraction > 0) & (fraction < 1), confined, points)


def path_lengths(paths: Tensor, grid: Grid, across: Tensor, *, with_bearings: bool) -> Rays:
    """The metres of each ray that belong to each node, and their direction if it is asked for.

    `across` : (rays,) is how far a ray also travels out of a 2-D grid's plane.
    """
    legs = paths.diff(dim=1)
    length = legs.norm(dim=-1)
    # A ray that runs straight out of the plane needs a little length in it, to be stretched.
    length[:, 0] += ROUNDING * min(grid.spacing) * (across != 0)
    total = length.sum(-1, keepdim=True)
    length = length * torch.hypot(total, across[:, None]) / total.clamp(min=TINY)
    ray, leg = length.nonzero(as_tuple=True)
    node, weight = grid.corners((paths[ray, leg] + paths[ray, leg + 1]) / 2)
    amounts = length[ray, leg, None]
    if with_bearings:
        amounts = torch.cat([amounts, amounts * bearing(legs[ray, leg])], -1)
    shares = weight[..., None] * amounts[:, None]
    return Rays.of(*summed_entries(ray[:, None], node, shares, (len(paths), grid.size)), grid.size)
