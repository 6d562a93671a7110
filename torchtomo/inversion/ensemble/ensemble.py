"""The members that were fitted to a survey, with their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.inversion.ensemble.member import Member
from torchtomo.inversion.ensemble.weights import log_weights
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.stopping import Stop

# A member with less weight would not get one draw in a few hundred.
NEGLIGIBLE = 1 / 256


class Rock(NamedTuple):
    """What counts as rock."""

    velocity: float  # m/s, at which it starts
    chosen_by: str


@dataclass(frozen=True)
class Ensemble:
    """Its first member is the smooth one, unless the picks hold later arrivals too."""

    members: tuple[Member, ...]
    weights: Tensor  # (members,), on the CPU
    reported: Tensor  # the same among those that the options allow, which give each figure's value
    frame: Frame | None = None  # if layers were fitted
    has_phases: bool = False  # whether the picks hold later arrivals too
    untried: str = ""  # why no layers were tried on a refraction survey
    findings: Mapping[str, Any] = field(default_factory=dict)  # further entries of the summary
    rock: Rock | None = None  # if it had to be settled before the draws

    @classmethod
    def weighed(
        cls, members: Sequence[Member], allowed: Sequence[Member] | None = None, **others: Any
    ) -> Self:
        """By their evidence. The options may have `allowed` only some."""
        logs = log_weights(members)
        is_allowed = torch.tensor([each in (allowed or members) for each in members], device="cpu")
        reported = logs.masked_fill(~is_allowed, -torch.inf).softmax(0)
        return cls(tuple(members), logs.exp(), reported, **others)

    def with_members(self, more: Sequence[Member]) -> Self:
        """Weighed again with some that have interfaces, which are reported if the others are."""
        members = (*self.members, *more)
        allowed = [each for each, share in zip(self.members, self.reported, strict=True) if share]
        allowed += more if any(each.interfaces for each in allowed) else ()
        weighed = self.weighed(members, allowed)
        return replace(self, members=members, weights=weighed.weights, reported=weighed.reported)

    def reweighed(self, log_probability: Tensor) -> Self:
        """By each member's probability of further data."""
        weights, reported = (
            (each.log() + log_probability).softmax(0) for each in (self.weights, self.reported)
        )
        return replace(self, weights=weights, reported=reported)

    @property
    def shares(self) -> Tensor:
        """Of the draws. Where the options and the evidence disagree, each gets half of them."""
        return (self.weights + self.reported) / 2

    @property
    def is_overruled(self) -> bool:
        """Whether the options have left out most of the weight."""
        return bool(self.weights[self.reported > 0].sum() < 1 / 2)

    @property
    def counted(self) -> dict[Member, float]:
        """The reported members that are not negligible, with weights that add up to one."""
        kept = self.reported * (self.reported >= NEGLIGIBLE)
        each = zip(self.members, (kept / kept.sum()).tolist(), strict=True)
        return {member: weight for member, weight in each if weight}

    @property
    def lead(self) -> Member:
        """The heaviest that is reported. Its noise and its settings stand for the others'."""
        return self.members[int(self.reported.argmax())]

    @property
    def heaviest(self) -> Member:
        """By the evidence alone."""
        return self.members[int(self.weights.argmax())]

    @property
    def stopped(self) -> Stop:
        """Why the heaviest stopped of those that finished, or else why the `lead` did.

        Members that count fit about equally well. So if one has finished, more steps cannot help.
        """
        counted = self.counted
        finished = [each for each in counted if not each.fit.stopped.is_unfinished]
        return max(finished, key=lambda each: counted[each], default=self.lead).fit.stopped

    def mean_fit(self) -> Fit:
        """The `lead`'s, with the weighted mean of the members' delays and residuals."""
        counted = self.counted.items()
        # The appraisal's noise decides which picks are outliers.
        times = self.lead.outcome.appraised.terms[TIMES]
        fit = self.lead.fit
        for key in self.lead.times.delays:
            values = sum(weight * each.fit.blocks[key].values for each, weight in counted)
            fit = fit.with_block(key, fit.blocks[key].with_values(values))
        residual = torch.stack([weight * each.times.residual for each, weight in counted]).sum(0)
        return fit.with_term(TIMES, replace(times, residual=residual))
