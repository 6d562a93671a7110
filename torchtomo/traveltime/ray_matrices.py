"""Traced rays as the matrices that give their times, and those times' derivatives."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.ellipse import slowdown


@dataclass(frozen=True)
class Rays:
    """Where some rays run, whatever the ground's speed."""

    lengths: SparseMatrix  # (rays, nodes), m
    # Each entry's mean `ellipse.bearing`: (entries, 2), or (entries, 0) in isotropic ground.
    bearings: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, sums: Tensor, shape: tuple[int, int]) -> "Rays":
        """`sums` : (entries, 1 or 3) are the metres, and then any bearings times their metres."""
        lengths = SparseMatrix(rows, columns, sums[:, 0].contiguous(), shape)
        return cls(lengths, sums[:, 1:] / sums[:, :1])

    def _at_entries(self, elongation: Tensor) -> Tensor:
        return elongation.detach().flatten(0, -2).index_select(0, self.lengths.columns)

    def by_slowness(self, elongation: Tensor | None) -> SparseMatrix:
        """(rays, nodes), m. Its product with the slowness is the times."""
        if elongation is None:
            return self.lengths
        factors = slowdown(self._at_entries(elongation), self.bearings)
        return self.lengths.with_values(self.lengths.values * factors)

    def by_elongation(self, slowness: Tensor, elongation: Tensor) -> SparseMatrix:
        """The times' derivatives, s, by each of `elongation.flatten()`."""
        times = self.lengths.scaled(slowness.detach().flatten())
        with torch.enable_grad():
            at_entries = self._at_entries(elongation).requires_grad_()
            total = times.values @ slowdown(at_entries, self.bearings)
            (derivatives,) = torch.autograd.grad(total, at_entries)
        parts = elongation.shape[-1]
        part = torch.arange(parts, dtype=times.columns.dtype, device=slowness.device)
        return replace(
            times,
            rows=times.rows.repeat_interleave(parts),
            columns=(parts * times.columns[:, None] + part).flatten(),
            values=derivatives.flatten(),
            shape=(times.shape[0], elongation.numel()),
        )
