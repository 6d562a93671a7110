"""A fixed sparse matrix as a differentiable, batched function."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtomo.numerics import ranks


class _Product(torch.autograd.Function):
    # torch's own sparse backward transposes the matrix on every call, and cannot be differentiated again.
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: "SparseMatrix", transposed: bool) -> Tensor:
        ctx.matrix, ctx.transposed = matrix, transposed
        compressed = matrix.by_column if transposed else matrix.by_row
        rows = vectors.reshape(-1, vectors.shape[-1])
        product = compressed @ (rows[0] if len(rows) == 1 else rows.T)
        return (
            (ranks.summed(product) if matrix.sharded else product)
            .t()
            .reshape(*vectors.shape[:-1], -1)
        )

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.matrix, not ctx.transposed), None, None


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    starts = torch.searchsorted(
        rows, torch.arange(shape[0] + 1, dtype=rows.dtype, device=rows.device), out_int32=True
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


@dataclass(frozen=True)
class SparseMatrix:
    """Distinct entries with int32 indices, sorted by row, and on CUDA by column within each row."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]
    sharded: bool = (
        False  # each rank holds some of the rows, and products are summed over the ranks
    )

    @classmethod
    def summing(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> "SparseMatrix":
        """From entries in any order, adding up those that coincide. The three tensors broadcast."""
        keys, order = (rows.long() * shape[1] + columns).flatten().sort()
        keys, slot = keys.unique_consecutive(return_inverse=True)
        totals = values.new_zeros(len(keys)).index_add_(0, slot, values.flatten()[order])
        keys, totals = keys[totals != 0], totals[totals != 0]
        return cls((keys // shape[1]).int(), (keys % shape[1]).int(), totals, shape)

    @cached_property
    def by_row(self) -> Tensor:
        return _compressed(self.rows, self.columns, self.values, self.shape)

    @cached_property
    def by_column(self) -> Tensor:
        columns, order = self.columns.sort(stable=True)
        return _compressed(
            columns, self.rows[order], self.values[order], (self.shape[1], self.shape[0])
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        """(..., columns) to (..., rows)."""
        return _Product.apply(vectors, self, False)

    def transposed(self, vectors: Tensor) -> Tensor:
        """(..., rows) to (..., columns)."""
        return _Product.apply(vectors, self, True)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return SparseMatrix(self.rows, self.columns, values, self.shape, self.sharded)
