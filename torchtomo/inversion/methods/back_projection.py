"""Mackens' equation 1, which corrects the slowness of cell n by the rays k that cross it.

Δs_n = Σ_k (QF_k Δt_k r_nk / Σ_m r_mk²) / Σ_k QF_k
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.sparse import SparseMatrix


@dataclass(frozen=True)
class BackProjector:
    """The equation for one set of rays. Residuals and qualities are (..., rays)."""

    rays: SparseMatrix
    crossings: SparseMatrix  # one wherever a ray has any length
    squared_lengths: Tensor  # each ray's Σ_m r_mk²

    @classmethod
    def of(cls, rays: SparseMatrix) -> "BackProjector":
        squares = rays.with_values(rays.values**2)(rays.values.new_ones(rays.shape[1]))
        return cls(rays, rays.with_values(torch.ones_like(rays.values)), squares.clamp(min=TINY))

    def sums(self, residual: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The numerator and the denominator, each (..., nodes)."""
        numerator = self.rays.transposed(quality * residual / self.squared_lengths)
        return numerator, self.crossings.transposed(quality)

    def correction(self, residual: Tensor, quality: Tensor) -> Tensor:
        """Δs, s/m; NaN where no ray crosses."""
        numerator, denominator = self.sums(residual, quality)
        return numerator / denominator
