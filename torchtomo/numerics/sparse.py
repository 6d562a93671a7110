"""A fixed sparse matrix as a differentiable, batched function."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtomo.numerics import ranks


class _Product(torch.autograd.Function):
    """torch's own sparse backward transposes at every call, and cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: "SparseMatrix", transposed: bool) -> Tensor:
        ctx.matrix = matrix
        ctx.transposed = transposed
        compressed = matrix.by_column if transposed else matrix.by_row
        rows = vectors.reshape(-1, vectors.shape[-1])
        product = compressed @ (rows[0] if len(rows) == 1 else rows.T)
        if matrix.is_sharded:
            product = ranks.summed(product)
        return product.t().reshape(*vectors.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.matrix, not ctx.transposed), None, None


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    every_row = torch.arange(shape[0] + 1, dtype=rows.dtype, device=rows.device)
    starts = torch.searchsorted(rows, every_row, out_int32=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def summed_entries(
    rows: Tensor, columns: Tensor, values: Tensor, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct rows and columns in order, and the sums of `values` : (..., parts) at each.

    An entry whose first part sums to zero is left out.
    """
    keys, order = (rows.long() * width + columns).flatten().sort()
    keys, slot = keys.unique_consecutive(return_inverse=True)
    parts = [part.index_select(0, order) for part in values.flatten(0, -2).unbind(-1)]
    totals = torch.stack(
        [part.new_zeros(len(keys)).index_add_(0, slot, part) for part in parts], -1
    )
    is_kept = totals[:, 0] != 0
    keys = keys[is_kept]
    return (keys // width).int(), (keys % width).int(), totals[is_kept]


@dataclass(frozen=True)
class SparseMatrix:
    """Distinct entries with int32 indices, sorted by row, and on CUDA by column within each row."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]
    is_sharded: bool = False  # each rank holds some rows, and products are summed over the ranks

    @classmethod
    def summing(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> "SparseMatrix":
        """From entries in any order, adding up those that coincide. The indices broadcast."""
        rows, columns, totals = summed_entries(rows, columns, values[..., None], shape[1])
        return cls(rows, columns, totals[:, 0], shape)

    @cached_property
    def by_row(self) -> Tensor:
        return _compressed(self.rows, self.columns, self.values, self.shape)

    @cached_property
    def by_column(self) -> Tensor:
        columns, order = self.columns.sort(stable=True)
        return _compressed(columns, self.rows[order], self.values[order], self.shape[::-1])

    def __call__(self, vectors: Tensor) -> Tensor:
        """(..., columns) to (..., rows)."""
        return _Product.apply(vectors, self, False)

    def transposed(self, vectors: Tensor) -> Tensor:
        """(..., rows) to (..., columns)."""
        return _Product.apply(vectors, self, True)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return replace(self, values=values)

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        """With each column multiplied by its own factor."""
        return self.with_values(self.values * factors.index_select(0, self.columns))

    def as_torch(self) -> Tensor:
        """As torch's own sparse tensor, in its coordinate layout."""
        indices = torch.stack([self.rows, self.columns]).long()
        return torch.sparse_coo_tensor(
            indices, self.values, self.shape, device=self.values.device, check_invariants=False
        ).coalesce()
