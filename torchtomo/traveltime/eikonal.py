"""The source-factored eikonal equation, solved by fast sweeping for all sources at once.

The time is T = r τ, with r the distance from the source. T has a cusp at the source, but τ, the
mean slowness, is smooth there. So first-order upwind differences of τ stay accurate. On each axis,

    ±∂T = a (τ - θ),   a = r / h ± ∂r,   θ = τ(neighbour) r / (h a),

and a node's τ solves  Σ a² max(τ - θ, 0)² = s²  with the neighbour of lower θ on each axis.
"""

import importlib.util
import math
from functools import lru_cache, reduce
from itertools import product
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import ROUNDING, Grid
from torchtomo.errors import InputError, warn
from torchtomo.traveltime.sweep_limits import MAX_ROUNDS, TOLERANCE, UNREACHED

Backend = Literal["auto", "torch", "numba"]
# Air is given this many times the ground's greatest slowness, so that no first arrival crosses it.
AIR_SLOWDOWN = 20.0
# A node on the source itself is taken to be this share of a cell from it.
LEAST_DISTANCE = 1e-3
HAS_NUMBA = importlib.util.find_spec("numba") is not None


def use_numba(backend: Backend, device: torch.device) -> bool:
    """Whether the compiled kernels are to do the work."""
    is_available = device.type == "cpu" and HAS_NUMBA
    if backend not in ("auto", "torch", "numba") or (backend == "numba" and not is_available):
        raise InputError(
            f"the backend {backend!r} is not available; 'numba' needs the CPU and the extra 'fast'"
        )
    return is_available and backend != "torch"


@lru_cache(maxsize=4)
def sweep_planes(shape: tuple[int, ...], device: torch.device) -> list[list[Tensor]]:
    """For each sweep direction, the diagonal planes in order, as flat indices into the padded grid.

    No node of a plane is the neighbour of another, so a whole plane is updated in one step.
    """
    index = torch.meshgrid(*(torch.arange(count, device=device) for count in shape), indexing="ij")
    padded_shape = [count + 2 for count in shape]
    padded = torch.arange(math.prod(padded_shape), device=device).view(padded_shape)
    inner = padded[(slice(1, -1),) * len(shape)].flatten()
    sweeps = []
    for signs in product((1, -1), repeat=len(shape)):
        plane = torch.stack([sign * axis for sign, axis in zip(signs, index, strict=True)]).sum(0)
        plane, order = plane.flatten().sort(stable=True)
        sizes = plane.unique_consecutive(return_counts=True)[1]
        sweeps.append(list(inner[order].split(sizes.tolist())))
    return sweeps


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


def _update_plane(table: Tensor, plane: Tensor, steps: Tensor) -> None:
    """Lower τ at the nodes `plane`. `table` and `steps` are those of `node_table`."""
    ndim = len(steps) // 4
    rows = table.index_select(0, (plane + steps).flatten()).view(len(steps), len(plane), -1)
    own, before, after, a_before, a_after = rows.split([1, ndim, ndim, ndim, ndim])
    # The lower θ has the higher a / τ, and a side whose a is negative can never win.
    from_before = a_before / before
    from_after = a_after / after
    theta = (a_before + a_after).div_(torch.maximum(from_before, from_after)).mul_(0.5)
    a = torch.lerp(a_after, a_before, from_before.ge_(from_after))
    tau = _root_in_a_plane(theta, a) if ndim == 2 else _root(theta, a)
    table.index_copy_(0, plane, torch.minimum(own[0], tau))


def sweep_once(table: Tensor, planes: list[Tensor], steps: Tensor) -> None:
    """In one direction, in place."""
    for plane in planes:
        _update_plane(table, plane, steps)


def _cells_from_sources(grid: Grid, sources: Tensor) -> list[Tensor]:
    """Along each axis, the padded nodes' distances from each source in cells. They broadcast."""
    distances = []
    for axis, (count, spacing) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        node = torch.arange(-1, count + 1, device=sources.device)
        later_axes = [1] * (grid.ndim - 1 - axis)
        cells = node[:, None] - sources[:, axis] / spacing
        distances.append(cells.view(count + 2, *later_axes, -1))
    return distances


