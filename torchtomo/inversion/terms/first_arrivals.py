"""First arrivals along rays through a grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.errors import muted_warnings
from torchtomo.inversion.parts import Key, Maps
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.operator import traveltimes
from torchtomo.traveltime.tracing import RayShape, trace_rays


@dataclass(frozen=True, kw_only=True)
class FirstArrivals(PickedTimes):
    """Picks, as times through the map of log slowness that the block `ground` makes."""

    ground: Key[Any]
    ray_shape: RayShape
    log_slowness: Tensor  # (nodes,), before the bounds
    traced: SparseMatrix | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds on log slowness."""
        if self.bounds is None:
            return -math.inf, math.inf
        slowest, fastest = self.bounds
        return -math.log(fastest), -math.log(slowest)

    @cached_property
    def slowness(self) -> Tensor:
        return self.log_slowness.clamp(*self.limits).exp().view(self.grid.shape)

    @property
    def rays(self) -> SparseMatrix:
        assert self.traced is not None, "the term has not been evaluated"
        return self.traced

    @cached_property
    def sensitivity(self) -> SparseMatrix:
        """The times' derivatives by log slowness. A node that is held at a bound has none."""
        is_within = self.log_slowness == self.log_slowness.clamp(*self.limits)
        return self.rays.scaled(torch.where(is_within, self.slowness.flatten(), 0))

    def at(self, maps: Maps) -> Self:
        moved = replace(self, log_slowness=maps[self.ground][0])
        rays = self.traced
        if rays is None or self.ray_shape == "curved":
            # A trial model may defeat the solver and be dropped. The final one is traced again.
            with muted_warnings():
                rays = trace_rays(moved.slowness, self.grid, self.survey, self.ray_shape).lengths
        predicted = rays(moved.slowness.flatten()) + self.delay(maps)[0]
        return replace(moved, traced=rays, residual=self.data.time - predicted)

    def prediction(self, maps: Maps) -> Tensor:
        return self.sensitivity(maps[self.ground]) + self.delay(maps)

    def times_of(self, survey: Survey) -> Tensor:
        return traveltimes(self.slowness, self.grid, survey, rays=self.ray_shape)

    def with_moves(self, moves: Tensor) -> Self:
        return replace(self, moves=moves, traced=None)
