"""First arrivals through layers that vary over an area. Their nodes are a volume's columns.

A wave goes down from each end by Snell's law, and runs between them in the layer that it reaches.
Its time is summed along that path, so by Fermat's principle an error in the path hardly shows. The
long leg keeps to one vertical plane, so it does not go round a hollow that it could pass under.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.interpolation import corners
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.strata.legs import sag
from torchtomo.strata.model import Strata
from torchtomo.traveltime.rays import STEP

# Of Snell's law at the dips where the path last crossed. A third hardly changes a time.
ROUNDS = 2
# Along the long leg. A layer's slowness varies far more slowly than its depth.
SAMPLES = 16
# A ray is no flatter than this to an interface, as a sine. Beyond it there is no head wave, and any
# path will do that is slower than the first arrival.
GRAZING = 0.2
PAIRS_AT_ONCE = 20_000


class Paths(NamedTuple):
    """Of some pairs whose waves reach one layer."""

    pairs: Tensor  # their indices
    points: Tensor  # (2, layers reached, pairs, 3): each end, and then where it meets each top


@dataclass
class _Reader:
    """Reads a model at any places, and keeps what it has read, so that each gets its derivative."""

    strata: Strata
    grid: Grid
    # Each value that was read, the table's first entry for its map, and where it was read.
    read: list[tuple[Tensor, int, Tensor | None]] = field(default_factory=list)

    def _kept(self, found: Tensor, entry: int, points: Tensor | None) -> Tensor:
        if torch.is_grad_enabled():
            self.read.append((found.requires_grad_(), entry, points))
        return found

    def _at(self, row: int, values: Tensor, points: Tensor) -> Tensor:
        _, length_in_y, length_in_x = self.grid.lengths
        # From -1 to 1, with x first.
        places = torch.stack([points[..., 2] / length_in_x, points[..., 1] / length_in_y], -1)
        found = functional.grid_sample(
            values.view(1, 1, *self.grid.shape[1:]),
            (2 * places - 1).view(1, 1, -1, 2).to(values),
            padding_mode="border",
            align_corners=True,
        )
        return self._kept(found.view(points.shape[:-1]), row * len(values), points)

    def entries(self, first: int, points: Tensor | None) -> tuple[Tensor, Tensor]:
        """Those of the table that a value was read from, and their weights in it."""
        if points is None:
            one = self.strata.gradient.new_ones(1)
            return first * one.long(), one
        cells = points[..., 1:] / points.new_tensor(self.grid.spacing[1:])
        node, weight = corners(cells, self.grid.shape[1:])
        return first + node, weight

    def top(self, layer: int, points: Tensor) -> Tensor:
        return self._at(layer, self.strata.tops[layer], points)

    def slowness(self, layer: int, points: Tensor) -> Tensor:
        return self._at(self.strata.layers + layer, self.strata.slowness[layer], points)

    def gradient(self, layer: int, like: Tensor) -> Tensor:
        found = self.strata.gradient[layer].repeat(like.shape)
        return self._kept(found, 2 * self.strata.tops.numel() + layer, None)

    def normal(self, layer: int, points: Tensor) -> Tensor:
        """Upwards from its top, over the width of a cell."""
        steps = points.new_tensor(self.grid.spacing).diag()[1:] / 2
        slopes = [
            (self.top(layer, points + step) - self.top(layer, points - step)) / (2 * step.sum())
            for step in steps
        ]
        upwards = torch.stack([torch.ones_like(slopes[0]), -slopes[0], -slopes[1]], -1)
        return functional.normalize(upwards, dim=-1)


def _along(vectors: Tensor, normal: Tensor) -> Tensor:
    """Their part in the plane of that `normal`."""
    return vectors - (vectors * normal).sum(-1, keepdim=True) * normal


def _path(model: _Reader, ends: Tensor, refractor: int) -> Tensor:
    """`Paths.points`, from the `ends` : (2, pairs, 3)."""
    points = [ends] * (refractor + 1)
    heading = functional.normalize((ends.flip(0) - ends) * ends.new_tensor([0, 1, 1]), dim=-1)
    for _ in range(ROUNDS * bool(refractor)):
        normals = {top: model.normal(top, points[top]) for top in range(1, refractor + 1)}
        tangent = functional.normalize(_along(heading, normals[refractor]), dim=-1)
        # The slowness vector in each layer, from the refractor up.
        vectors = {refractor: tangent * model.slowness(refractor, points[-1])[..., None]}
        for layer in reversed(range(refractor)):
            halfway = (points[layer] - points[layer + 1])[..., 0] / 2
            slowness = model.slowness(layer, points[layer])
            slowness = slowness / (1 + model.strata.gradient[layer] * halfway)
            kept = _along(vectors[layer + 1], normals[layer + 1])
            down = (slowness**2 - kept.square().sum(-1)).maximum((GRAZING * slowness) ** 2).sqrt()
            vectors[layer] = kept - down[..., None] * normals[layer + 1]
        for top in range(1, refractor + 1):
            on_it = points[top].clone()
            on_it[..., 0] = model.top(top, on_it)
            height = ((points[top - 1] - on_it) * normals[top]).sum(-1).clamp(min=0)
            closing = -(vectors[top - 1] * normals[top]).sum(-1)
            points[top] = points[top - 1] + (height / closing)[..., None] * vectors[top - 1]
    return torch.stack(points, 1)


def _arc_time(length: Tensor, slowness: Tensor, gradient: Tensor, depths: Tensor) -> Tensor:
    """Where velocity rises evenly, between two `depths` : (2, ...) below the layer's top."""
    straight = length * slowness * (1 + gradient * depths).prod(0).rsqrt()
    bend = (gradient * straight / slowness / 2).clamp(min=TINY**0.25)
    return straight * bend.asinh() / bend


