"""Velocities that were measured in place, as data on log slowness."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, warn
from torchtomo.inversion.options import KnownVelocities
from torchtomo.inversion.solver.parts import Key, Maps, Term
from torchtomo.inversion.survey.structures import on_the_map
from torchtomo.numerics.arrays import as_floats
from torchtomo.numerics.sparse import SparseMatrix

# As shares of the velocity: the error where none is given, and the least that a cell's can be.
USUAL_ERROR = 0.03
LEAST_ERROR = 1e-3
# A result keeps the readings for its figures, which cannot show more.
MOST_KEPT = 1000


@dataclass(frozen=True, kw_only=True)
class LoggedVelocities(Term):
    """A sonic log, or any other known velocities."""

    ground: Key[Any]
    grid: Grid
    places: Tensor  # (points, ndim), m from the grid's first node
    sampling: SparseMatrix  # from the nodes to the points
    log_slowness: Tensor
    std: Tensor
    medium: Key[Any] | None = None  # a log measures the vertical velocity, if that differs

    @classmethod
    def on(
        cls, grid: Grid, known: KnownVelocities, ground: Key[Any], like: Tensor
    ) -> "LoggedVelocities":
        points = on_the_map(known, grid, like.device)
        inside = grid.contains(points)
        if not inside.any():
            raise InputError(
                f"no known velocity lies inside the {grid}; "
                "give x, y and z in the survey's coordinates"
            )
        if outside := int((~inside).sum()):
            warn(f"{outside} known velocities lie outside the grid and are not used; see `extent`")
        velocity = as_floats(known.velocity, "velocity").to(like)[inside]
        error = torch.full_like(velocity, USUAL_ERROR)
        if known.error is not None:
            stated = as_floats(known.error, "error").to(like)[inside]
            error = (stated / velocity).nan_to_num(USUAL_ERROR)

        places = grid.local(points[inside])
        node, weight = grid.corners(places)
        row = torch.arange(len(node), device=like.device)[:, None]
        sampling = SparseMatrix.summing(row, node, weight.to(like.dtype), (len(node), grid.size))
        # A log has many samples in each cell, and together they are one measurement of it.
        cell = node[:, 0].unique(return_inverse=True)[1]
        std = (cell.bincount()[cell].to(like).sqrt() * error).clamp(min=LEAST_ERROR)
        return cls(
            residual=torch.zeros_like(std),
            ground=ground,
            grid=grid,
            places=places.to(like),
            sampling=sampling,
            log_slowness=-velocity.log(),
            std=std,
        )

    def summary(self) -> dict[str, Any]:
        """Each point in the model's coordinates, x first, and then its velocity."""
        places = self.places.double()
        points = (places + places.new_tensor(self.grid.origin)).flip(-1)
        rows = torch.cat([points, (-self.log_slowness).exp()[:, None]], -1)
        kept = rows[:: math.ceil(len(rows) / MOST_KEPT)]
        return {"known_velocities": kept.round(decimals=4).tolist()}

    def at(self, maps: Maps) -> Self:
        return replace(self, residual=self.log_slowness - self.prediction(maps)[0])

    def prediction(self, maps: Maps) -> Tensor:
        if self.medium is None:
            return self.sampling(maps[self.ground])
        # To first order in the elongation, which is within 0.3 % up to a ratio of 1.4.
        return self.sampling(maps[self.ground] + maps[self.medium][..., 0] / 2)

    @property
    def weight(self) -> Tensor:
        return 1 / self.std
