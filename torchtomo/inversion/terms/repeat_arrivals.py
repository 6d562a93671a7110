"""The picks of further surveys, whose errors partly repeat those of the earlier ones.

A pick's error is its own, plus a part that belongs to its pair of positions and is the same in
every survey: from the sensors' places, the wave's shape, and whatever the model cannot draw. So
each residual is taken less what the earlier residuals of its pair say of that part. Where the part
is large this leaves the difference of two times, and a pair that is new counts by itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Key, Maps, Term
from torchtomo.inversion.terms.first_arrivals import FirstArrivals
from torchtomo.inversion.terms.noise import (
    APPROACH,
    LEAST_FREEDOM,
    ROBUST_VARIANCE,
    robust_cost,
    robust_weight,
)

# No part of an error is smaller than this share of another, so that none divides by zero.
LEAST_SHARE = 1e-2
# Fewer differences cannot show the size of their errors.
FEWEST_DIFFERENCES = 20


@dataclass(frozen=True)
class Visit:
    """One survey among several."""

    arrivals: FirstArrivals
    pair: Tensor  # (picks,): each one's index among the pairs of all the surveys
    error: Tensor  # (picks,), s: the pattern of the picks' own errors
    scale: float  # the factor on those
    least_scale: float = 0.0


@dataclass(frozen=True, kw_only=True)
class RepeatArrivals(Term):
    """The rows are the picks of every visit but the first, which is the baseline."""

    visits: tuple[Visit, ...]
    changes: Key[Any]
    pairs: int
    whole_std: float  # s: of a baseline pick, with the part that repeats
    are_delays: bool  # whether the later times were measured from the baseline's

    @cached_property
    def _own_variances(self) -> list[Tensor]:
        """Of each visit's picks, in units of the typical error, which suits float32."""
        own = [(visit.scale * visit.error / self._unit) ** 2 for visit in self.visits]
        if self.are_delays:
            own[0] = torch.full_like(own[0], LEAST_SHARE**2)
        return own

    @cached_property
    def _unit(self) -> float:
        return self.visits[-1].scale * float(self.visits[-1].error.median())

    @cached_property
    def repeating_std(self) -> float:
        """Of the part that repeats, s."""
        variance = (self.whole_std / self._unit) ** 2 - float(self._own_variances[0].median())
        return self._unit * math.sqrt(max(variance, LEAST_SHARE**2))

    def _precisions(self) -> Iterator[Tensor]:
        """Of each pair's repeating error, before each visit but the first."""
        precision = self.residual.new_full((self.pairs,), (self._unit / self.repeating_std) ** 2)
        for visit, variance in zip(self.visits[:-1], self._own_variances, strict=False):
            precision = precision.index_add(0, visit.pair, 1 / variance)
            yield precision

    @cached_property
    def std(self) -> Tensor:
        """(rows,), s."""
        each = zip(self.visits[1:], self._own_variances[1:], self._precisions(), strict=True)
        variances = [own + 1 / precision[visit.pair] for visit, own, precision in each]
        return self._unit * torch.cat(variances).sqrt()

    def _less_what_repeats(self, values: Sequence[Tensor]) -> Tensor:
        """From each visit's `values` : (batch, picks) to (batch, rows)."""
        total = values[0].new_zeros(len(values[0]), self.pairs)
        rows = []
        for number, precision in enumerate(self._precisions()):
            weighted = values[number] / self._own_variances[number]
            total = total.index_add(1, self.visits[number].pair, weighted)
            repeating = (total / precision).index_select(1, self.visits[number + 1].pair)
            rows.append(values[number + 1] - repeating)
        return torch.cat(rows, 1)

    def _each_ground(self, maps: Maps) -> Iterator[tuple[FirstArrivals, Maps]]:
        first, *later = (visit.arrivals for visit in self.visits)
        yield first, maps
        for arrivals, change in zip(later, maps[self.changes].unbind(1), strict=True):
            yield arrivals, {**maps, first.ground: maps[first.ground] + change}

    def with_visits(self, visits: Sequence[Visit]) -> Self:
        """With the residuals that follow from them."""
        term = replace(self, visits=tuple(visits))
        residuals = [visit.arrivals.residual[None] for visit in visits]
        return replace(term, residual=term._less_what_repeats(residuals)[0])

    def at(self, maps: Maps) -> Self:
        each = zip(self.visits, self._each_ground(maps), strict=True)
        return self.with_visits(
            [replace(visit, arrivals=arrivals.at(own)) for visit, (arrivals, own) in each]
        )

    def prediction(self, maps: Maps) -> Tensor:
        times = [arrivals.prediction(own) for arrivals, own in self._each_ground(maps)]
        return self._less_what_repeats(times)

    def by_visit(self, values: Tensor) -> Sequence[Tensor]:
        """`values` : (..., rows), split among the later visits."""
        return values.split([len(visit.pair) for visit in self.visits[1:]], -1)

    @cached_property
    def _copy_weight(self) -> Tensor:
        return torch.cat([visit.arrivals.data.copy_weight for visit in self.visits[1:]])

    @property
    def _is_robust(self) -> bool:
        return self.visits[0].arrivals.noise.is_robust

    @property
    def robust_weight(self) -> Tensor:
        """(rows,), from one for a pick that fits to zero for a wild one."""
        return robust_weight(self.residual / self.std * self._is_robust)

    @property
    def weight(self) -> Tensor:
        return (self._copy_weight * self.robust_weight).sqrt() / self.std

    def cost(self) -> Tensor:
        deviations = self.residual / self.std
        return self._copy_weight @ (robust_cost(deviations) if self._is_robust else deviations**2)

    @property
    def log_variance(self) -> float:
        return 2 * float(self._copy_weight.double() @ self.std.double().log())

    @property
    def count(self) -> float:
        return float(self._copy_weight @ self.robust_weight)

    @property
    def typical_std(self) -> float:
        return float(self.std.median())

    def rescaled(self, factors: Sequence[float]) -> Self:
        """With each later visit's own errors scaled."""
        first, *later = self.visits
        later = [
            replace(visit, scale=max(visit.scale * factor, visit.least_scale))
            for visit, factor in zip(later, factors, strict=True)
        ]
        # Differences cannot tell whose errors they show, so the baseline is as good as the best.
        own_std = min(visit.scale * float(visit.error.median()) for visit in later)
        scale = min(own_std, self.whole_std or own_std) / float(first.error.median())
        return self.with_visits([replace(first, scale=scale), *later])

    def was_shot_before(self, number: int) -> Tensor:
        """For each pick of this visit, whether an earlier one has its pair."""
        earlier = torch.cat([visit.pair for visit in self.visits[:number]])
        return torch.isin(self.visits[number].pair, earlier)

    def own_misses(self) -> Iterator[Tensor]:
        """For each later visit, residuals that show its picks' own errors, over their deviations.

        They are plain differences wherever those can be had. Errors that were taken for the picks'
        own would otherwise never be found to repeat.
        """
        plain = replace(self, whole_std=self._unit / LEAST_SHARE).with_visits(self.visits)
        each = (self.by_visit(term.residual / term.std) for term in (self, plain))
        for number, (misses, differences) in enumerate(zip(*each, strict=True), 1):
            differences = differences[self.was_shot_before(number)]
            are_enough = self.whole_std and len(differences) >= FEWEST_DIFFERENCES
            yield differences if are_enough else misses

    def refitted(self, determined: float) -> Self:
        freedom = max(1 - determined / self.count, LEAST_FREEDOM)
        freedom *= ROBUST_VARIANCE if self._is_robust else 1
        factors = []
        for misses in self.own_misses():
            weight = robust_weight(misses * self._is_robust)
            factors.append(math.sqrt(weight @ misses**2 / weight.sum() / freedom))
        return self.rescaled([max(factor, 1 / APPROACH) for factor in factors])