def _length(rise: Tensor, run: Tensor) -> Tensor:
    return (rise**2 + run**2 + TINY**0.5).sqrt()


def _run(start: Tensor, end: Tensor) -> Tensor:
    return (end - start)[..., 1:].norm(dim=-1)


def _times(model: _Reader, points: Tensor) -> Tensor:
    """(pairs,), s. The points keep their places on the map, and follow the interfaces in height."""
    refractor = points.shape[1] - 1
    z = points[:, 0, :, 0]
    time = torch.zeros_like(z[0])
    for layer, (start, end) in enumerate(pairwise(points.unbind(1))):
        lower = model.top(layer + 1, end).minimum(z)
        depths = torch.stack([model.top(layer, start) - z, model.top(layer, end) - lower])
        slowness = model.slowness(layer, (start + end) / 2)
        length = _length(z - lower, _run(start, end))
        gradient = model.gradient(layer, z)
        time = time + _arc_time(length, slowness, gradient, depths.clamp(min=0)).sum(0)
        z = lower

    ends = points[:, -1]
    run = _run(*ends)
    share = (torch.arange(SAMPLES, device=z.device).to(z)[:, None] + 1 / 2) / SAMPLES
    places = torch.lerp(ends[0], ends[1], share[..., None])
    gradient = model.gradient(refractor, run)
    # It bends once, under the hollow that it would otherwise cut deepest.
    with torch.no_grad():
        arc = torch.lerp(z[0], z[1], share) - sag(run, share, gradient)
        deepest = (arc - _Reader(model.strata, model.grid).top(refractor, places)).argmax(0)
    at = share[deepest, 0]
    arc = torch.lerp(z[0], z[1], at) - sag(run, at, gradient)
    too_high = (arc - model.top(refractor, torch.lerp(ends[0], ends[1], at[:, None]))).clamp(min=0)
    length = _length(z[1] - z[0], run)
    length = _length(too_high, at * length) + _length(too_high, (1 - at) * length)
    depths = (model.top(refractor, ends) - z).clamp(min=0)
    return time + _arc_time(length, model.slowness(refractor, places).mean(0), gradient, depths)


def as_table(tops: Tensor, slowness: Tensor, gradient: Tensor) -> Tensor:
    """All that the paths read of a batch of models, as one vector for each."""
    parts = [tops.flatten(1), slowness.flatten(1), gradient]
    return torch.cat([part.expand(max(map(len, parts)), -1) for part in parts], -1)


