"""The source-factored eikonal equation, solved by fast sweeping for all sources at once.

The time is T = r τ, with r the distance from the source. T has a cusp at the source but τ, the mean slowness,
is smooth there, so first-order upwind differences of τ stay accurate. Along each axis,

    ±∂T = a (τ - θ),   a = r / h ± ∂r,   θ = τ(neighbour) r / (h a),

and a node's τ solves  Σ a² max(τ - θ, 0)² = s²  with the neighbour of lower θ on each axis.
"""

import importlib.util
import math
from functools import lru_cache
from itertools import product
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.core.grid import Grid
from torchtomo.errors import InputError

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
        raise InputError(f"the backend {backend!r} is not available; 'numba' needs the CPU and the extra 'fast'")
    return available and backend != "torch"


@lru_cache(maxsize=4)
def sweep_planes(shape: tuple[int, ...], device: torch.device) -> list[list[Tensor]]:
    """For each sweep direction, the diagonal planes in order, as flat indices into the padded grid.

    No node of a plane is the neighbour of another, so a whole plane is updated in one step.
    """
    index = torch.meshgrid(*(torch.arange(n, device=device) for n in shape), indexing="ij")
    padded = torch.arange(math.prod(n + 2 for n in shape), device=device).view([n + 2 for n in shape])
    flat = padded[(slice(1, -1),) * len(shape)].flatten()
    sweeps = []
    for signs in product((1, -1), repeat=len(shape)):
        level = torch.stack([sign * axis for sign, axis in zip(signs, index, strict=True)]).sum(0).flatten()
        level, order = level.sort(stable=True)
        sweeps.append(list(flat[order].split(level.unique_consecutive(return_counts=True)[1].tolist())))
    return sweeps


def _update_plane(tau: Tensor, plane: Tensor, steps: Tensor, terms: Tensor) -> None:
    """Lower τ : (nodes, sources) at the nodes `plane`. `steps` leads from a node to its neighbours."""
    ndim = len(steps) // 2
    slowness2, reach, slope = terms.index_select(1, plane).split([1, ndim, ndim])
    before, after = tau.index_select(0, (plane + steps).flatten()).view(2, ndim, len(plane), -1)
    a_before, a_after = (reach + slope).clamp_(min=1e-6), (reach - slope).clamp_(min=1e-6)
    before, after = before / a_before, after / a_after
    theta = torch.minimum(before, after) * reach
    weight = torch.where(before <= after, a_before, a_after).square_()
    lowest = theta.amin(0)
    theta = theta - lowest
    # An axis takes part if the others alone would not already satisfy the equation at its θ.
    used = ((theta[:, None] - theta).clamp_(min=0).square_() * weight).sum(1) < slowness2
    weight = weight * used
    moment = weight * theta
    total, first = weight.sum(0), moment.sum(0)
    root = (first.square() + total * (slowness2[0] - (moment * theta).sum(0))).clamp_(min=0).sqrt_()
    tau.index_copy_(0, plane, torch.minimum(tau.index_select(0, plane), lowest + (first + root) / total))


def sweep_once(tau: Tensor, planes: list[Tensor], steps: Tensor, terms: Tensor) -> None:
    """One direction. Its shapes are fixed and it never waits for the device, so it can be compiled or captured."""
    for plane in planes:
        _update_plane(tau, plane, steps, terms)


def node_terms(slowness: Tensor, grid: Grid, sources: Tensor) -> Tensor:
    """s², r / h and ∂r at each padded node for each source: (1 + 2 ndim, nodes, sources)."""
    spacing = sources.new_tensor(grid.spacing)[:, None, None]
    index = torch.meshgrid(*(torch.arange(-1, n + 1, device=sources.device) for n in grid.shape), indexing="ij")
    apart = torch.stack(index).flatten(1)[..., None] * spacing - sources.T[:, None]
    distance = apart.square().sum(0).sqrt().clamp(min=1e-3 * min(grid.spacing))
    slope = apart / distance
    # The nodes nearest the source's own row have no upwind neighbour across it; their share of ∇r is known instead.
    level = apart.abs() <= spacing / 2
    slowness2 = functional.pad(slowness, (1, 1) * grid.ndim).flatten()[:, None] ** 2 * (
        1 - (slope * level).square().sum(0)
    )
    # The source's own cell is given, and an unreachable slowness keeps it so.
    slowness2 = torch.where((apart.abs() < spacing).all(0), UNREACHED**2, slowness2)
    return torch.cat([slowness2[None], distance / spacing, slope * ~level])


def _sweep(tau: Tensor, slowness: Tensor, grid: Grid, sources: Tensor) -> Tensor:
    padded = functional.pad(tau, (1, 1) * grid.ndim, value=UNREACHED)
    tau = padded.flatten(1).T.contiguous()
    strides = torch.tensor(padded.stride()[1:], device=tau.device)
    steps, terms = torch.cat([-strides, strides])[:, None], node_terms(slowness, grid, sources)
    directions, quiet = sweep_planes(grid.shape, tau.device), 0
    for planes in directions * MAX_ROUNDS:
        earlier = tau.clone()
        sweep_once(tau, planes, steps, terms)
        quiet = quiet + 1 if earlier.div_(tau).max() < 1 + TOLERANCE else 0
        if quiet == len(directions) - 1:
            break
    return tau.T.reshape(padded.shape)[(slice(None), *(slice(1, -1),) * grid.ndim)]


def open_air(grid: Grid, device: torch.device) -> Tensor:
    """The nodes that belong to no cell with ground in it."""
    pool = functional.max_pool2d if grid.ndim == 2 else functional.max_pool3d
    underground = (grid.depth(device) > 1e-6 * grid.spacing[0]).float()
    return pool(underground[None], 3, 1, 1)[0] == 0


def mean_slowness(slowness: Tensor, grid: Grid, sources: Tensor, *, backend: Backend = "auto") -> Tensor:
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
        slowness = torch.where(open_air(grid, slowness.device), AIR_SLOWDOWN * slowness.max(), slowness)
    if use_numba(backend, slowness.device):
        from torchtomo.traveltime.fused_sweeps import sweep

        return sweep(tau, slowness, grid, sources) * scale
    return _sweep(tau, slowness, grid, sources) * scale
