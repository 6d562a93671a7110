"""The prior of a Gaussian random field, and its fitting to the data.

A field is held as the coefficients of cosines. In that basis a Matérn prior with the correlation
length L is diagonal,

    variance(k) ∝ (1 + (L k_horizontal)² + (L k_vertical / ratio)²) ^ -(smoothness + ndim / 2),

so it is cheap to apply, to sample from, and to fit to the data.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchtomo.inversion.blocks.cosines import Cosines

TRIAL_FACTORS = (1, 0.75, 1.33)
# The cost of a length that is e times the usual one. It settles what the data leave open.
UNUSUAL_LENGTH_COST = 2
# Pseudo-observations, in units of the usual size. They keep a featureless survey from claiming that
# the ground is certainly uniform.
IMAGINED_COEFFICIENTS = 2
IMAGINED_SIZE = 0.5
FEWEST_DETERMINED = 0.5
MOST_GROWTH = 2


@dataclass(frozen=True)
class Matern:
    """The prior's four numbers. `InvertOptions` explains each."""

    variation: float
    correlation_length: float
    smoothing_ratio: float
    smoothness: float

    def spectrum(self, basis: Cosines) -> Tensor:
        """The coefficients' variances, for a field of unit variance."""
        wavenumber2 = basis.horizontal2 + basis.vertical2 / self.smoothing_ratio**2
        exponent = self.smoothness + basis.ndim / 2
        power = (1 + self.correlation_length**2 * wavenumber2) ** -exponent
        return power / power.sum()

    def std(self, basis: Cosines) -> Tensor:
        """Of each coefficient."""
        return self.variation * self.spectrum(basis).sqrt()


@dataclass(frozen=True)
class PriorRange:
    """What the prior is expected to be, and what the data may make of it."""

    usual: Matern
    greatest_variation: float | None  # None if the variation is fixed
    limits: Mapping[str, tuple[float, float]]  # of each length that is free, by its name

    def _trials(self, present: Matern) -> Iterator[Matern]:
        for factors in product(TRIAL_FACTORS, repeat=len(self.limits)):
            each = zip(self.limits.items(), factors, strict=True)
            lengths = {
                name: min(max(getattr(present, name) * factor, least), greatest)
                for (name, (least, greatest)), factor in each
            }
            yield replace(present, **lengths)

    def _evidence_cost(
        self, trial: Matern, basis: Cosines, values: Tensor, resolution: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How improbable the data are under these lengths; and the variance that suits them."""
        usual = self.usual
        spectrum = trial.spectrum(basis)
        energy = (values**2 / spectrum).sum()
        imagined_energy = IMAGINED_COEFFICIENTS * (IMAGINED_SIZE * usual.variation) ** 2
        determined = resolution.sum().clamp(min=FEWEST_DETERMINED)
        variance = (energy + imagined_energy) / (determined + IMAGINED_COEFFICIENTS)
        if self.greatest_variation is None:
            variance = torch.full_like(variance, trial.variation**2)
        unusualness = (
            math.log(trial.correlation_length / usual.correlation_length) ** 2
            + math.log(trial.smoothing_ratio / usual.smoothing_ratio) ** 2
        )
        cost = (resolution * (variance * spectrum).log()).sum() + energy / variance
        return cost + UNUSUAL_LENGTH_COST * unusualness, variance

    def likeliest(
        self, present: Matern, basis: Cosines, values: Tensor, resolution: Tensor
    ) -> Matern:
        """MacKay's evidence update of the `present` prior.

        The smoothness is not fitted. Errors that neighbouring picks have in common would pass for
        smooth, strong anomalies.
        """
        trials = list(self._trials(present))
        scored = [self._evidence_cost(trial, basis, values, resolution) for trial in trials]
        costs, variances = map(torch.stack, zip(*scored, strict=True))
        best = int(costs.argmin())
        greatest = max(present.variation, self.greatest_variation or present.variation)
        variation = min(float(variances[best].sqrt()), MOST_GROWTH * present.variation, greatest)
        return replace(trials[best], variation=variation)