@dataclass(frozen=True)
class ArealRays:
    """Each pair's first arrival."""

    strata: Strata
    grid: Grid
    ends: Tensor  # (2, pairs, 3), m from the grid's first node along its axes
    time: Tensor
    layer: Tensor  # the deepest that it reaches

    @classmethod
    @torch.no_grad()
    def traced(cls, strata: Strata, grid: Grid, survey: Survey) -> "ArealRays":
        located = [grid.locate(survey.sources, "source"), grid.locate(survey.receivers, "receiver")]
        ends = torch.stack(located).float()
        times = []
        for some in ends.split(PAIRS_AT_ONCE, 1):
            model = _Reader(strata, grid)
            paths = (_path(model, some, layer) for layer in range(strata.layers))
            times.append(torch.stack([_times(model, path) for path in paths]))
        return cls(strata, grid, ends, *torch.cat(times, 1).min(0))

    def _paths(self) -> Iterator[tuple[int, list[Paths]]]:
        """For each run of pairs, its length and its paths. The indices count from its first."""
        runs = zip(self.ends.split(PAIRS_AT_ONCE, 1), self.layer.split(PAIRS_AT_ONCE), strict=True)
        for ends, layer in runs:
            model = _Reader(self.strata, self.grid)
            groups = {each: (layer == each).nonzero()[:, 0] for each in layer.unique().tolist()}
            with torch.no_grad():
                paths = [Paths(own, _path(model, ends[:, own], k)) for k, own in groups.items()]
            yield len(layer), paths

    def _slopes(self, paths: Paths) -> Iterator[tuple[Tensor, ...]]:
        model = _Reader(self.strata, self.grid)
        with torch.enable_grad():
            total = _times(model, paths.points).sum()
            slopes = torch.autograd.grad(total, [found for found, _, _ in model.read])
        for slope, (_, first, points) in zip(slopes, model.read, strict=True):
            entry, weight = model.entries(first, points)
            yield paths.pairs[:, None], entry, slope[..., None] * weight

    def _lengths(self, paths: Paths) -> Iterator[tuple[Tensor, ...]]:
        down, up = paths.points
        layers = [*range(len(down)), *reversed(range(len(down) - 1))]
        for layer, (start, end) in zip(layers, pairwise([*down, *up.flip(0)]), strict=True):
            cells = ((end - start) / start.new_tensor(self.grid.spacing)).norm(dim=-1)
            steps = (cells / STEP).ceil().clamp(min=1).long()
            leg = torch.repeat_interleave(steps)
            step = torch.arange(len(leg), device=leg.device) - (steps.cumsum(0) - steps)[leg]
            share = ((step + 1 / 2) / steps[leg]).float()
            points = torch.lerp(start[leg], end[leg], share[:, None])
            points[:, 0] -= sag(_run(start, end)[leg], share, self.strata.gradient[layer])
            top = _Reader(self.strata, self.grid).top(layer, points).detach()
            points[:, 0] = points[:, 0].minimum(top)
            node, weight = self.grid.corners(points)
            metres = ((end - start).norm(dim=-1) / steps)[leg, None] * weight
            yield paths.pairs[leg, None], node, metres

    def _matrix(self, *, of_lengths: bool) -> SparseMatrix:
        entries_of = self._lengths if of_lengths else self._slopes
        width = self.grid.size if of_lengths else 2 * self.strata.tops.numel() + self.strata.layers
        parts = []
        for count, groups in self._paths():
            entries = [
                torch.broadcast_tensors(row.int(), column.int(), value)
                for own in groups
                for row, column, value in entries_of(own)
            ]
            rows, columns, values = (
                torch.cat([each.flatten() for each in part]) for part in zip(*entries, strict=True)
            )
            parts.append(SparseMatrix.summing(rows, columns, values, (count, width)))
        return SparseMatrix.stacked(parts)

    def sensitivity(self) -> SparseMatrix:
        """The times' derivatives by the entries of `as_table`."""
        return self._matrix(of_lengths=False)

    def lengths(self) -> SparseMatrix:
        """The (pairs, nodes) matrix of metres."""
        return self._matrix(of_lengths=True)
