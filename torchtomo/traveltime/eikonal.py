"""The source-factored eikonal equation, solved by fast sweeping for a batch of fields at once.

The time is T = r τ, with r the distance from the source. T has a cusp at the source, but τ, the
mean slowness, is smooth there. So first-order upwind differences of τ stay accurate. Along each
step of the `stencil`, whose weight w is 1 / h² in isotropic ground,

    ±√w ∂T = a (τ - θ),   a = √w (r ± ∂r),   θ = τ(neighbour) √w r / a,

and a node's τ solves  Σ a² max(τ - θ, 0)² = s²  with the neighbour of lower θ along each step.

In anisotropic ground r is measured with the ellipse at the source, which keeps τ smooth.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.errors import warn
from torchtomo.traveltime.ellipse import stretched
from torchtomo.traveltime.models import Models, Sources
from torchtomo.traveltime.stencil import Stencil, has_tilt, stencil_for, sweep_planes
from torchtomo.traveltime.sweep_limits import HAIR, LEAST_UNKNOWN, MAX_ROUNDS, TOLERANCE, UNREACHED

# Air is given this many times the ground's greatest slowness, so that no first arrival crosses it.
AIR_SLOWDOWN = 20.0
# A node on the source itself is taken to be this share of a cell from it.
LEAST_DISTANCE = 1e-3
# In cells. Under a tilted ellipse, a ray along the grid's edge has upwind neighbours beyond it.
TILTED_MARGIN = 6

# What does the work: torch's own operations, or the compiled kernels for a CPU or for a GPU.
Kernels = Literal["tensor", "cpu", "gpu"]


# The next three functions run for every plane of every sweep. They work in place, and compare with
# operations that give floats, since those are vectorised and the ones that give booleans are not.


def _root(theta: Tensor, a: Tensor) -> Tensor:
    """The τ for which Σ a² max(τ - θ, 0)² = 1, summed over the first dimension."""
    lowest = theta.amin(0)
    theta = theta - lowest
    # An axis takes part if the others alone would not already satisfy the equation at its θ.
    excess = (theta[:, None] - theta).clamp_(min=0).mul_(a)
    weight = (a * a).mul_(excess.mul_(excess).sum(1).lt_(1))
    moment = weight * theta
    # What remains is the quadratic  total τ² - 2 first τ + second = 1.
    total = weight.sum(0)
    first = moment.sum(0)
    second = moment.mul_(theta).sum(0)
    discriminant = first.square().addcmul_(total, 1 - second).clamp_(min=0)
    return lowest.addcdiv_(discriminant.sqrt_().add_(first), total)


def _root_in_a_plane(theta: Tensor, a: Tensor) -> Tensor:
    """`_root` for two axes, in a third of the work."""
    # An axis drops out of the equation when its θ is cut to what the other alone would give.
    from_one_axis = torch.minimum(*a.reciprocal().add_(theta))
    theta_z, theta_x = torch.minimum(theta, from_one_axis)
    weight_z, weight_x = a * a
    gap = theta_x - theta_z
    total = weight_z + weight_x
    moment = weight_x * gap
    discriminant = total.addcmul(moment, gap.mul_(weight_z), value=-1).clamp_(min=0)
    return theta_z.addcdiv(discriminant.sqrt_().add_(moment), total)


def _update_plane(table: Tensor, plane: Tensor, offsets: Tensor) -> None:
    """Lower τ at the nodes `plane`. `table` and `offsets` are those of `node_table`."""
    count = len(offsets) // 4
    rows = table.index_select(0, (plane + offsets).flatten()).view(len(offsets), len(plane), -1)
    own, before, after, a_before, a_after = rows.split([1, count, count, count, count])
    # The lower θ has the higher a / τ, and a side whose a is negative can never win.
    from_before = a_before / before
    from_after = a_after / after
    theta = (a_before + a_after).div_(torch.maximum(from_before, from_after)).mul_(0.5)
    a = torch.lerp(a_after, a_before, from_before.ge_(from_after))
    tau = _root_in_a_plane(theta, a) if count == 2 else _root(theta, a)
    table.index_copy_(0, plane, torch.minimum(own[0], tau))


def sweep_once(table: Tensor, planes: Sequence[Tensor], offsets: Tensor) -> None:
    """In one direction, in place."""
    for plane in planes:
        _update_plane(table, plane, offsets)


def _cells_from_sources(grid: Grid, sources: Tensor) -> list[Tensor]:
    """Along each axis, the padded nodes' distances from each source in cells. They broadcast."""
    distances = []
    for axis, (count, spacing) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        node = torch.arange(-1, count + 1, device=sources.device)
        later_axes = [1] * (grid.ndim - 1 - axis)
        cells = node[:, None] - sources[:, axis] / spacing
        distances.append(cells.view(count + 2, *later_axes, -1))
    return distances


