"""Traced rays as the matrices that give their times, and those times' derivatives."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.numerics.sparse import SparseMatrix, row_starts
from torchtomo.traveltime.ellipse import slowdown


@dataclass(frozen=True)
class Rays:
    """Where some rays run, whatever the ground's speed."""

    lengths: SparseMatrix  # (rays, nodes), m
    # Each entry's mean `ellipse.bearing`: (entries, 2), or (entries, 0) in isotropic ground.
    bearings: Tensor

    @classmethod
    def of(cls, counts: Tensor, columns: Tensor, sums: Tensor, nodes: int) -> "Rays":
        """Rays from their counts of entries, on a grid of `nodes` nodes.

        `sums` : (entries, 1 or 3) are the metres, and then any bearings times their metres.
        """
        metres = sums[:, 0].contiguous()
        lengths = SparseMatrix(row_starts(counts), columns, metres, (len(counts), nodes))
        return cls(lengths, sums[:, 1:] / sums[:, :1])

    @classmethod
    def joined(cls, pieces: list["Rays"], rows: Tensor) -> "Rays":
        """The rays of all `pieces` in turn, in these `rows`.

        The list is emptied on the way, so that no ray is held twice.
        """
        if len(pieces) == 1 and (rows.diff() > 0).all():
            return pieces.pop()
        counts = torch.cat([piece.lengths.starts.diff() for piece in pieces])
        starts = row_starts(torch.empty_like(counts).index_copy_(0, rows, counts))
        entries = sum(len(piece.bearings) for piece in pieces)
        lengths = SparseMatrix(
            starts,
            starts.new_empty(entries),
            pieces[0].lengths.values.new_empty(entries),
            (len(rows), pieces[0].lengths.shape[1]),
        )
        bearings = pieces[0].bearings.new_empty(entries, pieces[0].bearings.shape[1])
        for own_rows in rows.split([piece.lengths.shape[0] for piece in pieces]):
            piece = pieces.pop(0)
            own = piece.lengths
            moved_by = (starts[own_rows] - own.starts[:-1]).index_select(0, own.rows)
            place = torch.arange(len(moved_by), device=rows.device).add_(moved_by)
            lengths.columns.index_copy_(0, place, own.columns)
            lengths.values.index_copy_(0, place, own.values)
            bearings.index_copy_(0, place, piece.bearings)
        return cls(lengths, bearings)

    def in_models(self, model: Tensor, models: int) -> "Rays":
        """On the nodes of a whole batch, one model after another. Each ray has its own `model`."""
        if models == 1:
            return self
        own = self.lengths
        rays, nodes = own.shape
        columns = own.columns + (nodes * model).int().index_select(0, own.rows)
        return replace(self, lengths=replace(own, columns=columns, shape=(rays, models * nodes)))

    def to(self, device: torch.device) -> "Rays":
        """The CPU's kernel leaves a ray's nodes in the order that it met them; a GPU sorts them."""
        own = self.lengths
        if own.values.device == device:
            return self
        starts, columns, values = (
            part.to(device) for part in (own.starts, own.columns, own.values)
        )
        moved = SparseMatrix(starts, columns, values, own.shape)
        order = (moved.rows.long() * own.shape[1] + columns).argsort()
        moved = replace(moved, columns=columns[order], values=values[order])
        return Rays(moved, self.bearings.to(device)[order])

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
            starts=row_starts(parts * times.starts.diff()),
            columns=(parts * times.columns[:, None] + part).flatten(),
            values=derivatives.flatten(),
            shape=(times.shape[0], elongation.numel()),
        )
