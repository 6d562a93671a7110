"""One fit under one guess about the kind of ground, and how probable it makes the data."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Self

from torchtomo.inversion.blocks.bodies import Body, bodies_of
from torchtomo.inversion.keys import GROUND, TIMES
from torchtomo.inversion.problem import Outcome
from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.terms.picked_times import PickedTimes


class Kind(StrEnum):
    """Of ground. The values are what `summary.json` says."""

    SMOOTH = "smooth"
    LAYERED = "layered"
    HIDDEN = "hidden layer"
    SLOW = "slow layer"
    GRADED = "graded"
    ANISOTROPIC = "anisotropic"


@dataclass(frozen=True, eq=False)
class Member:
    """Of an ensemble."""

    kind: Kind
    outcome: Outcome
    interfaces: int = 0  # not counting the top of a hidden or a slow layer
    prior_odds: float = 1.0  # against smooth ground, before any pick is seen

    @property
    def fit(self) -> Fit:
        return self.outcome.fit

    @property
    def times(self) -> PickedTimes:
        """The main survey's, through its best ground."""
        return self.fit.terms[TIMES]

    @property
    def bodies(self) -> tuple[Body, ...]:
        """Its zones, bands and contacts."""
        return bodies_of(self.fit.blocks[GROUND]) if GROUND in self.fit.blocks else ()

    @property
    def is_sharp(self) -> bool:
        """Whether it has boundaries, which a mean with other members would smear."""
        return bool(self.interfaces or self.bodies)

    @cached_property
    def log_evidence(self) -> float:
        """Of the data."""
        return log_evidence(self.outcome.appraised)

    def with_evidence(self) -> Self:
        """With that worked out now, by the process that has fitted it."""
        _ = self.log_evidence
        return self


def log_evidence(fit: Fit) -> float:
    """Of the data, by Laplace's approximation, less a constant that all members share.

        -2 log evidence = cost + Σ log variance + log det Hessian

    The cost is the data's and the prior's. The Hessian is in units of the prior, so its
    determinant is Occam's factor (MacKay, 1992).
    """
    log_variance = sum(term.log_variance for term in fit.terms)
    return -(fit.cost(fit.prior_std()) + log_variance + linearise(fit).log_determinant()) / 2
