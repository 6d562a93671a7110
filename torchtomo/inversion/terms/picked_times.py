"""What every term of picked times has, however its ground predicts them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.inversion.noise import Noise
from torchtomo.inversion.observations import Observations
from torchtomo.inversion.parts import Key, Maps, Term


@dataclass(frozen=True, kw_only=True)
class PickedTimes(Term):
    """One survey's picks. Each is a time through the ground, plus the maps of some delays."""

    data: Observations
    noise: Noise
    delays: tuple[Key[Any], ...]
    moves: Tensor  # (shots, 3), m: from each stated position to the one that is used

    @abstractmethod
    def times_of(self, survey: Survey) -> Tensor:
        """Through the present ground alone, s, for any pairs."""

    @property
    def survey(self) -> Survey:
        """The picks' pairs, with their shots moved."""
        stated = self.data.survey
        return Survey(stated.sources + self.moves[self.data.shot], stated.receivers)

    def delay(self, maps: Maps) -> Tensor:
        """(batch, picks), s."""
        first, *others = (maps[key] for key in self.delays)
        return sum(others, first)

    def with_moves(self, moves: Tensor) -> Self:
        """The term must then be evaluated again."""
        return replace(self, moves=moves)

    @property
    def robust_weight(self) -> Tensor:
        """(picks,), from one for a pick that fits to zero for a wild one."""
        return self.noise.robust_weight(self.residual)

    @property
    def weight(self) -> Tensor:
        return (self.data.copy_weight * self.robust_weight).sqrt() / self.noise.std

    def cost(self) -> Tensor:
        return self.noise.cost(self.residual)

    @property
    def count(self) -> float:
        return float((self.data.copy_weight * self.robust_weight).sum())

    @property
    def typical_std(self) -> float:
        return float(self.noise.std.median())

    def refitted(self, determined: float) -> Self:
        return replace(self, noise=self.noise.refitted(self.residual, determined))
