"""The default model: log slowness as the reference plus a Gaussian random field, held as cosine coefficients.

In that basis a Matérn prior with the correlation length L is diagonal,

    variance(k) ∝ (1 + (L k_horizontal)² + (L k_vertical / anisotropy)²) ^ -(smoothness + ndim / 2),

so it is cheap to apply, to sample from, and to fit to the data.
"""

import math
from dataclasses import dataclass, fields, replace
from itertools import product

import torch
from torch import Tensor

from torchtomo.data.grid import Grid, corners
from torchtomo.numerics.sparse import SparseMatrix


@dataclass(frozen=True)
class Covariance:
    """The prior's four numbers; `InvertOptions` explains each."""

    variation: float
    correlation_length: float
    anisotropy: float
    smoothness: float


class Field:
    """Maps coefficients to slowness, and fits their prior."""

    def __init__(
        self,
        grid: Grid,
        reference: Tensor,
        bounds: tuple[float, float],
        *,
        diving: bool,
        widest: float,
        held: Tensor | None = None,
        layered: bool = False,
    ) -> None:
        """`widest` is the greatest variation that the prior may be given.

        `held` is the share of each node, 0..1, that stays at the reference, as water does.
        `layered` expects flat layers, for rays that cannot tell one side of the model from the other.
        """
        self.free = None if held is None else 1 - held.flatten()
        self.widest = widest
        self.grid, self.reference = grid, reference.flatten().log()
        self.limits = (-math.log(bounds[1]), -math.log(bounds[0]))
        shape, lengths, self.drape = list(grid.shape), list(grid.lengths), None
        if diving and grid.surface is not None:
            shape[0] = min(shape[0], 48)
            self.drape, lengths[0] = _drape(grid, shape[0], reference)
        self.shape = shape
        counts = [min(n, max(math.ceil(0.7 * n), 16)) for n in shape]
        self.bases, wavenumbers = [], []
        for nodes, count, length in zip(shape, counts, lengths, strict=True):
            mode = torch.arange(count, device=reference.device)
            angle = torch.pi * mode[:, None] * torch.linspace(0, 1, nodes, device=reference.device)
            self.bases.append(angle.cos() * torch.where(mode == 0, 1, 2**0.5)[:, None])
            wavenumbers.append(torch.pi * mode / length)
        squares = [k.flatten() ** 2 for k in torch.meshgrid(*wavenumbers, indexing="ij")]
        self.vertical, self.horizontal = squares[0], torch.stack(squares[1:]).sum(0)
        self.size = len(self.vertical)
        self.usual = Covariance(
            min(0.3 if diving else 0.1, widest),
            max(grid.lengths) / 4,
            1.0 if grid.is_map else 2.5,
            0.5,
        )
        self.ranges = {
            "correlation_length": (3 * min(grid.spacing), max(grid.lengths)),
            "anisotropy": (1.5, 12.0),
        }
        if layered:
            # Ten times the usual reach sideways, and the same in depth.
            self.usual = replace(
                self.usual, correlation_length=2.5 * max(grid.lengths), anisotropy=25.0
            )
            self.ranges = {name: (10 * low, 10 * high) for name, (low, high) in self.ranges.items()}

    def anomaly(self, coefficients: Tensor) -> Tensor:
        """(batch, size) to the change in log slowness, (batch, nodes)."""
        values = coefficients.reshape(-1, self.bases[-1].shape[0]) @ self.bases[-1]
        trailing = self.shape[-1]
        for basis in reversed(self.bases[:-1]):
            values = basis.T @ values.view(-1, len(basis), trailing)
            trailing *= basis.shape[1]
        values = values.view(len(coefficients), -1)
        values = values if self.drape is None else self.drape(values)
        return values if self.free is None else values * self.free

    def log_slowness(self, coefficients: Tensor) -> Tensor:
        """Before the bounds."""
        return self.reference + self.anomaly(coefficients)

    def slowness(self, coefficients: Tensor) -> Tensor:
        return self.log_slowness(coefficients).clamp(*self.limits).exp()

    def _spectrum(self, covariance: Covariance) -> Tensor:
        """The coefficients' variances for a field of unit variance."""
        wavenumber2 = self.horizontal + self.vertical / covariance.anisotropy**2
        power = (1 + covariance.correlation_length**2 * wavenumber2) ** -(
            covariance.smoothness + self.grid.ndim / 2
        )
        return power / power.sum()

    def deviation(self, covariance: Covariance) -> Tensor:
        return covariance.variation * self._spectrum(covariance).sqrt()

    def refitted(
        self, covariance: Covariance, coefficients: Tensor, resolution: Tensor, fixed: set[str]
    ) -> Covariance:
        """One step towards the covariance under which the data are most probable (MacKay's evidence update).

        The smoothness is not fitted: errors that neighbouring picks share would pass for smooth, strong anomalies.
        `resolution` is the diagonal of the resolution matrix: how far the data determine each coefficient.
        """
        limits = self.ranges
        # Ground is layered, but neither direction of a map is special.
        fixed = fixed | ({"anisotropy"} if self.grid.is_map else set())
        free = [name for name in limits if name not in fixed]
        determined = resolution.sum().clamp(min=0.5)
        trials, costs = [], []
        for factors in product((1, 0.75, 1.33), repeat=len(free)):
            values = {
                name: getattr(covariance, name) * factor
                for name, factor in zip(free, factors, strict=True)
            }
            trial = replace(
                covariance,
                **{k: min(max(v, limits[k][0]), limits[k][1]) for k, v in values.items()},
            )
            spectrum = self._spectrum(trial)
            energy = (coefficients**2 / spectrum).sum()
            # Two imagined coefficients of the usual size keep a featureless survey from claiming certainty.
            variance = (energy + 2 * (self.usual.variation / 2) ** 2) / (determined + 2)
            if "variation" in fixed:
                variance = torch.full_like(variance, covariance.variation**2)
            stray = sum(
                math.log(getattr(trial, f.name) / getattr(self.usual, f.name)) ** 2
                for f in fields(trial)[1:3]
            )
            costs.append(
                (resolution * (variance * spectrum).log()).sum() + energy / variance + 2 * stray
            )
            trials.append((trial, variance))
        best, variance = trials[int(torch.stack(costs).argmin())]
        return replace(
            best,
            variation=min(
                float(variance.sqrt()),
                2 * covariance.variation,
                max(covariance.variation, self.widest),
            ),
        )


def _drape(grid: Grid, levels: int, like: Tensor) -> tuple[SparseMatrix, float]:
    """Interpolation from levels that follow the ground and thicken with depth, as weathering does; and their span."""
    depth = grid.depth(like.device).clamp(min=0).flatten()
    deepest = float(depth.max())
    knee = max(deepest / 8, 2 * grid.spacing[0])
    level = torch.log1p(depth / knee) / math.log1p(deepest / knee)
    index, weight = corners(level[:, None] * (levels - 1), [levels])
    node, columns = torch.arange(grid.size, device=like.device)[:, None], grid.size // grid.shape[0]
    shape = (grid.size, levels * columns)
    return SparseMatrix.summing(
        node, index * columns + node % columns, weight.to(like.dtype), shape
    ), deepest
