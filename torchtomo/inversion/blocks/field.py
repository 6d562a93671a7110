"""The smooth model: log slowness as a reference plus a Gaussian random field."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.blocks.matern import Matern, PriorRange
from torchtomo.inversion.solver.parts import Parts, Term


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

    def prior_std(self) -> Tensor:
        return self.looseness * self.prior.std(self.basis)

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        prior = self.prior_range.likeliest(self.prior, self.basis, values, resolution)
        return replace(self, prior=prior)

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
