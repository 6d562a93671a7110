"""First arrivals through layers under an areal survey."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.terms.layered_term import LayeredTerm
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.sparse import Rows, SparseMatrix
from torchtomo.strata.areal import ArealRays, as_table
from torchtomo.strata.on_grid import mean_slowness


@dataclass(frozen=True, kw_only=True)
class ArealArrivals(PickedTimes, LayeredTerm):
    """A million picks' matrices take gigabytes, so a finished member keeps none."""

    found: ArealRays | None = None

    @property
    def traced(self) -> ArealRays:
        assert self.found is not None, "the term has not been evaluated"
        return self.found

    @cached_property
    def slowness(self) -> Tensor:
        slowness = mean_slowness(self.traced.strata, self.grid).view(self.grid.shape)
        return slowness.clamp(*self.slowness_limits)

    @property
    def rays(self) -> SparseMatrix:
        return self.traced.lengths()

    @cached_property
    def _sensitivity(self) -> SparseMatrix:
        return self.traced.sensitivity()

    def at(self, maps: Maps) -> Self:
        found = ArealRays.traced(self.keys.strata(self.x, maps), self.grid, self.survey)
        residual = self.data.time - found.time - self.delay(maps)[0]
        return replace(self, found=found, residual=residual)

    def ground_prediction(self, maps: Maps, rows: Rows) -> Tensor:
        return self._sensitivity.of_rows(rows)(as_table(*(maps[key] for key in self.keys)))

    def times_of(self, survey: Survey) -> Tensor:
        return ArealRays.traced(self.traced.strata, self.grid, survey).time
