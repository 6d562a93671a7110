"""The legs of rays. Each runs within one layer, from a sensor or a node to another."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.strata.model import Strata

# No leg is shorter than this share of the nodes' spacing, which keeps its derivatives finite.
SHORTEST_LEG = 1e-4
# Nor is any quite straight.
LEAST_BEND = 1e-6
SENSOR = -1  # the `level` of a point that lies on no interface


class Points(NamedTuple):
    """Places where legs end."""

    x: Tensor
    z: Tensor
    node: Tensor  # the nearest
    level: Tensor  # the row of `Strata.tops` that the point lies on and moves with, or SENSOR

    def take(self, index: Tensor) -> "Points":
        return Points(*(values.take(index) for values in self))


class Legs(NamedTuple):
    """As a tracer finds them. Each tensor has a value for each leg."""

    ray: Tensor
    layer: Tensor
    start: Tensor  # its index among the points
    end: Tensor
    detour: Tensor  # m


class End(NamedTuple):
    """What the time of a leg needs to know of one of its ends."""

    x: Tensor
    z: Tensor
    depth: Tensor  # below the layer's top, m
    slowness: Tensor  # at the layer's top, s/m
    transit: Tensor  # that slowness summed from the line's start, s


def leg_time(
    start: End, end: End, gradient: Tensor, spacing: Tensor, extra_length: Tensor | float = 0.0
) -> Tensor:
    """The time along a circular arc, which is the ray where velocity rises evenly with depth.

        t = slowness × (2 / gradient) × asinh(gradient × distance / (2 √(u₁ u₂))),

    with u = 1 + gradient × depth at each end. The slowness is the mean along the line between the
    ends. It takes in half of the nodes' `spacing` beyond each, so that an upright leg has one too.
    """
    run = (end.x - start.x).abs()
    beyond = (start.slowness + end.slowness) * (spacing / 2)
    slowness = ((end.transit - start.transit).abs() + beyond) / (run + spacing)
    distance = (run**2 + (end.z - start.z) ** 2 + (SHORTEST_LEG * spacing) ** 2).sqrt()
    speed_up = (1 + gradient * start.depth).sqrt() * (1 + gradient * end.depth).sqrt()
    reduced = (distance + extra_length) / speed_up
    bend = gradient / 2 * reduced + LEAST_BEND
    # This is asinh, which torch itself computes several times more slowly.
    arc = torch.log1p(bend + bend**2 / (1 + (1 + bend**2).sqrt()))
    return slowness * reduced * arc / bend


def sag(run: Tensor, fraction: Tensor | float, gradient: Tensor) -> Tensor:
    """How far such an arc lies below its chord, m, at this `fraction` of its level `run`."""
    bow = run**2 * fraction * (1 - fraction)
    return gradient * bow / (1 + (1 + gradient**2 * bow).sqrt())


def as_table(x: Tensor, tops: Tensor, slowness: Tensor, gradient: Tensor) -> Tensor:
    """All that legs read of a model, as one vector that is linear in the last three arguments."""
    if gradient.ndim == 1:
        return as_table(x, tops[None], slowness[None], gradient[None])[0]
    # The batch lies innermost in memory, as sparse products need it.
    tops, slowness, gradient = (part.movedim(0, -1) for part in (tops, slowness, gradient))
    cells = (slowness[:, 1:] + slowness[:, :-1]) * (x.diff()[:, None] / 2)
    transit = torch.nn.functional.pad(cells.cumsum(1), (0, 0, 1, 0))
    parts = [tops.flatten(0, 1), slowness.flatten(0, 1), transit.flatten(0, 1), gradient]
    batch = max(part.shape[1] for part in parts)
    return torch.cat([part.expand(-1, batch) for part in parts]).T


class Reader:
    """Finds the ends of legs in a model's table."""

    def __init__(self, strata: Strata) -> None:
        self.x = strata.x
        self.spacing = strata.x.diff().median()
        self.table = as_table(strata.x, strata.tops, strata.slowness, strata.gradient)
        self._size = strata.tops.numel()
        self.transit = self.table[2 * self._size : 3 * self._size].view(strata.tops.shape)

    def columns(self, points: Points, layer: Tensor | int) -> Tensor:
        """(4, ...): the entries that are read for `points` as ends of legs in `layer`."""
        own = points.level.clamp(min=0) * len(self.x) + points.node
        top = layer * len(self.x) + points.node
        return torch.stack([own, top, top + self._size, top + 2 * self._size])

    def gradient_column(self, layer: Tensor) -> Tensor:
        return 3 * self._size + layer

    def end(self, points: Points, entries: Tensor) -> End:
        """From the `entries` at the `columns`."""
        own, top, slowness, transit = entries
        z = torch.where(points.level == SENSOR, points.z, own)
        transit = transit + slowness * (points.x - self.x[points.node])
        return End(points.x, z, (top - z).clamp(min=0), slowness, transit)


@dataclass(frozen=True)
class Rays:
    """Rays as lists of legs. Each tensor has a value for each leg."""

    count: int
    ray: Tensor  # which of the rays the leg belongs to
    layer: Tensor
    start: Points
    end: Points
    extra_length: Tensor  # m, beyond the straight distance: round hollows, and out of the plane

    def linearised(self, strata: Strata) -> tuple[Tensor, SparseMatrix]:
        """Each ray's time, and its derivatives by the entries of `as_table`.

        By Fermat's principle the ends keep their nodes. Each leg reads its own copy of its entries,
        so one backward pass gives all the derivatives.
        """
        reader = Reader(strata)
        columns = torch.cat(
            [
                reader.columns(self.start, self.layer),
                reader.columns(self.end, self.layer),
                reader.gradient_column(self.layer)[None],
            ]
        )
        with torch.enable_grad():
            entries = reader.table.take(columns).requires_grad_()
            of_start, of_end, gradient = entries.split(4)
            start = reader.end(self.start, of_start)
            end = reader.end(self.end, of_end)
            time = leg_time(start, end, gradient[0], reader.spacing, self.extra_length)
            (derivatives,) = torch.autograd.grad(time.sum(), entries)
        shape = (self.count, len(reader.table))
        total = time.new_zeros(self.count).index_add_(0, self.ray, time.detach())
        return total, SparseMatrix.summing(self.ray, columns, derivatives, shape)
