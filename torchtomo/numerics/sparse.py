"""A fixed sparse matrix as a differentiable, batched function."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import scipy.sparse
import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.errors import InputError

# No ray crosses more than 200,000 cells, so fewer rows than this have entries that int32 can count.
FEWEST_ROWS_THAT_OVERFLOW = 10_000
# From this many vectors on, a CPU sums bags of embeddings 2 to 4 times as fast as it multiplies.
FEWEST_VECTORS_FOR_BAGS = 16
# Some rows by their indices, or else `ALL_ROWS`.
Rows = Tensor | slice
ALL_ROWS = slice(None)


def _times(compressed: Tensor, columns: Tensor) -> Tensor:
    """The product of a sparse matrix with a dense one."""
    if columns.shape[1] == 1:
        return (compressed @ columns[:, 0])[:, None]
    if columns.device.type != "cpu" or columns.shape[1] < FEWEST_VECTORS_FOR_BAGS:
        return compressed @ columns.contiguous()
    return functional.embedding_bag(
        compressed.col_indices(),
        columns.detach().contiguous(),
        compressed.crow_indices(),
        mode="sum",
        per_sample_weights=compressed.values(),
        include_last_offset=True,
    )


class _Product(torch.autograd.Function):
    """torch's own sparse backward transposes at every call, and cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: "SparseMatrix", transposed: bool) -> Tensor:
        ctx.matrix = matrix
        ctx.transposed = transposed
        compressed = matrix.by_column if transposed else matrix.by_row
        product = _times(compressed, vectors.reshape(-1, vectors.shape[-1]).T)
        return product.T.reshape(*vectors.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.matrix, not ctx.transposed), None, None


def _compressed(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def row_starts(counts: Tensor) -> Tensor:
    """Where each row's entries start, and where the last one's end, if it has these `counts`."""
    starts = functional.pad(counts.cumsum(0), (1, 0))
    # Only a long list of rows can overflow, and asking would stall a GPU.
    if len(counts) > FEWEST_ROWS_THAT_OVERFLOW and starts[-1] > torch.iinfo(torch.int32).max:
        raise InputError("the rays cross more cells than can be counted; give a larger `cell_size`")
    return starts.int()


def summed_entries(
    rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's count of distinct columns, those in order, and the sum of `values` at each.

    `values` is (..., parts). An entry whose first part sums to zero is left out.
    """
    height, width = shape
    # Short keys are sorted in half the time.
    key_type = torch.int32 if height * width < torch.iinfo(torch.int32).max else torch.int64
    keys, order = (rows.to(key_type) * width + columns.to(key_type)).flatten().sort()
    keys, slot = keys.unique_consecutive(return_inverse=True)
    ordered = values.flatten(0, -2).unbind(-1)
    totals = torch.stack(
        [part.new_zeros(len(keys)).index_add_(0, slot, part[order]) for part in ordered], -1
    )
    is_kept = (totals[:, 0] != 0).nonzero()[:, 0]
    keys = keys[is_kept]
    first_keys = width * torch.arange(height + 1, dtype=key_type, device=keys.device)
    return torch.searchsorted(keys, first_keys).diff(), (keys % width).int(), totals[is_kept]


@dataclass(frozen=True)
class SparseMatrix:
    """Distinct entries, row after row, with int32 indices. On CUDA a row's columns must rise."""

    starts: Tensor  # see `row_starts`
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def summing(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> "SparseMatrix":
        """From entries in any order, adding up those that coincide. The indices broadcast."""
        if values.device.type == "cpu":
            # SciPy counts the entries into their rows, where torch would sort them all.
            rows, columns, values = torch.broadcast_tensors(rows.int(), columns.int(), values)
            row, column, value = (each.flatten().numpy() for each in (rows, columns, values))
            summed = scipy.sparse.csr_array((value, (row, column)), shape)
            summed.eliminate_zeros()
            arrays = (summed.indptr, summed.indices, summed.data.copy())
            starts, columns, totals = map(torch.from_numpy, arrays)
            return cls(starts.int(), columns.to(torch.int32, copy=True), totals, shape)
        counts, columns, totals = summed_entries(rows, columns, values[..., None], shape)
        return cls(row_starts(counts), columns, totals[:, 0], shape)

    @classmethod
    def stacked(cls, parts: Sequence["SparseMatrix"]) -> "SparseMatrix":
        """One under another."""
        counts = torch.cat([part.starts.diff() for part in parts])
        columns = torch.cat([part.columns for part in parts])
        values = torch.cat([part.values for part in parts])
        return cls(row_starts(counts), columns, values, (len(counts), parts[0].shape[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process, without the forms that it has cached."""
        return type(self), (self.starts, self.columns, self.values, self.shape)

    @property
    def rows(self) -> Tensor:
        """Of each entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    @cached_property
    def by_row(self) -> Tensor:
        return _compressed(self.starts, self.columns, self.values, self.shape)

    @cached_property
    def by_column(self) -> Tensor:
        if self.values.device.type == "cpu":
            # SciPy counts where torch would sort, in a third of the time and with no temporaries.
            parts = (self.values.detach().numpy(), self.columns.numpy(), self.starts.numpy())
            turned = scipy.sparse.csr_array(parts, self.shape).tocsc()
            arrays = (turned.indptr, turned.indices, turned.data)
            starts, rows, values = map(torch.from_numpy, arrays)
            return _compressed(starts, rows, values, self.shape[::-1])
        columns, order = self.columns.sort(stable=True)
        every_column = torch.arange(self.shape[1] + 1, dtype=columns.dtype, device=columns.device)
        starts = torch.searchsorted(columns, every_column, out_int32=True)
        return _compressed(starts, self.rows[order], self.values[order], self.shape[::-1])

    def __call__(self, vectors: Tensor) -> Tensor:
        """(..., columns) to (..., rows)."""
        return _Product.apply(vectors, self, False)

    def transposed(self, vectors: Tensor) -> Tensor:
        """(..., rows) to (..., columns)."""
        return _Product.apply(vectors, self, True)

    def of_rows(self, rows: Rows) -> "SparseMatrix":
        """Only these."""
        if isinstance(rows, slice):
            assert rows == ALL_ROWS
            return self
        counts = self.starts.diff()[rows]
        starts = row_starts(counts)
        skipped = (self.starts[rows] - starts[:-1]).repeat_interleave(counts)
        entries = torch.arange(len(skipped), device=rows.device) + skipped
        shape = (len(rows), self.shape[1])
        return SparseMatrix(starts, self.columns[entries], self.values[entries], shape)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return replace(self, values=values)

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        """With each column multiplied by its own factor."""
        return self.with_values(factors.index_select(0, self.columns).mul_(self.values))

    def as_torch(self) -> Tensor:
        """As torch's own sparse tensor, in its coordinate layout."""
        indices = torch.stack([self.rows, self.columns]).long()
        return torch.sparse_coo_tensor(
            indices, self.values, self.shape, device=self.values.device, check_invariants=False
        ).coalesce()
