"""Linear interpolation: along one axis, and on a grid of any dimension."""

import math
from collections.abc import Sequence
from itertools import product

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
    last = position.new_tensor(shape) - 1
    position = position.clamp(min=0).minimum(last)
    lower = position.floor().minimum(last - 1)
    weight = torch.ones_like(position[..., :1])
    for fraction in (position - lower).split(1, -1):
        weight = torch.stack([weight - weight * fraction, weight * fraction], -1).flatten(-2)

    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    steps = [sum(step) for step in product(*((0, stride) for stride in strides))]
    first = lower.long()
    return (first * first.new_tensor(strides)).sum(-1, keepdim=True) + first.new_tensor(
        steps
    ), weight
