"""Linear interpolation: along one axis, and on a grid of any dimension."""

from collections.abc import Sequence

import torch
from torch import Tensor


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear through rising `knots`, and level beyond them.

    `values` : (..., knots) give (..., *at.shape).
    """
    if len(knots) == 1:
        return values[..., torch.zeros_like(at, dtype=torch.long)]
    upper = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, len(knots) - 1)
    lower = upper - 1
    fraction = (at - knots[lower]) / (knots[upper] - knots[lower])
    return torch.lerp(values[..., lower], values[..., upper], fraction.clamp(0, 1))


def corners(position: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Multilinear interpolation at the fractional indices `position` : (..., ndim).

    Returns the flat indices into an array of `shape`, and their weights: both (..., 2**ndim).
    """
    weights = [torch.ones_like(position[..., 0])]
    first = torch.zeros_like(position[..., 0], dtype=torch.long)
    steps = [0]
    # Axis by axis, since a CPU is slow with operations along a last axis that is so short.
    for along, nodes in zip(position.unbind(-1), shape, strict=True):
        along = along.clamp(0, nodes - 1)
        lower = along.floor().clamp(max=nodes - 2)
        fraction = along - lower
        weights = [weight * share for weight in weights for share in (1 - fraction, fraction)]
        first = first * nodes + lower.long()
        steps = [step * nodes + further for step in steps for further in (0, 1)]
    return first[..., None] + first.new_tensor(steps), torch.stack(weights, -1)
