"""The probability volume, Henley's equation 8, and the surfaces that cut a tomogram out of it."""

import re
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.imaging.probabilities import Probabilities
from torchtomo.numerics.blur import blurred
from torchtomo.numerics.sparse import SparseMatrix

BINS = 81
CHUNK = 4_000_000


def surface_terms(surface: str) -> list[str | float]:
    """The surfaces to average: "expected", "maximum", "median" or a cumulative probability, between commas."""
    terms: list[str | float] = []
    for word in surface.lower().replace(" ", "").split(","):
        if word in ("expected", "maximum"):
            terms.append(word)
        elif word == "median" or (re.fullmatch(r"0?\.[0-9]+", word) and float(word) > 0):
            terms.append(0.5 if word == "median" else float(word))
        else:
            raise InputError(
                f"--surface {word!r} is unknown; give expected, maximum, median or a probability such as 0.4"
            )
    return terms


@dataclass(frozen=True)
class Volume:
    """At each node, a distribution over slowness `background * (1 + change)`.

    background : grid.shape, s/m. change : (bins,), evenly spaced. density : (bins, *grid.shape), summing to one.
    """

    background: Tensor
    change: Tensor
    density: Tensor

    def _change(self, term: str | float) -> Tensor:
        axis, width = (
            self.change.view(-1, *[1] * self.background.ndim),
            self.change[1] - self.change[0],
        )
        if term == "expected":  # equation 9
            return (axis * self.density).sum(0)
        if isinstance(term, str):
            # A high power gives the maximum's place between the bins.
            return (axis * (12 * (self.density + 1e-12).log()).softmax(0)).sum(0)
        below = self.density.cumsum(0) - self.density
        return self.change[0] + width * (
            ((term - below) / self.density.clamp(min=1e-12)).clamp(0, 1).sum(0) - 0.5
        )

    def slowness(self, surface: str = "median") -> Tensor:
        """s/m on the named surface, or the mean of several."""
        return self.background * (
            1 + torch.stack([self._change(term) for term in surface_terms(surface)]).mean(0)
        )

    @property
    def spread(self) -> Tensor:
        """m/s: half the distance between the 16 and 84 % surfaces."""
        return (1 / self.slowness("0.16") - 1 / self.slowness("0.84")) / 2


def back_project(
    found: Probabilities,
    rows: Tensor,
    rays: SparseMatrix,
    background: Tensor,
    grid: Grid,
    reach: float,
    *,
    smoothing: float = 0.0,
) -> Volume:
    """Average, at each node, the distributions of the traces `rows` whose `rays` pass it.

    Dividing time by each ray's time through `background` removes the moveout, and puts all traces on one axis of
    relative slowness within ±`reach`. A trace counts by its weight, its length at the node, and its probability
    inside that range. `smoothing` is in nodes.
    """
    predicted, half = rays(background.flatten()).double(), reach / (BINS - 1)
    edges = torch.linspace(
        -reach - half, reach + half, BINS + 1, dtype=torch.float64, device=rows.device
    )
    pieces = torch.arange(len(rows), device=rows.device).split(
        max(1, CHUNK // found.density.shape[1])
    )
    mass = torch.cat(
        [
            found.cumulative_at(rows[k], predicted[k, None] * (1 + edges)).diff().clamp(min=0)
            for k in pieces
        ]
    )
    mass = (mass * found.weight[rows, None]).T
    density = torch.cat([rays.transposed(part) for part in mass.split(max(1, CHUNK // grid.size))])
    if smoothing:
        density = blurred(density, grid, [smoothing] + [2 * smoothing] * (grid.ndim - 1))
    # Where no ray passes, nothing argues against the background.
    density[BINS // 2] += 1e-6 * density.sum(0).mean() + 1e-30
    change = ((edges[1:] + edges[:-1]) / 2).to(density.dtype)
    return Volume(background, change, (density / density.sum(0)).view(BINS, *grid.shape))
