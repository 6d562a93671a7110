"""The term that holds one measure of absorption, and the block for what imitates it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.solver.parts import Block, Key, Maps, Parts, Term
from torchtomo.inversion.terms.noise import APPROACH, LEAST_FREEDOM, robust_cost, robust_weight
from torchtomo.numerics.sparse import SparseMatrix

# Nepers. No two geophones or antennas repeat a wave more closely than this.
LEAST_SCATTER = 0.005
SCATTER_TRIALS = 17


@dataclass(frozen=True, kw_only=True)
class Patterns(Block):
    """Known shapes of unknown size. The map is their sum."""

    shapes: Tensor  # (size, ...)
    std: Tensor  # (size,), of the prior
    may_grow: bool = False  # whether the data may widen that prior. They never narrow it.
    growth: float = 1.0

    @classmethod
    def of(cls, shapes: Tensor, std: Tensor | float, **settings: Any) -> Self:
        zeros = shapes.new_zeros(len(shapes))
        return cls(values=zeros, shapes=shapes, std=zeros + std, **settings)

    def map(self, values: Tensor) -> Tensor:
        return torch.tensordot(values, self.shapes, 1)

    def prior_std(self) -> Tensor:
        return self.growth * self.std

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        if not self.may_grow:
            return self
        variance = (values / self.std).square().sum() / resolution.sum().clamp(min=1)
        return replace(self, growth=min(max(float(variance.sqrt()), 1), APPROACH * self.growth))


@dataclass(frozen=True, kw_only=True)
class Absorption(Field):
    """A smooth field of 1/Q. The rays do not move with it, so any step can be taken whole."""

    def longest_step(self, change: Tensor) -> float:
        return 1.0


# 1/Q is the sum of these two.
MEAN, CHANGES = Key[Patterns]("mean of 1/Q"), Key[Field]("changes of 1/Q")
# The velocity that the picks have missed. Its map, (batch, 2, rows), is how that focuses the waves.
FOCUSING = Key[Patterns]("focusing")


def inverse_q(maps: Maps) -> Tensor:
    """(batch, nodes)."""
    return maps[MEAN] + maps[CHANGES]


@dataclass(frozen=True, kw_only=True)
class Losses(Term):
    """The waves' levels or their tilts, in nepers. Each falls by the loss π f₀ t* along its ray."""

    observed: Tensor
    error: Tensor
    phases: SparseMatrix  # π f₀ times each ray's time at each node
    imitators: tuple[Key[Any], ...]  # the blocks whose maps add to it
    is_tilt: bool
    scatter: float  # what the ground and the instruments add to each `error`
    is_counted: Tensor  # whether a row is fitted; the others are only predicted
    loss: Tensor  # along each ray, at present

    def at(self, maps: Maps) -> Self:
        residual = self.observed - self.prediction(maps)[0]
        return replace(self, residual=residual, loss=self.phases(inverse_q(maps))[0])

    def prediction(self, maps: Maps) -> Tensor:
        focused = maps[FOCUSING][:, int(self.is_tilt)]
        return sum((maps[key] for key in self.imitators), focused) - self.phases(inverse_q(maps))

    @property
    def std(self) -> Tensor:
        return (self.error**2 + self.scatter**2).sqrt()

    @property
    def weight(self) -> Tensor:
        return self.is_counted * robust_weight(self.residual / self.std).sqrt() / self.std

    def cost(self) -> Tensor:
        return robust_cost(self.residual / self.std)[self.is_counted].sum()

    @property
    def log_variance(self) -> float:
        return 2 * float(self.std[self.is_counted].log().sum())

    @property
    def count(self) -> float:
        return float(self.is_counted.sum())

    @property
    def typical_std(self) -> float:
        return float(self.std.median())

    def refitted(self, determined: float) -> Self:
        """The scatter falls by degrees: tight weights on a poor model would discard a zone."""
        freedom = max(1 - determined / self.count, LEAST_FREEDOM)
        factors = APPROACH ** torch.linspace(
            -1, 1, SCATTER_TRIALS, dtype=self.error.dtype, device=self.error.device
        )
        scatters = (self.scatter * factors).clamp(min=LEAST_SCATTER)
        std = self.error[self.is_counted].hypot(scatters[:, None])
        deviations = self.residual[self.is_counted] / std / math.sqrt(freedom)
        cost = (robust_cost(deviations) + 2 * std.log()).sum(-1)
        return replace(self, scatter=float(scatters[cost.argmin()]))
