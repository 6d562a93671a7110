"""Smoothing of maps."""

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.signal import smooth


def blurred(values: Tensor, grid: Grid, widths: list[float]) -> Tensor:
    """Gaussian smoothing of (batch, nodes), by `widths` in nodes along the grid's axes."""
    values = values.view(-1, *grid.shape)
    for axis, width in enumerate(widths, 1):
        kernel = smooth(
            torch.eye(grid.shape[axis - 1], dtype=values.dtype, device=values.device), width
        )
        values = (values.movedim(axis, -1) @ kernel).movedim(-1, axis)
    return values.flatten(1)
