"""Terms that see the ground as layers, and the way there for one that sees only a grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.solver.matrix_free import Jacobian
from torchtomo.inversion.solver.parts import Key, Maps, Term
from torchtomo.strata.model import Strata
from torchtomo.strata.on_grid import mean_slowness

# The derivatives are taken for a few rows at a time, as each needs every layer on the whole grid.
ROWS_AT_ONCE = 32


class LayerKeys(NamedTuple):
    """The blocks whose maps are the parts of a `Strata`."""

    tops: Key[Any]
    slowness: Key[Any]
    gradient: Key[Any]

    def strata(self, x: Tensor, maps: Maps, row: int | slice = 0) -> Strata:
        """The model in one `row` of the maps' batch, or in several."""
        return Strata(x, *(maps[key][row] for key in self))


@dataclass(frozen=True, kw_only=True)
class LayeredTerm(Term):
    """Any data on layers."""

    keys: LayerKeys
    x: Tensor  # of the nodes


@dataclass(frozen=True, kw_only=True)
class GriddedLayers(LayeredTerm):
    """A `term` of the gridded log slowness, which is shown the layers drawn on that grid."""

    term: Term
    ground: Key[Any]  # where the term looks for its map
    grid: Grid
    maps: Maps | None = None  # of the present model

    def _with_ground(self, maps: Maps) -> Maps:
        strata = self.keys.strata(self.x, maps, slice(None))
        return {**maps, self.ground: mean_slowness(strata, self.grid).flatten(1).log()}

    @cached_property
    def _sensitivity(self) -> Tensor:
        """(rows, entries): the derivatives by the layers' maps, flattened one after another."""
        maps = self.maps
        assert maps is not None, "the term has not been evaluated"
        shapes = [maps[key].shape[1:] for key in self.keys]

        def prediction(entries: Tensor) -> Tensor:
            parts = entries.split([shape.numel() for shape in shapes], -1)
            each = zip(self.keys, parts, shapes, strict=True)
            layers = {key: part.unflatten(-1, shape) for key, part, shape in each}
            return self.term.prediction(self._with_ground({**maps, **layers}))

        present = torch.cat([maps[key].flatten(1) for key in self.keys], -1)
        units = torch.ones_like(self.residual).diag()
        rows = [
            Jacobian(prediction, present.expand(len(some), -1)).transposed(some)
            for some in units.split(ROWS_AT_ONCE)
        ]
        return torch.cat(rows)

    def at(self, maps: Maps) -> Self:
        term = self.term.at(self._with_ground(maps))
        return replace(self, residual=term.residual, term=term, maps=maps)

    def prediction(self, maps: Maps) -> Tensor:
        # The term may see other blocks too, such as a calibration of its own.
        total = self.term.prediction({**maps, self.ground: self.x.new_zeros(1, self.grid.size)})
        layers = [maps[key].flatten(1) for key in self.keys]
        slopes = self._sensitivity.split([each.shape[1] for each in layers], -1)
        return sum((each @ slope.T for each, slope in zip(layers, slopes, strict=True)), total)

    @property
    def weight(self) -> Tensor:
        return self.term.weight

    def cost(self) -> Tensor:
        return self.term.cost()

    @property
    def log_variance(self) -> float:
        return self.term.log_variance

    @property
    def count(self) -> float:
        return self.term.count

    @property
    def typical_std(self) -> float:
        return self.term.typical_std

    def refitted(self, determined: float) -> Self:
        return replace(self, term=self.term.refitted(determined))

    def for_posterior(self) -> Self:
        return replace(self, term=self.term.for_posterior())

    def summary(self) -> dict[str, Any]:
        return self.term.summary()
