"""Quantities that vary along a line or over an area, one for each layer, with refitted priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.blocks.matern import (
    IMAGINED_COEFFICIENTS,
    MOST_GROWTH,
    TRIAL_FACTORS,
    UNUSUAL_LENGTH_COST,
)
from torchtomo.inversion.solver.parts import Block, Parts, Term

# The usual correlation length, as a share of the line's.
USUAL_LENGTH = 0.2


@dataclass(frozen=True)
class Waves:
    """A tilt and some cosines along a line, each with a mean square of about one."""

    shapes: Tensor  # (waves, nodes)
    wavenumber: Tensor  # (waves,), in radians for the line's length
    ndim: int = 1

    @classmethod
    def along(cls, place: Tensor, count: int) -> "Waves":
        """At `place` : (nodes,), from 0 to 1. Cosines alone would hold the ends level."""
        wavenumber = torch.pi * torch.arange(count, dtype=place.dtype, device=place.device)
        shapes = math.sqrt(2) * (wavenumber[:, None] * place).cos()
        shapes[:1] = math.sqrt(12) * (place - 1 / 2)
        wavenumber[:1] = torch.pi
        return cls(shapes, wavenumber)

    @classmethod
    def over(cls, places: Tensor, lengths: Sequence[float], counts: Sequence[int]) -> "Waves":
        """The same along two sides, and their products. The longer side stands for the line."""
        shapes = []
        wavenumbers = []
        for place, length, count in zip(places.unbind(-1), lengths, counts, strict=True):
            along = cls.along(place / length, count)
            shapes.append(functional.pad(along.shapes, (0, 0, 1, 0), value=1))
            wavenumbers.append(functional.pad(along.wavenumber, (1, 0)) * max(lengths) / length)
        products = (shapes[0][:, None] * shapes[1]).flatten(0, 1)
        wavenumber = wavenumbers[0][:, None].hypot(wavenumbers[1]).flatten()
        # The first is constant, and a profile has its own level.
        return cls(products[1:], wavenumber[1:], ndim=2)


def chained(by_profile: Tensor, by_value: Tensor) -> Tensor:
    """The `slopes` of a map whose nodes depend only on the profiles at those same nodes.

    `by_profile` : (rows of the map, nodes, profiles) are its derivatives by each profile, and
    `by_value` : (nodes, profiles or 1, values) are each profile's by its own values. This is one
    product, where autograd would take every value through every profile. The values lie innermost
    in memory, as sparse products need them.
    """
    return (by_profile.contiguous()[..., None] * by_value.contiguous()).flatten(2).permute(2, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Profiles(Block):
    """Each profile has a few `levels` with fixed priors, and then waves with a Matérn prior."""

    # The Matérn orders among which the evidence chooses. A half is as rough as a random walk.
    orders: ClassVar[tuple[float, ...]] = (0.5,)

    waves: Waves
    usual_variation: float
    level_std: Tensor  # (profiles, levels)
    variation: Tensor  # (profiles,): the waves' standard deviation
    correlation_length: Tensor  # (profiles,), as shares of the line's length
    smoothness: Tensor  # (profiles,): the Matérn order
    most_variation: float = math.inf

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The levels and the waves' amounts, each (..., profiles, n), of `values` : (..., size)."""
        profiles, levels = self.level_std.shape
        values = values.unflatten(-1, (profiles, -1))
        return values[..., :levels], values[..., levels:]

    def _slopes_of_own_rows(self, gain: Tensor) -> Tensor:
        """Where each row of the map changes by `gain` : (profiles, nodes) × (level + waves)."""
        shapes = functional.pad(self.waves.shapes, (0, 0, 1, 0), value=1)
        return chained(gain.T.diag_embed().transpose(0, 1), shapes.T[:, None])

    def _spectrum(self, length: Tensor, smoothness: Tensor) -> Tensor:
        exponent = smoothness[..., None] + self.waves.ndim / 2
        power = (1 + (length[..., None] * self.waves.wavenumber) ** 2) ** -exponent
        return power / power.sum(-1, keepdim=True)

    def prior_std(self) -> Tensor:
        spectrum = self._spectrum(self.correlation_length, self.smoothness)
        return torch.cat([self.level_std, self.variation[:, None] * spectrum.sqrt()], -1).flatten()

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        """MacKay's evidence update, as for the smooth model."""
        amounts = self.split(values)[1]
        resolved = self.split(resolution)[1]
        factors, orders = values.new_tensor(list(product(TRIAL_FACTORS, self.orders))).split(1, -1)
        lengths = (factors * self.correlation_length).clamp(max=1)
        spectrum = self._spectrum(lengths, orders)
        energy = (amounts**2 / spectrum).sum(-1)
        imagined_energy = IMAGINED_COEFFICIENTS * self.usual_variation**2
        # In a large fit this sum comes from random probes, which can make it negative.
        determined = resolved.sum(-1).clamp(min=0)
        variance = (energy + imagined_energy) / (determined + IMAGINED_COEFFICIENTS)
        cost = (resolved * (variance[..., None] * spectrum).log()).sum(-1) + energy / variance
        best = (cost + UNUSUAL_LENGTH_COST * (lengths / USUAL_LENGTH).log() ** 2).argmin(0)[None]
        variation = variance.gather(0, best)[0].sqrt().minimum(MOST_GROWTH * self.variation)
        return replace(
            self,
            variation=variation.clamp(max=self.most_variation) * (self.variation > 0),
            correlation_length=lengths.gather(0, best)[0],
            smoothness=orders[best[0], 0],
        )
