"""First arrivals through layers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.terms.layered_term import LayeredTerm
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.sparse import Rows, SparseMatrix
from torchtomo.strata.legs import Rays, as_table
from torchtomo.strata.model import Strata
from torchtomo.strata.on_grid import mean_slowness, ray_lengths
from torchtomo.strata.tracing import Spread, Tracer, first_arrivals, first_rays


class Traced(NamedTuple):
    """What tracing one model found."""

    strata: Strata
    phase: Tensor  # (picks,)
    legs: Rays
    sensitivity: SparseMatrix  # by the entries of `as_table`


@dataclass(frozen=True, kw_only=True)
class LayeredArrivals(PickedTimes, LayeredTerm):
    """Picks, as the times of whichever direct or refracted wave comes first, or of known phases."""

    spread: Spread
    phase: Tensor | None = None  # (picks,), if each is known to be a certain wave
    found: Traced | None = None

    @property
    def traced(self) -> Traced:
        assert self.found is not None, "the term has not been evaluated"
        return self.found

    @cached_property
    def slowness(self) -> Tensor:
        return mean_slowness(self.traced.strata, self.grid).clamp(*self.slowness_limits)

    @property
    def rays(self) -> SparseMatrix:
        return ray_lengths(self.traced.legs, self.traced.strata, self.grid)

    def at(self, maps: Maps) -> Self:
        strata = self.keys.strata(self.x, maps)
        if self.phase is None:
            phase, legs = first_rays(strata, self.spread)
        else:
            phase, legs = self.phase, Tracer(strata, self.spread).rays(self.phase)
        time, sensitivity = legs.linearised(strata)
        residual = self.data.time - time - self.delay(maps)[0]
        return replace(self, found=Traced(strata, phase, legs, sensitivity), residual=residual)

    def ground_prediction(self, maps: Maps, rows: Rows) -> Tensor:
        table = as_table(self.x, *(maps[key] for key in self.keys))
        return self.traced.sensitivity.of_rows(rows)(table)

    def times_of(self, survey: Survey) -> Tensor:
        return first_arrivals(self.traced.strata, self.grid, survey)[0]

    def with_moves(self, moves: Tensor) -> Self:
        moved = replace(self, moves=moves)
        return replace(moved, spread=Spread.on(self.grid, moved.survey))
