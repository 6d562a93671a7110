"""How much each pick counts: its error, a common scale on the errors, its shot's credit, and a robust weight."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.inversion.observations import Observations

# A residual of this many deviations gets half its weight, and one of twice as many gets a seventeenth.
ROBUST_LIMIT = 3.5
# The weighted variance of a unit normal under those weights.
_KEPT_VARIANCE = 0.94
# No grid computes times better than this share of the median time.
MODELLING_ERROR = 1e-3


@dataclass(frozen=True)
class Noise:
    """The picks' standard deviations, `scale` times `shape`, where `shape` is their errors if they have any."""

    data: Observations
    shape: Tensor
    scale: float
    robust: bool
    doubt: Tensor  # (sources,): a further factor, above one for a shot that misfits as a whole

    @classmethod
    def first_guess(cls, data: Observations, residual: Tensor, *, robust: bool) -> "Noise":
        # A quality weighs the squared residual, as in Mackens' equation 1. The picker's errors already hold it.
        shape = data.time.median().expand(len(data)) if data.error is None else data.error
        shape = shape if data.automatic else shape / data.quality.sqrt()
        doubt = residual.new_ones(int(data.source.max()) + 1)
        return cls(
            data,
            shape,
            max(float(1.48 * (residual / shape).abs().median()), data.least_scale),
            robust,
            doubt,
        )

    @property
    def deviation(self) -> Tensor:
        floor = MODELLING_ERROR * self.data.time.median()
        return (self.scale * self.shape).hypot(floor) * self.doubt[self.data.source]

    def _doubts(self, residual: Tensor) -> Tensor:
        """A misplaced shot or a reversed spread spoils a whole gather, and any pick that fits does so by chance."""
        source = self.data.source
        size, order = (residual.abs() / self.deviation * self.doubt[source]).sort()
        size, count = size[source[order].argsort(stable=True)], source.bincount()
        # For sound picks the size that three in ten exceed is about one.
        usual = size[count.cumsum(0) - count + (0.7 * (count - 1)).long()]
        usual = usual / usual.median().clamp(min=1)
        return torch.where((count >= 8) & (len(count) > 2), (usual - 1).clamp(min=1), 1)

    def trust(self, residual: Tensor) -> Tensor:
        """The robust weight, 0..1."""
        return (
            1 / (1 + (residual / (ROBUST_LIMIT * self.deviation)) ** 4)
            if self.robust
            else torch.ones_like(residual)
        )

    def weight(self, residual: Tensor) -> Tensor:
        """What turns a residual into a unit normal for the next least-squares step, 1/s."""
        return (self.data.share * self.trust(residual)).sqrt() / self.deviation

    def cost(self, residual: Tensor) -> Tensor:
        """The misfit that reweighting by `trust` minimises: χ² for small residuals, and bounded for wild ones."""
        square = (residual / self.deviation) ** 2
        return (
            self.data.share
            * (ROBUST_LIMIT**2 * (square / ROBUST_LIMIT**2).atan() if self.robust else square)
        ).sum()

    def refitted(self, residual: Tensor, determined: float) -> "Noise":
        """The scale that the residuals show, allowing for the `determined` degrees of freedom that fitted them."""
        data, shape, doubt = (
            self.data,
            self.shape,
            self._doubts(residual) if self.robust else self.doubt,
        )
        count = data.share * self.trust(residual) / doubt[data.source] ** 2
        residual = residual / doubt[data.source]
        if data.error is None:
            # With no errors given, let the residuals say how fast they grow with time.
            typical = data.time.median()
            growth = residual.new_tensor([0, 0.2, 0.4, 0.6, 0.8])[:, None]
            shapes = (
                (1 - growth) * typical**2 + growth * data.time**2
            ).sqrt() / data.quality.sqrt()
            cost = (count * shapes.log()).sum(-1) + count.sum() / 2 * (
                count * (residual / shapes) ** 2
            ).sum(-1).log()
            shape = shapes[cost.argmin()]
        freedom = (count.sum() - determined).clamp(min=0.15 * float(count.sum()))
        variance = (
            (count * (residual / shape) ** 2).sum()
            / freedom
            / (_KEPT_VARIANCE if self.robust else 1)
        )
        return replace(
            self, shape=shape, scale=max(float(variance.sqrt()), data.least_scale), doubt=doubt
        )
