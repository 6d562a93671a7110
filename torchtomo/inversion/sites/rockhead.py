"""One surface of rock under a whole site, as a Gaussian random field of its log depth.

The field has a Matérn covariance of order 3/2, which may be drawn out in any direction, as along a
buried channel. Its numbers are those under which the lines' depths are most probable. A draw is a
field from that prior, plus the kriging of how far one draw of the lines departs from it (Journel,
1974). So it follows the lines, and its range widens between them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.inversion.survey.boreholes import UNRELATED_STD
from torchtomo.numerics.random import Draw, scattered

# The prior deviations of the logarithms of the field's strength and length, about the usual ones,
# and of the two parts of its elongation. A channel is often a few times as long as it is wide.
STRENGTH_STD, LENGTH_STD, ELONGATION_STD = 0.7, 1.0, 0.5
# Of the mean log depth, which is as good as free.
MEAN_STD = 1.0
# More depths than this cost time, and tell no more about four numbers.
MOST_FITTED, FITTED_DRAWS = 500, 16
STEPS = 30
# A field from the prior is a sum of so many random waves (Rahimi and Recht, 2007).
WAVES = 1024
PLACES_AT_ONCE = 4096


class Measured(NamedTuple):
    """Log depths at some places. All are in double precision."""

    places: Tensor  # (n, 2), m from the site's middle
    draws: Tensor  # (draws, n)
    variance: Tensor  # (n,): of what the surface need not follow


@dataclass(frozen=True)
class Rockhead:
    """The field's prior."""

    strength: Tensor  # its standard deviation
    to_lengths: Tensor  # (2, 2): from metres on the map to correlation lengths

    @classmethod
    def of(cls, numbers: Tensor, usual_length: float) -> Self:
        """From `numbers` : (4,), which are unit normals under their priors."""
        strength, length, along, oblique = numbers
        stretch = ELONGATION_STD * torch.stack([along, oblique, oblique, -along]).view(2, 2)
        to_lengths = torch.linalg.matrix_exp(stretch) / (usual_length * (LENGTH_STD * length).exp())
        return cls(UNRELATED_STD * (STRENGTH_STD * strength).exp(), to_lengths)

    @classmethod
    def likeliest(cls, measured: Measured, usual_length: float) -> Self:
        some = scattered(len(measured.places), MOST_FITTED, measured.places.device)
        # Their median would be smoother than any ground that the picks allow.
        depths = measured.draws[:: len(measured.draws) // FITTED_DRAWS, some]
        depths = depths - depths.mean(-1, keepdim=True)
        places = measured.places[some]
        errors = measured.variance[some].diag()
        numbers = depths.new_zeros(4).requires_grad_()
        optimiser = torch.optim.LBFGS([numbers], max_iter=STEPS, line_search_fn="strong_wolfe")

        def cost() -> Tensor:
            optimiser.zero_grad()
            covariance = cls.of(numbers, usual_length).covariance(places, places)
            factor = torch.linalg.cholesky(covariance + errors)
            whitened = torch.linalg.solve_triangular(factor, depths.T, upper=False)
            misfit = whitened.square().sum(0).mean()
            total = misfit + 2 * factor.diagonal().log().sum() + numbers @ numbers
            total.backward()
            return total

        optimiser.step(cost)
        return cls.of(numbers.detach(), usual_length)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        apart = (first[:, None] - second) @ self.to_lengths
        distance = math.sqrt(3) * torch.linalg.vector_norm(apart, dim=-1)
        return self.strength**2 * (1 + distance) * (-distance).exp() + MEAN_STD**2

    def _from_the_prior(self, places: Tensor, count: int, draw: Draw) -> Tensor:
        """(count, places). This order's spectrum is Student's t with three degrees of freedom."""
        spread = draw.normal(WAVES, 3).square().mean(-1, keepdim=True).rsqrt()
        wavenumbers = (draw.normal(WAVES, 2) * spread).to(places) @ self.to_lengths
        amounts = draw.normal(count, 2 * WAVES) * float(self.strength) / math.sqrt(WAVES)
        fields = []
        for some in places.split(PLACES_AT_ONCE):
            phase = wavenumbers @ some.T
            fields.append(amounts @ torch.cat([phase.cos(), phase.sin()]).float())
        return torch.cat(fields, -1).double()

    def drawn(self, measured: Measured, places: Tensor, draw: Draw) -> tuple[Tensor, Tensor]:
        """Log depths at the `measured` places and at the other `places`: each (draws, n)."""
        known = measured.places
        everywhere = torch.cat([known, places])
        fields = self._from_the_prior(everywhere, len(measured.draws), draw)
        fields += measured.draws.median()
        factor = torch.linalg.cholesky(self.covariance(known, known) + measured.variance.diag())
        amounts = torch.cholesky_solve((measured.draws - fields[:, : len(known)]).T, factor).T
        parts = everywhere.split(PLACES_AT_ONCE)
        fields += torch.cat([amounts @ self.covariance(known, some) for some in parts], -1)
        return fields[:, : len(known)], fields[:, len(known) :]

    def summary(self) -> dict[str, float]:
        """Its longest and its shortest correlation length, and the first one's bearing from +y."""
        inverse_lengths, axes = torch.linalg.eigh(self.to_lengths)
        east, north = axes[:, 0].tolist()
        return {
            "variation": float(self.strength),
            "length_m": 1 / float(inverse_lengths[0]),
            "width_m": 1 / float(inverse_lengths[1]),
            "bearing_deg": math.degrees(math.atan2(east, north)) % 180,
        }