def _dot(step: list[float], vector: list[Tensor]) -> Tensor:
    """Of a step in metres with a vector whose parts broadcast."""
    parts = [along * part for along, part in zip(step, vector, strict=True) if along]
    return reduce(torch.add, parts)


def node_table(
    tau: Tensor,
    slowness: Tensor,
    grid: Grid,
    sources: Sources,
    stencil: Stencil,
    at_sources: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """All that a sweep reads, as one table, so that a plane can fetch it in one operation.

    The table is (rows, fields). It holds τ at every padded node, and then a / s on each side along
    each step. The offsets that come with it lead from a node's row to its own τ, its neighbours',
    and its a / s. `at_sources` is the elongation at each source, in anisotropic ground.
    """
    padding = (1, 1) * grid.ndim
    padded = functional.pad(tau, padding, value=UNREACHED)
    count = len(stencil.steps)
    table = tau.new_empty(1 + 2 * count, *padded.shape[1:], len(tau))
    table[0] = padded.movedim(0, -1)

    cells = _cells_from_sources(grid, sources.position)
    away = [along * h for along, h in zip(cells, grid.spacing, strict=True)]
    steps = tau.new_tensor(stencil.steps) * tau.new_tensor(grid.spacing)
    outward = away  # r ∇r
    spans = steps.square().sum(-1)  # each step's squared length, as r measures it
    weights = stencil.weights
    if at_sources is not None:
        vectors = torch.stack(torch.broadcast_tensors(*away), -1)
        outward = list(stretched(vectors, at_sources).unbind(-1))
        spans = (steps[:, None] * stretched(steps[:, None], at_sources)).sum(-1)
        weights = functional.pad(weights[:, sources.model], padding, value=1)
    distance2 = reduce(torch.add, map(torch.mul, away, outward))
    distance2.clamp_(min=(LEAST_DISTANCE * min(grid.spacing)) ** 2)

    # Nodes in the source's own row have no upwind neighbour across it. Their part of ∇r along that
    # step is known instead, and is taken out of the equation.
    unknown2 = distance2.clone()
    sides = table[1:].unflatten(0, (2, count))
    for number, step in enumerate(steps.tolist()):
        root_weight = weights[number].movedim(0, -1).sqrt()
        rise = _dot(step, outward)
        is_in_row = rise.abs() <= spans[number] * (1 / 2 + HAIR)
        unknown2 -= (root_weight * rise * is_in_row) ** 2
        rise = rise * ~is_in_row
        sides[0, number].copy_(distance2).add_(rise).mul_(root_weight)
        sides[1, number].copy_(distance2).sub_(rise).mul_(root_weight)
    scale = unknown2.clamp_(min=LEAST_UNKNOWN * distance2).rsqrt_()
    scale.div_(functional.pad(slowness[sources.model], padding, value=1).movedim(0, -1))
    # The source's own cell is given, and a slowness that no wave could have keeps it so. It is
    # known by its seeds, since devices round a position's last bit differently.
    is_given = table[0] < UNREACHED
    sides.mul_(scale.masked_fill_(is_given, 1 / (UNREACHED * min(grid.spacing))))

    strides = [sum(map(operator.mul, step, padded.stride()[1:])) for step in stencil.steps]
    nodes = padded[0].numel()
    offsets = [
        0,
        *(-stride for stride in strides),
        *strides,
        *range(nodes, len(table) * nodes, nodes),
    ]
    return table.view(-1, len(tau)), torch.tensor(offsets, device=tau.device)[:, None]


def _sweep(
    tau: Tensor,
    slowness: Tensor,
    grid: Grid,
    sources: Sources,
    stencil: Stencil,
    at_sources: Tensor | None,
    rounds: int,
) -> tuple[Tensor, bool]:
    """τ, and whether the sweeps settled within `rounds`."""
    table, offsets = node_table(tau, slowness, grid, sources, stencil, at_sources)
    tau = table.view(-1, *(count + 2 for count in grid.shape), len(tau))[0]
    inner = tau[(slice(1, -1),) * grid.ndim].movedim(-1, 0)
    directions = sweep_planes(grid.shape, tau.device, is_tilted=stencil.is_tilted)
    unchanged_sweeps = 0
    for nodes, sizes in directions * rounds:
        earlier = tau.clone()
        sweep_once(table, nodes.split(sizes), offsets)
        is_unchanged = earlier.div_(tau).max() < 1 + TOLERANCE
        unchanged_sweeps = unchanged_sweeps + 1 if is_unchanged else 0
        if unchanged_sweeps == len(directions) - 1:
            return inner, True
    return inner, False


def _sweep_of(kernels: Kernels) -> Callable[..., tuple[Tensor, bool]]:
    """Numba is slow to import, and may not be installed."""
    if kernels == "cpu":
        from torchtomo.traveltime.kernels import cpu_sweeps

        return cpu_sweeps.sweep
    if kernels == "gpu":
        from torchtomo.traveltime.kernels import gpu_sweeps

        return gpu_sweeps.sweep
    return _sweep


def open_air(grid: Grid, device: torch.device) -> Tensor:
    """The nodes that belong to no cell with ground in it."""
    pool = functional.max_pool2d if grid.ndim == 2 else functional.max_pool3d
    underground = (grid.depth(device) > ROUNDING * grid.spacing[0]).float()
    return pool(underground[None], kernel_size=3, stride=1, padding=1)[0] == 0


def _seeded(slowness: Tensor, grid: Grid, sources: Sources) -> Tensor:
    """τ at the corners of each source's own cell, along straight rays; unreached elsewhere."""
    corner, weight = grid.corners(sources.position)
    at_corners = slowness.flatten(1)[sources.model[:, None], corner]
    at_source = (at_corners * weight).sum(-1, keepdim=True)
    strides = corner.new_tensor(slowness[0].contiguous().stride())
    place = corner[..., None] // strides % corner.new_tensor(grid.shape)
    cells_away = place - (sources.position / slowness.new_tensor(grid.spacing))[:, None]
    is_near = cells_away.abs().amax(-1) < 1 - HAIR
    given = torch.where(is_near, (at_corners + at_source) / 2, UNREACHED)
    tau = slowness.new_full((len(corner), grid.size), UNREACHED)
    return tau.scatter_(1, corner, given).view(-1, *grid.shape)


def _solved(models: Models, grid: Grid, sources: Sources, kernels: Kernels) -> Tensor:
    slowness, elongation = models
    axes = list(range(1, 1 + grid.ndim))
    # In units of each model's mean, so that radar and seismic speeds suit float32 equally.
    unit = slowness.mean(axes, keepdim=True)
    slowness = slowness / unit
    sources = sources._replace(position=sources.position.to(slowness.dtype))
    tau = _seeded(slowness, grid, sources)
    if grid.surface is not None:
        air = open_air(grid, slowness.device)
        slowness = torch.where(air, AIR_SLOWDOWN * slowness.amax(axes, keepdim=True), slowness)
    stencil = stencil_for(grid, elongation, slowness)
    at_sources = None if elongation is None else sources.sample(elongation, grid)
    sweep = _sweep_of(kernels)
    tau, settled = sweep(tau, slowness, grid, sources, stencil, at_sources, MAX_ROUNDS)
    if not settled:
        warn(
            f"the eikonal sweeps had not settled after {MAX_ROUNDS} rounds, so some times are too "
            "long; the paths wind more than in ordinary ground, "
            "so narrow `bounds` or smooth the model"
        )
    return tau * unit[sources.model]


def _with_margin(values: Tensor, axes: Sequence[int]) -> Tensor:
    """With the edges of these `axes` carried outwards."""
    for axis in axes:
        count = values.shape[axis]
        index = torch.arange(-TILTED_MARGIN, count + TILTED_MARGIN, device=values.device)
        values = values.index_select(axis, index.clamp(0, count - 1))
    return values


def mean_slowness(models: Models, grid: Grid, sources: Sources, *, kernels: Kernels) -> Tensor:
    """τ : (fields, *grid.shape), s/m, the first-arrival time over the distance r."""
    if models.elongation is None or not has_tilt(models.elongation):
        return _solved(models, grid, sources, kernels)
    z_and_x = (1, 2)
    models = Models(*(_with_margin(each, z_and_x) for each in (models.slowness, models.elongation)))
    surface = None if grid.surface is None else _with_margin(grid.surface, [0])
    margin = [TILTED_MARGIN * h for h in grid.spacing]
    origin = list(map(operator.sub, grid.origin, margin))
    wide = Grid(origin, grid.spacing, models.slowness.shape[1:], surface=surface)
    sources = sources._replace(position=sources.position + sources.position.new_tensor(margin))
    tau = _solved(models, wide, sources, kernels)
    return tau[:, TILTED_MARGIN:-TILTED_MARGIN, TILTED_MARGIN:-TILTED_MARGIN]
