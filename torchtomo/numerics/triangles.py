"""Symmetric and triangular matrices, panel by panel, which spares the work on their other half."""

import torch
from torch import Tensor

# Columns at a time. Narrower panels would skip more zeros, but run the products below full speed.
PANEL = 96


def _panels(matrix: Tensor) -> list[slice]:
    """A GPU gains nothing from more launches, so it takes one."""
    size = matrix.shape[1]
    width = PANEL if matrix.device.type == "cpu" else max(size, 1)
    return [slice(first, first + width) for first in range(0, size, width)]


def lower_gram(matrix: Tensor) -> Tensor:
    """AᵀA, by columns in memory. Only its lower triangle, which Cholesky reads, is whole."""
    size = matrix.shape[1]
    upper = matrix.new_zeros(size, size)
    for panel in _panels(matrix):
        onward = slice(panel.start, size)
        torch.mm(matrix[:, panel].T, matrix[:, onward], out=upper[panel, onward])
    return upper.T


def inverse_diagonal(factor: Tensor) -> Tensor:
    """Of the inverse of LLᵀ, for the lower triangular `factor` L."""
    parts = [factor.new_zeros(0)]
    for panel in _panels(factor):
        corner = factor[panel.start :, panel.start :]
        units = factor.new_zeros(factor[panel.start :, panel].shape).fill_diagonal_(1)
        parts.append(torch.linalg.solve_triangular(corner, units, upper=False).square().sum(0))
    return torch.cat(parts)
