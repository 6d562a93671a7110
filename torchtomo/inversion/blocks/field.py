"""The smooth model: log slowness as a reference plus a Gaussian random field.

The field is held as the coefficients of cosines. In that basis a Matérn prior with the correlation
length L is diagonal,

    variance(k) ∝ (1 + (L k_horizontal)² + (L k_vertical / ratio)²) ^ -(smoothness + ndim / 2),

so it is cheap to apply, to sample from, and to fit to the data.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.parts import Parts, Term

# Each refit tries the two lengths at these multiples of their present values.
TRIAL_FACTORS = (1, 0.75, 1.33)
# The cost of a length that is e times the usual one. It settles what the data leave open.
UNUSUAL_LENGTH_COST = 2
# So many imagined coefficients, of this share of the usual size, keep a featureless survey from
# claiming that the ground is certainly uniform.
IMAGINED_COEFFICIENTS = 2
IMAGINED_SIZE = 0.5
FEWEST_DETERMINED = 0.5
# The variation grows by no more than this factor in one step.
MOST_GROWTH = 2


@dataclass(frozen=True)
class Matern:
    """The prior's four numbers. `InvertOptions` explains each."""

    variation: float
    correlation_length: float
    smoothing_ratio: float
    smoothness: float


@dataclass(frozen=True)
class PriorRange:
    """What the prior is expected to be, and what the data may make of it."""

    usual: Matern
    greatest_variation: float | None  # None if the variation is fixed
    limits: Mapping[str, tuple[float, float]]  # of each length that is free, by its name


@dataclass(frozen=True, kw_only=True)
class Field(Ground):
    """The smooth model."""

    basis: Cosines
    reference: Tensor  # (nodes,): log slowness
    free: Tensor | None  # (nodes,), 0..1: how far each may leave the reference, which water may not
    prior: Matern
    prior_range: PriorRange
    looseness: float = 1.0  # a further factor on the prior's deviations, from cross-validation

    def map(self, values: Tensor) -> Tensor:
        anomaly = self.basis(values)
        return self.reference + (anomaly if self.free is None else anomaly * self.free)

    def _spectrum(self, prior: Matern) -> Tensor:
        """The coefficients' variances, for a field of unit variance."""
        wavenumber2 = self.basis.horizontal2 + self.basis.vertical2 / prior.smoothing_ratio**2
        exponent = prior.smoothness + self.basis.ndim / 2
        power = (1 + prior.correlation_length**2 * wavenumber2) ** -exponent
        return power / power.sum()

    def prior_std(self) -> Tensor:
        return self.looseness * (self.prior.variation * self._spectrum(self.prior).sqrt())

    def loosened(self, factor: float) -> Self | None:
        is_fixed = self.prior_range.greatest_variation is None
        return None if is_fixed else replace(self, looseness=factor)

    def _trials(self) -> Iterator[Matern]:
        limits = self.prior_range.limits
        for factors in product(TRIAL_FACTORS, repeat=len(limits)):
            lengths = {
                name: min(max(getattr(self.prior, name) * factor, least), greatest)
                for (name, (least, greatest)), factor in zip(limits.items(), factors, strict=True)
            }
            yield replace(self.prior, **lengths)

    def _evidence_cost(
        self, trial: Matern, values: Tensor, resolution: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How improbable the data are under these lengths; and the variance that suits them."""
        usual = self.prior_range.usual
        spectrum = self._spectrum(trial)
        energy = (values**2 / spectrum).sum()
        imagined_energy = IMAGINED_COEFFICIENTS * (IMAGINED_SIZE * usual.variation) ** 2
        determined = resolution.sum().clamp(min=FEWEST_DETERMINED)
        variance = (energy + imagined_energy) / (determined + IMAGINED_COEFFICIENTS)
        if self.prior_range.greatest_variation is None:
            variance = torch.full_like(variance, trial.variation**2)
        unusualness = (
            math.log(trial.correlation_length / usual.correlation_length) ** 2
            + math.log(trial.smoothing_ratio / usual.smoothing_ratio) ** 2
        )
        cost = (resolution * (variance * spectrum).log()).sum() + energy / variance
        return cost + UNUSUAL_LENGTH_COST * unusualness, variance

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        """MacKay's evidence update.

        The smoothness is not fitted. Errors that neighbouring picks have in common would pass for
        smooth, strong anomalies.
        """
        trials = list(self._trials())
        scored = [self._evidence_cost(trial, values, resolution) for trial in trials]
        costs, variances = map(torch.stack, zip(*scored, strict=True))
        best = int(costs.argmin())
        present = self.prior.variation
        greatest = max(present, self.prior_range.greatest_variation or present)
        variation = min(float(variances[best].sqrt()), MOST_GROWTH * present, greatest)
        return replace(self, prior=replace(trials[best], variation=variation))

    def settings(self) -> dict[str, Any]:
        start = (-self.reference).exp()
        return {
            "variation": self.prior.variation * self.looseness,
            "smoothing_ratio": self.prior.smoothing_ratio,
            "anisotropy": self.prior.smoothing_ratio,  # its name in the first release
            "smoothness": self.prior.smoothness,
            "correlation_length_m": self.prior.correlation_length,
            "start_m_s": [float(start.min()), float(start.max())],
        }
