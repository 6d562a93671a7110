"""The two kinds of part that an inversion is made of.

A block owns unknowns and their prior, and makes a map of them. A term owns data and their noise,
and predicts the data from the maps. Both are frozen: each step makes new ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchtomo.inversion.solver.matrix_free import Jacobian
from torchtomo.numerics.sparse import Rows

Part = TypeVar("Part")
Part_co = TypeVar("Part_co", covariant=True)


@dataclass(frozen=True)
class Key(Generic[Part_co]):
    """The name of a part, which also tells a type checker what kind of part it is."""

    name: str


class Parts(Generic[Part_co]):
    """Blocks or terms by their keys, in a fixed order."""

    def __init__(self, parts: Mapping[Key[Any], Part_co]) -> None:
        self._parts = dict(parts)

    def __getitem__(self, key: Key[Part]) -> Part:
        return self._parts[key]  # type: ignore[return-value]

    def __iter__(self) -> Iterator[Part_co]:
        return iter(self._parts.values())

    def __contains__(self, key: Key[Any]) -> bool:
        return key in self._parts

    def items(self) -> Iterator[tuple[Key[Any], Part_co]]:
        return iter(self._parts.items())

    def of_kind(self, kind: type[Part]) -> dict[Key[Part], Part]:
        """Every part that is of this class."""
        return {key: part for key, part in self.items() if isinstance(part, kind)}

    def each(self, change: Callable[[Part_co], Part]) -> "Parts[Part]":
        """With every part put through `change`."""
        return Parts({key: change(part) for key, part in self.items()})

    def replacing(self, key: Key[Part], part: Part) -> "Parts[Part_co]":
        """With this part in place of the one of that key, or after the others."""
        return Parts({**self._parts, key: part})  # type: ignore[dict-item]

    def without(self, key: Key[Any]) -> "Parts[Part_co]":
        return Parts({other: part for other, part in self.items() if other != key})


# Each block's map, with a leading axis over a batch of models.
Maps = Mapping[Key[Any], Tensor]


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """Data, and how they compare with the present model."""

    residual: Tensor  # (rows,): observed less predicted

    @abstractmethod
    def at(self, maps: Maps) -> Self:
        """The term for one model, as a batch of one. This is where any rays are traced."""

    @abstractmethod
    def prediction(self, maps: Maps) -> Tensor:
        """(batch, rows), for models near the present one. Autograd takes the Jacobian from it.

        It is linear in the maps. Only its changes are used, so it leaves out any constant.
        """

    def derivatives(self, key: Key[Any], slopes: Maps, rows: Rows) -> Tensor:
        """(size, rows): of some rows, by the values of the block that has this `key`.

        `slopes` holds that block's own, and a zero map for each of the others.
        """
        return self.prediction(slopes)[:, rows]

    @property
    @abstractmethod
    def weight(self) -> Tensor:
        """(rows,): what turns each residual into a unit normal for the next step."""

    def cost(self) -> Tensor:
        """Twice the negative log-likelihood, but for a constant."""
        return (self.weight * self.residual).square().sum()

    @property
    def log_variance(self) -> float:
        """The sum over its rows, which completes the `cost`. A noise that is fixed may omit it."""
        return 0.0

    @property
    def count(self) -> float:
        """How many measurements a cross-validation may leave out. A mere constraint has none."""
        return 0.0

    @property
    def typical_std(self) -> float:
        """The size of the noise. While it still changes, the inversion has not settled."""
        return 1.0

    def refitted(self, determined: float) -> Self:
        """With the noise that the residuals show, given its own `determined` degrees of freedom."""
        return self

    def for_posterior(self) -> Self:
        """With any wider noise that the deviations should come from. Twice is as good as once."""
        return self

    def summary(self) -> dict[str, Any]:
        """Its own entries in the result's summary."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Block(ABC):
    """Unknowns with independent normal priors about zero. Any correlation belongs in `map`."""

    values: Tensor  # (size,)

    @abstractmethod
    def map(self, values: Tensor) -> Tensor:
        """What the terms see of `values` : (batch, size). It must be differentiable."""

    @abstractmethod
    def prior_std(self) -> Tensor:
        """(size,). An unknown whose deviation is zero is held at zero."""

    def present_map(self) -> Tensor:
        """Of its own values, as a batch of one."""
        return self.map(self.values[None])

    def slopes(self) -> Tensor:
        """(size, ...): the map's derivative by each value. Only a small fit asks for them whole."""
        units = torch.ones_like(self.values).diag()
        return Jacobian(self.map, self.values.expand_as(units))(units)

    @property
    def firmness(self) -> float:
        """How many times the real doubt exceeds `prior_std`, which the posterior must allow for."""
        return 1.0

    def held_std(self) -> Tensor:
        """(size,): the doubt about any unknown that is held, which the posterior must allow for."""
        return self.values.new_zeros(len(self.values))

    def penalty(self, values: Tensor) -> Tensor:
        """(batch, n), linear: anything else that the prior wants near zero, over its deviation."""
        return values[:, :0]

    def longest_step(self, change: Tensor) -> float:
        """The share of `change` : (size,) over which the terms' predictions can be trusted."""
        return 1.0

    def map_change(self, change: Tensor) -> Tensor:
        """What a `change` : (size,) of the values does to the map."""
        return self.map(torch.stack([self.values, self.values + change])).diff(dim=0)[0]

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        """With its prior moved towards the one under which the data are most probable.

        `values` are those of a full step, and `resolution` says how far the data determine each.
        """
        return self

    def for_posterior(self) -> Self:
        """With any wider prior that the deviations should come from. Twice is as good as once."""
        return self

    def settings(self) -> dict[str, Any]:
        """The block's choices, for the summary."""
        return {}

    def with_values(self, values: Tensor) -> Self:
        """With other values. The terms do not follow until they are evaluated again."""
        return replace(self, values=values)


def share_within(change: Tensor, largest: float) -> float:
    """The share of a `change` that keeps all of it within the `largest` size."""
    return largest / max(float(change.abs().max()), largest)
