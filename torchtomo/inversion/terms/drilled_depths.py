"""The depths at which boreholes met rock or water, as data on log slowness."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.solver.parts import Key, Maps, Term
from torchtomo.inversion.survey.boreholes import Drilled, log_depth
from torchtomo.numerics.interpolation import corners
from torchtomo.tomogram.depths import Cells

# Of log slowness. A depth has kinks, at which a central difference takes the mean of both slopes.
NUDGE = 1e-3


@dataclass(frozen=True, kw_only=True)
class DrilledDepths(Term):
    """Each is the depth at which the ground first reaches a velocity, as a result reads it."""

    ground: Key[Any]
    grid: Grid
    rows: Drilled
    trust: Tensor  # (rows,), 0..1: how far each is believed
    slopes: Tensor | None = None  # (nz, rows, corners), by the log slowness of the columns

    @cached_property
    def _corners(self) -> tuple[Tensor, Tensor]:
        """The columns round each hole, and their weights: both (rows, corners)."""
        places = self.rows.places
        return corners(places / places.new_tensor(self.grid.spacing[1:]), self.grid.shape[1:])

    def _columns(self, maps: Maps) -> Tensor:
        """(batch, nz, rows, corners)."""
        return maps[self.ground].unflatten(-1, (self.grid.shape[0], -1))[..., self._corners[0]]

    def _log_depths(self, columns: Tensor) -> Tensor:
        """(..., rows, corners). Ground that never gets so fast does so at the grid's bottom."""
        column = self._corners[0]
        node_depth = self.grid.depth(column.device).flatten(1)[:, column.flatten()]
        level = self.rows.level[:, None].expand_as(column).flatten()
        depth = Cells(columns.flatten(-2).exp(), node_depth).depth_to(level)
        return log_depth(depth.minimum(node_depth[0]), self.grid).unflatten(-1, column.shape)

    def at(self, maps: Maps) -> Self:
        columns = self._columns(maps)[0].double()
        share = self._corners[1]
        nudges = NUDGE * columns.new_ones(len(columns)).diag()[..., None, None]
        change = self._log_depths(columns + nudges) - self._log_depths(columns - nudges)
        present = (self._log_depths(columns) * share).sum(-1).float()
        slopes = (change / (2 * NUDGE) * share).float()
        return replace(self, residual=self.rows.log_depth - present, slopes=slopes)

    def prediction(self, maps: Maps) -> Tensor:
        assert self.slopes is not None, "the term has not been evaluated"
        return torch.einsum("bzrc,zrc->br", self._columns(maps), self.slopes)

    @property
    def weight(self) -> Tensor:
        is_met = self.rows.is_bound & (self.residual < 0)
        return self.trust.sqrt() / self.rows.std * ~is_met
