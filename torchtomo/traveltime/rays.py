"""Ray paths, and the length of each ray that belongs to each node. Positions are metres from the grid's origin."""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.eikonal import open_air

# A ray advances this share of a cell at each step.
STEP = 0.6
# Within this many steps of the source, it goes straight there.
ARRIVED = 1.5
# A ray that runs out of steps goes straight there too. From farther than this, its time is wrong.
STRANDED = 4.0
# Asking whether all rays have arrived stalls a GPU, so it is asked only this often.
CHECK_EVERY = 16


def _sample(fields: Tensor, unit: Tensor) -> Tensor:
    """(batch, n, channels) of `fields` : (batch, channels, *shape) at `unit` : (batch, n, ndim), x first, in -1..1."""
    where = unit.view(len(unit), *[1] * (unit.shape[-1] - 1), *unit.shape[1:])
    return (
        functional.grid_sample(fields, where, padding_mode="border", align_corners=True)
        .flatten(2)
        .transpose(1, 2)
    )


class _Ground:
    """Keeps points, given last axis first, inside the grid and out of the air."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.lengths = like.new_tensor(grid.lengths[::-1])
        self.height = None
        if grid.surface is not None:
            height = (grid.surface.to(like.device) - grid.origin[0]).to(like.dtype)
            self.height = height.view(1, 1, -1, grid.shape[-1])

    def unit(self, points: Tensor) -> Tensor:
        return points * (2 / self.lengths) - 1

    def confine(self, points: Tensor) -> Tensor:
        points = points.clamp(min=0).minimum(self.lengths)
        if self.height is not None:
            # In 2-D the second coordinate is z, which a surface of a single row ignores.
            top = _sample(self.height, self.unit(points).view(1, -1, points.shape[-1])[..., :2])
            points[..., -1].clamp_(max=top.view(points.shape[:-1]))
        return points


def gradients(tau: Tensor, grid: Grid) -> Tensor:
    """τ and its derivatives, last axis first: (sources, 1 + ndim, *shape). No difference reaches into the air."""
    solid = ~open_air(grid, tau.device)
    parts = [tau]
    for axis in reversed(range(grid.ndim)):
        count = grid.shape[axis]
        link = (solid.narrow(axis, 0, count - 1) & solid.narrow(axis, 1, count - 1)).to(tau.dtype)
        pad = (0, 0) * (grid.ndim - 1 - axis) + (1, 1)
        step, link = functional.pad(tau.diff(dim=axis + 1) * link, pad), functional.pad(link, pad)
        links = (link.narrow(axis, 0, count) + link.narrow(axis, 1, count)).clamp(min=1)
        parts.append(
            (step.narrow(axis + 1, 0, count) + step.narrow(axis + 1, 1, count))
            / (links * grid.spacing[axis])
        )
    return torch.stack(parts, 1)


def most_steps(grid: Grid) -> int:
    """More than any first arrival needs."""
    return int(2.5 * sum(grid.shape) / STEP)


def curved_paths(
    tau: Tensor, grid: Grid, sources: Tensor, source: Tensor, receivers: Tensor
) -> Tensor:
    """Follow the time downhill from each receiver to `sources[source]`: (rays, points, ndim).

    `source` must be sorted. A ray that has arrived repeats its last point.
    """
    fields, ground = gradients(tau, grid), _Ground(grid, tau)
    slot = torch.arange(len(source), device=source.device) - torch.searchsorted(source, source)
    goal = sources.flip(-1)[:, None]
    point = goal.repeat(1, int(slot.max()) + 1, 1)
    point[source, slot] = receivers.flip(-1)
    per_step = 1 / (STEP * tau.new_tensor(grid.spacing[::-1]))

    def step_from(point: Tensor) -> Tensor:
        values, away = _sample(fields, ground.unit(point)), point - goal
        uphill = torch.addcmul(
            values[..., :1] * away, away.square().sum(-1, keepdim=True), values[..., 1:]
        )
        return uphill / -(uphill * per_step).norm(dim=-1, keepdim=True).clamp_(min=1e-30)

    path = [point]
    for count in range(1, most_steps(grid) + 1):
        arrived = ((point - goal) * per_step).norm(dim=-1, keepdim=True) < ARRIVED
        point = torch.where(
            arrived, goal, ground.confine(point + step_from(point + step_from(point) / 2))
        )
        path.append(point)
        if count % CHECK_EVERY == 0 and arrived.all():
            break
    return torch.stack([*path, goal.expand_as(point)], 2)[source, slot].flip(-1)


def last_legs(paths: Tensor, grid: Grid) -> Tensor:
    """Each curved path's last leg, in steps. It is long only if the ray ran out of steps on its way."""
    return ((paths[:, -1] - paths[:, -2]) / paths.new_tensor(grid.spacing)).norm(dim=-1) / STEP


def straight_paths(grid: Grid, sources: Tensor, receivers: Tensor) -> Tensor:
    """(rays, points, ndim). Where the straight line would cross a valley, it follows the ground."""
    cells = ((receivers - sources) / sources.new_tensor(grid.spacing)).norm(dim=-1, keepdim=True)
    steps = (cells / STEP).ceil().clamp(min=1)
    share = (torch.arange(int(steps.max()) + 1, device=sources.device) / steps).clamp(max=1)[
        ..., None
    ]
    points = torch.lerp(receivers[:, None], sources[:, None], share.to(sources.dtype))
    inner = _Ground(grid, sources).confine(points.flip(-1)).flip(-1)
    return torch.where((share > 0) & (share < 1), inner, points)


def path_lengths(paths: Tensor, grid: Grid, across: Tensor) -> SparseMatrix:
    """The (rays, nodes) matrix of metres, so that times are its product with the slowness.

    `across` : (rays,) is how far a ray also travels out of a 2-D grid's plane.
    """
    length = paths.diff(dim=1).norm(dim=-1)
    length[:, 0] += 1e-6 * min(grid.spacing) * (across != 0)
    total = length.sum(-1, keepdim=True)
    length = length * torch.hypot(total, across[:, None]) / total.clamp(min=1e-30)
    ray, segment = length.nonzero(as_tuple=True)
    node, weight = grid.corners((paths[ray, segment] + paths[ray, segment + 1]) / 2)
    return SparseMatrix.summing(
        ray[:, None], node, weight * length[ray, segment, None], (len(paths), grid.size)
    )
