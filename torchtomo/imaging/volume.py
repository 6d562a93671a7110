"""The probability volume, Henley's equation 8, and the surfaces that cut a tomogram out of it."""

import re
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.imaging.probabilities import Probabilities
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.picking.network.inference import NEGLIGIBLE

BINS = 81
VALUES_AT_ONCE = 4_000_000
# The mean under so high a power of the density is its maximum's place between the bins.
MAXIMUM_POWER = 12
SMOOTHING_RATIO = 2
# Where no ray passes nothing argues against the background, which gets this share of the mean.
BACKGROUND_WEIGHT = 1e-6


def surface_terms(surface: str) -> list[str | float]:
    """The surfaces to average: "expected", "maximum", or a cumulative probability."""
    terms: list[str | float] = []
    for word in surface.lower().replace(" ", "").split(","):
        if word in ("expected", "maximum"):
            terms.append(word)
        elif word == "median":
            terms.append(1 / 2)
        elif re.fullmatch(r"0?\.[0-9]+", word) and float(word) > 0:
            terms.append(float(word))
        else:
            raise InputError(
                f"`surface` {word!r} is unknown; "
                "give expected, maximum, median or a probability such as 0.4"
            )
    return terms


@dataclass(frozen=True)
class Volume:
    """At each node, a distribution over the slowness `background * (1 + change)`.

    Attributes
    ----------
    background : Tensor, shape grid.shape
        s/m.
    change : Tensor, shape (bins,)
        Evenly spaced.
    density : Tensor, shape (bins, *grid.shape)
        It sums to one at each node.
    """

    background: Tensor
    change: Tensor
    density: Tensor

    def _change(self, term: str | float) -> Tensor:
        axis = self.change.view(-1, *[1] * self.background.ndim)
        if term == "expected":  # equation 9
            return (axis * self.density).sum(0)
        if isinstance(term, str):
            sharpened = (MAXIMUM_POWER * (self.density + NEGLIGIBLE).log()).softmax(0)
            return (axis * sharpened).sum(0)
        before_each_bin = self.density.cumsum(0) - self.density
        bins_below = (
            ((term - before_each_bin) / self.density.clamp(min=NEGLIGIBLE)).clamp(0, 1).sum(0)
        )
        return self.change[0] + (self.change[1] - self.change[0]) * (bins_below - 1 / 2)

    def slowness(self, surface: str = "median") -> Tensor:
        """s/m on the named `surface`, or on the mean of several that are named between commas."""
        changes = [self._change(term) for term in surface_terms(surface)]
        return self.background * (1 + torch.stack(changes).mean(0))

    @property
    def spread(self) -> Tensor:
        """Half the distance between the 16 and 84 % surfaces, m/s."""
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

    Dividing time by each ray's time through `background` removes the moveout, and puts all traces
    on one axis of relative slowness within ±`reach`. A trace counts by its weight, by its length at
    the node, and by its probability inside that range. `smoothing` is in nodes.
    """
    predicted = rays(background.flatten()).double()
    limit = reach + reach / (BINS - 1)
    edges = torch.linspace(-limit, limit, BINS + 1, dtype=torch.float64, device=rows.device)
    pieces = torch.arange(len(rows), device=rows.device).split(
        max(1, VALUES_AT_ONCE // found.density.shape[1])
    )
    cumulative = [
        found.cumulative_at(rows[some], predicted[some, None] * (1 + edges)) for some in pieces
    ]
    mass = torch.cat(cumulative).diff().clamp(min=0) * found.weight[rows, None]

    bins = mass.T.split(max(1, VALUES_AT_ONCE // grid.size))
    density = torch.cat([rays.transposed(some) for some in bins])
    if smoothing:
        widths = [smoothing] + [SMOOTHING_RATIO * smoothing] * (grid.ndim - 1)
        density = blurred(density, grid.shape, widths)
    density[BINS // 2] += BACKGROUND_WEIGHT * density.sum(0).mean() + TINY
    change = ((edges[1:] + edges[:-1]) / 2).to(density.dtype)
    return Volume(background, change, (density / density.sum(0)).view(BINS, *grid.shape))