def node_table(tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor) -> tuple[Tensor, Tensor]:
    """All that a sweep reads, as one table, so that a plane can fetch it in one operation.

    The table is (rows, sources). It holds τ at every padded node, and then a / s on each side of
    each axis. The steps lead from a node's row to its own τ, its neighbours', and its a / s.
    """
    ndim = grid.ndim
    padded = functional.pad(tau, (1, 1) * ndim, value=UNREACHED)
    table = tau.new_empty(1 + 2 * ndim, *padded.shape[1:], len(sources))
    table[0] = padded.movedim(0, -1)

    cells = _cells_from_sources(grid, sources)
    squares = [(along * h).square() for along, h in zip(cells, grid.spacing, strict=True)]
    distance2 = reduce(torch.add, squares).clamp_(min=(LEAST_DISTANCE * min(grid.spacing)) ** 2)
    # Nodes in the source's own row have no upwind neighbour across it. Their part of ∇r along that
    # axis is known instead, and is taken out of the equation.
    is_off_row = [along.abs() > 0.5 for along in cells]
    distance_left = reduce(torch.add, map(torch.mul, squares, is_off_row)).sqrt_()
    padded_slowness = functional.pad(slowness, (1, 1) * ndim, value=1)[..., None]
    scale = distance_left.mul_(padded_slowness).reciprocal_()
    # The source's own cell is given, and a slowness that no wave could have keeps it so.
    is_given = reduce(torch.logical_and, [along.abs() < 1 for along in cells])
    scale.masked_fill_(is_given, 1 / (UNREACHED * min(grid.spacing)))
    for axis, h in enumerate(grid.spacing):
        for side, sign in enumerate((1, -1)):
            a = table[1 + side * ndim + axis].copy_(sign * h * cells[axis] * is_off_row[axis])
            a.add_(distance2, alpha=1 / h).mul_(scale)

    strides = padded.stride()[1:]
    nodes = padded[0].numel()
    steps = [
        0,
        *(-stride for stride in strides),
        *strides,
        *range(nodes, len(table) * nodes, nodes),
    ]
    return table.view(-1, len(sources)), torch.tensor(steps, device=tau.device)[:, None]


def _sweep(tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor) -> tuple[Tensor, bool]:
    """τ, and whether the sweeps settled within their limit."""
    table, steps = node_table(tau, slowness, grid, sources)
    tau = table.view(-1, *(count + 2 for count in grid.shape), len(sources))[0]
    inner = tau[(slice(1, -1),) * grid.ndim].movedim(-1, 0)
    directions = sweep_planes(grid.shape, tau.device)
    quiet_sweeps = 0
    for planes in directions * MAX_ROUNDS:
        earlier = tau.clone()
        sweep_once(table, planes, steps)
        is_quiet = earlier.div_(tau).max() < 1 + TOLERANCE
        quiet_sweeps = quiet_sweeps + 1 if is_quiet else 0
        if quiet_sweeps == len(directions) - 1:
            return inner, True
    return inner, False


def open_air(grid: Grid, device: torch.device) -> Tensor:
    """The nodes that belong to no cell with ground in it."""
    pool = functional.max_pool2d if grid.ndim == 2 else functional.max_pool3d
    underground = (grid.depth(device) > ROUNDING * grid.spacing[0]).float()
    return pool(underground[None], kernel_size=3, stride=1, padding=1)[0] == 0


def _seeded(slowness: Tensor, grid: Grid, sources: Tensor) -> Tensor:
    """τ at the corners of each source's own cell, along straight rays; unreached elsewhere."""
    corner, weight = grid.corners(sources)
    at_corners = slowness.flatten()[corner]
    at_source = (at_corners * weight).sum(-1, keepdim=True)
    given = torch.where(weight > 0, (at_corners + at_source) / 2, UNREACHED)
    tau = slowness.new_full((len(sources), grid.size), UNREACHED)
    return tau.scatter_(1, corner, given).view(-1, *grid.shape)


def mean_slowness(
    slowness: Tensor, grid: Grid, sources: Tensor, *, backend: Backend = "auto"
) -> Tensor:
    """τ : (sources, *grid.shape), s/m, the first-arrival time over the straight distance.

    `slowness` is in s/m on the grid, and `sources` : (sources, ndim) in m from its first node.
    """
    # In units of the mean, so that radar and seismic speeds suit float32 equally.
    unit = slowness.detach().mean()
    slowness = slowness.detach() / unit
    sources = sources.to(slowness.dtype)
    tau = _seeded(slowness, grid, sources)
    if grid.surface is not None:
        air = open_air(grid, slowness.device)
        slowness = torch.where(air, AIR_SLOWDOWN * slowness.max(), slowness)
    if use_numba(backend, slowness.device):
        from torchtomo.traveltime.fused_sweeps import sweep

        tau, settled = sweep(tau, slowness, grid, sources, MAX_ROUNDS)
    else:
        tau, settled = _sweep(tau, slowness, grid, sources)
    if not settled:
        warn(
            f"the eikonal sweeps had not settled after {MAX_ROUNDS} rounds, so some times are too "
            "long; the paths wind more than in ordinary ground, "
            "so narrow `bounds` or smooth the model"
        )
    return tau * unit
