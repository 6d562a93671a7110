"""Picks of unknown phase as a term of the inversion, whose steps are then EM's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.terms.layered_term import LayeredTerm
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.phases import em
from torchtomo.strata.legs import as_table
from torchtomo.strata.model import Strata
from torchtomo.strata.tracing import Spread, Tracer

LEAST_MEMBERSHIP = 0.01
# In errors behind the first arrival. A closer reflection would merely take that arrival's late
# picks.
LEAST_LAG = 3
# The errors shrink to no less than this share in a step, so that the classes harden slowly.
COOLING = 0.7


class Curves(NamedTuple):
    """What tracing one model found. A row of the term is one pick as one phase."""

    strata: Strata
    time: Tensor  # (phases, picks), s
    exists: Tensor
    phase: Tensor  # (rows,)
    pick: Tensor
    sensitivity: SparseMatrix


@dataclass(frozen=True, kw_only=True)
class Memberships(LayeredTerm):
    """Each pick counts towards each phase by its membership. The cost is the mixture's own."""

    data: em.OffsetPicks  # with a number for each pick in place of its offset
    state: em.State  # of which only the errors' scale and the rates are used
    spread: Spread
    found: Curves | None = None

    @property
    def curves(self) -> Curves:
        assert self.found is not None, "the term has not been evaluated"
        return self.found

    @cached_property
    def expectation(self) -> em.Expectation:
        """The E step."""
        return em.expect(self.state, self.data, self.curves.time[None], self.curves.exists[None])

    def at(self, maps: Maps) -> Self:
        strata = self.keys.strata(self.x, maps)
        tracer = Tracer(strata, self.spread)
        time, exists = tracer.all_times()
        time = time.double()
        first = time.masked_fill(~exists, torch.inf).amin(0)
        lag = time[strata.layers :] - first
        exists[strata.layers :] &= lag > LEAST_LAG * self.state.scale * self.data.error
        found = em.expect(self.state, self.data, time[None], exists[None])
        phase, pick = (found.memberships[0, :-1] > LEAST_MEMBERSHIP).nonzero().unbind(-1)
        traced, sensitivity = tracer.rays(phase, pick).linearised(strata)
        # Only the traced rays know their way out of the plane.
        time[phase, pick] = traced.double()
        curves = Curves(strata, time, exists, phase, pick, sensitivity)
        return replace(self, found=curves, residual=self.data.time[pick].float() - traced)

    def prediction(self, maps: Maps) -> Tensor:
        return self.curves.sensitivity(as_table(self.x, *(maps[key] for key in self.keys)))

    @property
    def _membership(self) -> Tensor:
        """(rows,)."""
        return self.expectation.memberships[0, self.curves.phase, self.curves.pick]

    @property
    def weight(self) -> Tensor:
        std = self.state.scale * self.data.error[self.curves.pick]
        return (self._membership.sqrt() / std).float()

    def cost(self) -> Tensor:
        # Without the densities' norms it has the size of a χ², which the stages' tolerances need.
        norms = (self.state.scale * self.data.error).log().sum()
        return -2 * (self.expectation.log_likelihood[0] + norms)

    @property
    def count(self) -> float:
        return float(self._membership.sum())

    @property
    def typical_std(self) -> float:
        return float(self.state.scale * self.data.error.median())

    def refitted(self, determined: float) -> Self:
        data = self.data
        scale = COOLING * self.state.scale
        if not data.has_fixed_scale:
            chi2 = (self._membership * (self.residual / data.error[self.curves.pick]) ** 2).sum()
            scale = scale.maximum((chi2 / max(self.count - determined, 1)).sqrt())
        rates = em.class_rates(data, self.expectation)
        state = replace(self.state, scale=scale.clamp(min=data.least_scale), rates=rates)
        return replace(self, state=state)
