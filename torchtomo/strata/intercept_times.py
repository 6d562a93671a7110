"""Flat layers to start from, found by breaking the time curve into straight pieces."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY

# Trial places for the breaks. Each break is revisited once the others have been set.
PLACES = 40
ROUNDS = 2
# On a line, those places leave picks beyond them to fit. A hole's thin layers need more places.
OFFSET_QUANTILES = (0.01, 0.9)
PLACES_IN_A_HOLE = 160
# Reweighted least squares, against blunders. The half weight is in median misfits.
ROBUST_ROUNDS, HALF_WEIGHT_AT = 3, 3
# This share is added to the diagonal, so that two breaks in one place can still be solved for.
RIDGE = 1e-9
# On a line each layer starts at least this many times as fast as the one above, and its base at
# least that many times as deep.
LEAST_SPEED_UP, LEAST_DEEPENING = 1.15, 1.3
LEAST_SLOPE = 0.15  # of the whole curve's


class FlatLayers(NamedTuple):
    """From the top down."""

    depth: Tensor  # (interfaces,), m
    slowness: Tensor  # (interfaces + 1,), s/m


def _hinges(x: Tensor, places: Tensor) -> Tensor:
    """(n, 1 + places): curves through zero that rise evenly, for ever or up to each place."""
    return torch.cat([x[:, None], x[:, None].minimum(places)], -1)


def _slopes(amounts: Tensor) -> Tensor:
    """Of each piece in turn, from the amounts of the `_hinges` at rising places."""
    rolled = amounts.roll(-1, -1)
    return rolled.flip(-1).cumsum(-1).flip(-1)


def _best_added(normal: Tensor, moment: Tensor, kept: Tensor, falls: bool) -> tuple[Tensor, Tensor]:
    """The `kept` hinges with the one more that explains the most, and the amounts of all."""
    others = torch.arange(1, len(moment), device=kept.device)
    trials = torch.cat([kept.expand(len(others), -1), others[:, None]], -1).sort().values
    matrices = normal[trials[..., None], trials[:, None]]
    matrices = matrices + torch.diag_embed(RIDGE * matrices.diagonal(dim1=1, dim2=2))
    amounts = torch.linalg.solve(matrices, moment[trials])
    explained = (amounts * moment[trials]).sum(-1)
    slopes = _slopes(amounts)
    is_sound = (slopes > 0).all(-1) & (not falls or (slopes.diff() < 0).all(-1))
    # An unsound curve serves only if there is no other.
    score = torch.where(is_sound, explained, explained - explained.max())
    best = score.masked_fill(torch.isin(others, kept), -torch.inf).argmax()
    return trials[best], amounts[best]


def _pieces(
    x: Tensor, t: Tensor, places: Tensor, breaks: int, *, falls: bool
) -> tuple[Tensor, Tensor]:
    """The breaks and the slopes of a bent line through zero. If it `falls`, each slope is less."""
    hinges = _hinges(x, places)
    usual_error = t + t.median()
    weight = usual_error**-2
    kept = torch.zeros(1, dtype=torch.long, device=x.device)
    amounts = (t / x).median()[None]
    for _ in range(ROBUST_ROUNDS):
        normal = hinges.T @ (hinges * weight[:, None])
        moment = hinges.T @ (t * weight)
        while len(kept) <= breaks:
            kept, amounts = _best_added(normal, moment, kept, falls)
        for position in [*range(1, breaks + 1)] * ROUNDS:
            kept, amounts = _best_added(normal, moment, kept[kept != kept[position]], falls)
        misfit = (t - hinges[:, kept] @ amounts).abs() / usual_error
        weight = usual_error**-2 / (1 + (misfit / (HALF_WEIGHT_AT * misfit.median() + TINY)) ** 2)
    return places[kept[1:] - 1], _slopes(amounts).clamp(min=LEAST_SLOPE * float((t / x).median()))


def under_a_line(offset: Tensor, time: Tensor, interfaces: int) -> FlatLayers:
    """By the intercept times of the pieces between crossovers."""
    offset = offset.double()
    nearest, farthest = offset.quantile(offset.new_tensor(OFFSET_QUANTILES)).log().tolist()
    places = torch.linspace(nearest, farthest, PLACES, device=offset.device).to(offset).exp()
    crossover, slowness = _pieces(offset, time.double(), places, interfaces, falls=True)
    for layer in range(1, interfaces + 1):
        slowness[layer] = slowness[layer].minimum(slowness[layer - 1] / LEAST_SPEED_UP)

    intercept = (-slowness.diff() * crossover).cumsum(0)
    vertical = (slowness[:-1] ** 2 - slowness[1:, None] ** 2).clamp(min=0).sqrt()
    thickness = torch.linalg.solve_triangular(2 * vertical, intercept[:, None], upper=False)[:, 0]
    depth = thickness.cumsum(0)
    for layer in range(1, interfaces):
        depth[layer] = depth[layer].maximum(LEAST_DEEPENING * depth[layer - 1])
    return FlatLayers(depth.float(), slowness.float())


def down_a_hole(depth: Tensor, distance: Tensor, time: Tensor, interfaces: int) -> FlatLayers:
    """From the times that straight rays would have if they were upright."""
    depth = depth.double()
    shares = torch.linspace(0, 1, PLACES_IN_A_HOLE + 2, device=depth.device).to(depth)[1:-1]
    places = depth.quantile(shares)
    breaks, slowness = _pieces(depth, time * depth / distance, places, interfaces, falls=False)
    return FlatLayers(breaks.float(), slowness.float())
