"""First arrivals along rays through a grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.survey import Survey
from torchtomo.inversion.solver.parts import Key, Maps
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.sparse import Rows, SparseMatrix
from torchtomo.traveltime.kept_rays import KeptRays
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.spot_check import require_agreement
from torchtomo.traveltime.tracing import RayShape, Tracing


@dataclass(frozen=True, kw_only=True)
class FirstArrivals(PickedTimes):
    """Picks, as times through the map of log slowness that the block `ground` makes.

    A block `medium` may add an elongation, and a block `holes` may move the sensors.
    """

    ground: Key[Any]
    ray_shape: RayShape
    log_slowness: Tensor  # (nodes,), before the bounds
    traced: KeptRays | None = None
    medium: Key[Any] | None = None
    elongation: Tensor | None = None  # (*grid.shape, parts)
    holes: Key[Any] | None = None
    hole_moves: Tensor | None = None  # (shots + stations, 3), m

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
    def _traced(self) -> Rays:
        assert self.traced is not None, "the term has not been evaluated"
        return self.traced.rays

    @property
    def rays(self) -> SparseMatrix:
        return self._traced.lengths

    @property
    def _ends(self) -> tuple[Tensor, Tensor]:
        """Each pick's source and receiver among the shots and then the stations."""
        return self.data.shot, len(self.data.shots) + self.data.station

    @property
    def survey(self) -> Survey:
        survey = super().survey
        if self.hole_moves is None:
            return survey
        source, receiver = (self.hole_moves[end] for end in self._ends)
        return Survey(survey.sources + source, survey.receivers + receiver)

    @cached_property
    def sensitivity(self) -> SparseMatrix:
        """The times' derivatives by log slowness. A node that is held at a bound has none."""
        is_within = self.log_slowness == self.log_slowness.clamp(*self.limits)
        by_slowness = self._traced.by_slowness(self.elongation)
        return by_slowness.scaled(torch.where(is_within, self.slowness.flatten(), 0))

    @cached_property
    def _by_elongation(self) -> SparseMatrix:
        assert self.elongation is not None
        return self._traced.by_elongation(self.slowness, self.elongation)

    @cached_property
    def _by_moves(self) -> SparseMatrix:
        """The times' derivatives by the flattened `hole_moves`, with each ray's ends straight."""
        assert self.hole_moves is not None
        survey = self.survey
        heading = functional.normalize(survey.receivers - survey.sources, dim=-1).float()
        ends = (survey.sources, survey.receivers)
        leaving, arriving = (self.grid.sample(self.slowness, self.grid.local(end)) for end in ends)
        values = torch.stack([-leaving, arriving], 1)[..., None] * heading[:, None]
        axis = torch.arange(3, device=values.device)
        columns = 3 * torch.stack(self._ends, 1)[..., None] + axis
        rows = torch.arange(len(survey), device=values.device)[:, None, None]
        return SparseMatrix.summing(rows, columns, values, (len(survey), self.hole_moves.numel()))

    def _inside_the_grid(self, moves: Tensor) -> Tensor:
        """Moves of the shots and the stations, cut short at the grid's edges."""
        grid = self.grid
        sensors = torch.cat([self.data.shots + self.moves, self.data.stations])
        local = grid.local(sensors + moves).clamp(min=0).minimum(sensors.new_tensor(grid.lengths))
        moved = grid.on_map((local + sensors.new_tensor(grid.origin)).flip(-1))
        return moved - grid.on_map(grid.coordinates(sensors))

    def _tracing(self, survey: Survey) -> Tracing:
        ground = (self.slowness, self.grid)
        return Tracing.of(*ground, survey, self.ray_shape, "auto", self.elongation)

    def _has_the_rays_of(self, other: Self) -> bool:
        """Whether nothing has changed that would move them, as when only delays have."""
        if self.traced is None or self.holes is not None:
            return False
        if self.ray_shape == "straight":
            return True
        return self.medium is None and self.log_slowness.equal(other.log_slowness)

    def _times_along(self, rays: Rays) -> Tensor:
        return rays.by_slowness(self.elongation)(self.slowness.flatten())

    def at(self, maps: Maps) -> Self:
        moved = replace(self, log_slowness=maps[self.ground][0])
        if self.medium is not None:
            moved = replace(moved, elongation=maps[self.medium].view(*self.grid.shape, -1))
        if self.holes is not None:
            moved = replace(moved, hole_moves=self._inside_the_grid(maps[self.holes][0]))
        if not self._has_the_rays_of(moved):
            moved = replace(moved, traced=KeptRays(moved._tracing(moved.survey).rays))
        predicted = moved._times_along(moved._traced) + self.delay(maps)[0]
        return replace(moved, residual=self.data.time - predicted)

    def ground_prediction(self, maps: Maps, rows: Rows) -> Tensor:
        times = self.sensitivity.of_rows(rows)(maps[self.ground])
        if self.medium is not None:
            times = times + self._by_elongation.of_rows(rows)(maps[self.medium].flatten(1))
        if self.holes is not None:
            times = times + self._by_moves.of_rows(rows)(maps[self.holes].flatten(1))
        return times

    def times_of(self, survey: Survey) -> Tensor:
        if self.traced is None or not survey.ends.equal(self.survey.ends):
            return self._tracing(survey).times()
        self.traced.give_warnings()
        return self._times_along(self._traced)

    def check_on_the_cpu(self) -> None:
        if self.slowness.device.type != "cpu":
            times = self._times_along(self._traced)
            ground = (self.slowness, self.elongation, self.grid)
            require_agreement(times, *ground, self.survey, self.ray_shape)

    def with_moves(self, moves: Tensor) -> Self:
        return replace(self, moves=moves, traced=None)
