"""Interpolation along one axis."""

import torch
from torch import Tensor


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear through rising `knots`, and level beyond them."""
    if len(knots) == 1:
        return values[0].expand_as(at)
    upper = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, len(knots) - 1)
    share = ((at - knots[upper - 1]) / (knots[upper] - knots[upper - 1])).clamp(0, 1)
    return torch.lerp(values[upper - 1], values[upper], share)
