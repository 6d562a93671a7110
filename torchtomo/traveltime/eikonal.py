"""The source-factored eikonal equation, solved by fast sweeping for all sources at once.

The time is T = r τ, with r the distance from the source. T has a cusp at the source but τ, the mean slowness,
is smooth there, so first-order upwind differences of τ stay accurate. Along each axis,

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

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, warn

Backend = Literal["auto", "torch", "numba"]
UNREACHED = 1e6
MAX_ROUNDS = 30
# Sweeping stops once no direction lowers any node by more than this share.
TOLERANCE = 1e-3
AIR_SLOWDOWN = 20.0
HAS_NUMBA = importlib.util.find_spec("numba") is not None


def use_numba(backend: Backend, device: torch.device) -> bool:
    available = device.type == "cpu" and HAS_NUMBA
    if backend not in ("auto", "torch", "numba") or (backend == "numba" and not available):
        raise InputError(
            f"the backend {backend!r} is not available; 'numba' needs the CPU and the extra 'fast'"
        )
    return available and backend != "torch"


@lru_cache(maxsize=4)
def sweep_planes(shape: tuple[int, ...], device: torch.device) -> list[list[Tensor]]:
    """For each sweep direction, the diagonal planes in order, as flat indices into the padded grid.

    No node of a plane is the neighbour of another, so a whole plane is updated in one step.
    """
    index = torch.meshgrid(*(torch.arange(n, device=device) for n in shape), indexing="ij")
    padded = torch.arange(math.prod(n + 2 for n in shape), device=device).view(
        [n + 2 for n in shape]
    )
    flat = padded[(slice(1, -1),) * len(shape)].flatten()
    sweeps = []
    for signs in product((1, -1), repeat=len(shape)):
        level = (
            torch.stack([sign * axis for sign, axis in zip(signs, index, strict=True)])
            .sum(0)
            .flatten()
        )
        level, order = level.sort(stable=True)
        sweeps.append(
            list(flat[order].split(level.unique_consecutive(return_counts=True)[1].tolist()))
        )
    return sweeps


def _update_plane(table: Tensor, plane: Tensor, steps: Tensor) -> None:
    """Lower τ at the nodes `plane`. `steps` leads from a node to its own τ, its neighbours', and its a / s.

    Comparisons are made in place, as those that give floats are vectorised and those that give booleans are not.
    """
    ndim, rows = (
        len(steps) // 4,
        table.index_select(0, (plane + steps).flatten()).view(len(steps), len(plane), -1),
    )
    own, before, after, a_before, a_after = rows.split([1, ndim, ndim, ndim, ndim])
    # The lower θ has the higher a / τ, and a side whose a is negative can never win.
    from_before, from_after = a_before / before, a_after / after
    theta = (a_before + a_after).div_(torch.maximum(from_before, from_after)).mul_(0.5)
    a = torch.lerp(a_after, a_before, from_before.ge_(from_after))
    table.index_copy_(
        0, plane, torch.minimum(own[0], (_plane_root if ndim == 2 else _root)(theta, a))
    )


def _root(theta: Tensor, a: Tensor) -> Tensor:
    """The τ for which Σ a² max(τ - θ, 0)² = 1, summed over the first dimension."""
    lowest, weight = theta.amin(0), a * a
    theta = theta - lowest
    # An axis takes part if the others alone would not already satisfy the equation at its θ.
    excess = (theta[:, None] - theta).clamp_(min=0).mul_(a)
    weight *= excess.mul_(excess).sum(1).lt_(1)
    moment = weight * theta
    total, first, second = weight.sum(0), moment.sum(0), moment.mul_(theta).sum(0)
    return lowest.addcdiv_(
        first.square().addcmul_(total, 1 - second).clamp_(min=0).sqrt_().add_(first), total
    )


def _plane_root(theta: Tensor, a: Tensor) -> Tensor:
    """`_root` for two axes, in a third of the work: an axis drops out when its θ is cut to what the other gives."""
    z, x = torch.minimum(theta, torch.minimum(*a.reciprocal().add_(theta)))
    (w_z, w_x), gap = a * a, x - z
    total, moment = w_z + w_x, w_x * gap
    return z.addcdiv(
        total.addcmul(moment, gap.mul_(w_z), value=-1).clamp_(min=0).sqrt_().add_(moment), total
    )


def sweep_once(table: Tensor, planes: list[Tensor], steps: Tensor) -> None:
    """One direction. Its shapes are fixed and it never waits for the device, so it can be compiled or captured."""
    for plane in planes:
        _update_plane(table, plane, steps)


def node_table(tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor) -> tuple[Tensor, Tensor]:
    """τ, then a / s on each side of each axis, at every padded node: (rows, sources); and the steps that read it.

    One table lets a plane fetch all that it needs in one operation.
    """
    padded, ndim = functional.pad(tau, (1, 1) * grid.ndim, value=UNREACHED), grid.ndim
    table = tau.new_empty(1 + 2 * ndim, *padded.shape[1:], len(sources))
    table[0] = padded.movedim(0, -1)
    # Offsets from the source, each along its own axis only, in cells.
    cells = [
        (torch.arange(-1, n + 1, device=tau.device)[:, None] - sources[:, k] / h).view(
            n + 2, *[1] * (ndim - 1 - k), -1
        )
        for k, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True))
    ]
    squares = [(c * h).square() for c, h in zip(cells, grid.spacing, strict=True)]
    distance2 = reduce(torch.add, squares).clamp_(min=(1e-3 * min(grid.spacing)) ** 2)
    # The nodes nearest the source's own row have no upwind neighbour across it; their share of ∇r is known instead.
    beyond = [c.abs() > 0.5 for c in cells]
    unknown = reduce(torch.add, map(torch.mul, squares, beyond)).sqrt_()
    scale = unknown.mul_(functional.pad(slowness, (1, 1) * ndim, value=1)[..., None]).reciprocal_()
    # The source's own cell is given, and an unreachable slowness keeps it so.
    scale.masked_fill_(
        reduce(torch.logical_and, [c.abs() < 1 for c in cells]), 1 / (UNREACHED * min(grid.spacing))
    )
    for k, h in enumerate(grid.spacing):
        for side, sign in enumerate((1, -1)):
            table[1 + side * ndim + k].copy_(sign * h * cells[k] * beyond[k]).add_(
                distance2, alpha=1 / h
            ).mul_(scale)
    strides, nodes = padded.stride()[1:], padded[0].numel()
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
    tau = table.view(-1, *(n + 2 for n in grid.shape), len(sources))[0]
    directions, quiet = sweep_planes(grid.shape, tau.device), 0
    for planes in directions * MAX_ROUNDS:
        earlier = tau.clone()
        sweep_once(table, planes, steps)
        quiet = quiet + 1 if earlier.div_(tau).max() < 1 + TOLERANCE else 0
        if quiet == len(directions) - 1:
            break
    return tau[(slice(1, -1),) * grid.ndim].movedim(-1, 0), quiet == len(directions) - 1


def open_air(grid: Grid, device: torch.device) -> Tensor:
    """The nodes that belong to no cell with ground in it."""
    pool = functional.max_pool2d if grid.ndim == 2 else functional.max_pool3d
    underground = (grid.depth(device) > 1e-6 * grid.spacing[0]).float()
    return pool(underground[None], 3, 1, 1)[0] == 0


def mean_slowness(
    slowness: Tensor, grid: Grid, sources: Tensor, *, backend: Backend = "auto"
) -> Tensor:
    """τ : (sources, *grid.shape), s/m, the first-arrival time over the straight distance.

    slowness : grid.shape, s/m.
    sources : (sources, ndim), m from the grid's origin.
    """
    scale = slowness.detach().mean()
    slowness, sources = slowness.detach() / scale, sources.to(slowness.dtype)
    index, weight = grid.corners(sources)
    near = slowness.flatten()[index]
    start = (near + (near * weight).sum(-1, keepdim=True)) / 2
    tau = slowness.new_full((len(sources), grid.size), UNREACHED)
    tau = tau.scatter_(1, index, torch.where(weight > 0, start, UNREACHED)).view(-1, *grid.shape)
    if grid.surface is not None:
        slowness = torch.where(
            open_air(grid, slowness.device), AIR_SLOWDOWN * slowness.max(), slowness
        )
    if use_numba(backend, slowness.device):
        from torchtomo.traveltime.fused_sweeps import sweep

        tau, settled = sweep(tau, slowness, grid, sources, MAX_ROUNDS)
    else:
        tau, settled = _sweep(tau, slowness, grid, sources)
    if not settled:
        warn(
            f"the eikonal sweeps had not settled after {MAX_ROUNDS} rounds, so some times are too long; "
            "the paths wind more than in any ordinary ground, so narrow --bounds or smooth the model"
        )
    return tau * scale
