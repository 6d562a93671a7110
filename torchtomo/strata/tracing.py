"""The quickest rays of each phase, by min-plus matrix products.

The time to a node of an interface is the least, over the nodes of the interface above, of the time
there plus one leg. A reflection joins two such descents at one node. A refraction joins them by one
more leg, which runs under the interface.

The phases are numbered as in flat ground: the waves whose deepest leg is in layer 0, 1, ..., and
then the reflections from the base of layer 0, 1, ...
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.memory import batch_size, halving_batches
from torchtomo.numerics.neighbours import distinct
from torchtomo.strata.areal import ArealRays
from torchtomo.strata.detours import detours
from torchtomo.strata.legs import SENSOR, End, Legs, Points, Rays, Reader, leg_time, sag
from torchtomo.strata.model import Strata
from torchtomo.traveltime.backends import has_cpu_kernels

# Sums at a time. That fits a CPU's cache; a GPU needs more to be kept busy.
BATCH_ON_CPU, BATCH_ON_GPU = 2**19, 2**26


class Spread(NamedTuple):
    """A survey in the plane of a section."""

    x: Tensor  # (sensors,), m from the grid's first node
    z: Tensor
    source: Tensor  # (pairs,): the index of a sensor
    receiver: Tensor
    across: Tensor  # (pairs,), m: how far the ray also travels out of the plane

    @classmethod
    def on(cls, grid: Grid, survey: Survey) -> "Spread":
        ends = [grid.locate(survey.sources, "source"), grid.locate(survey.receivers, "receiver")]
        sensors, index = distinct(torch.cat(ends))
        z, *_, x = sensors.float().unbind(-1)
        across = grid.out_of_plane(survey.receivers) - grid.out_of_plane(survey.sources)
        source, receiver = index.view(2, -1)
        return cls(x, z, source, receiver, across.float())


def _batch(like: Tensor, size_of_each: int) -> int:
    sums = batch_size(like.device, on_cpu=BATCH_ON_CPU, on_gpu=BATCH_ON_GPU)
    return max(sums // max(size_of_each, 1), 1)


@halving_batches
def min_plus(times: Tensor, legs: Tensor) -> Tensor:
    """The least of `times`[i, j] + `legs`[j, k] over j."""
    batches = times.split(_batch(times, legs.numel()))
    return torch.cat([(some[..., None] + legs).amin(1) for some in batches])


@halving_batches
def _meeting(
    first: Tensor, rows: Tensor, second: Tensor, other_rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The least of `first`[rows] + `second`[other_rows] in each row, and its column."""
    size = _batch(first, first.shape[1])
    batches = zip(rows.split(size), other_rows.split(size), strict=True)
    found = [first.index_select(0, a).add_(second.index_select(0, b)).min(1) for a, b in batches]
    return torch.cat([least for least, _ in found]), torch.cat([column for _, column in found])


@dataclass(frozen=True)
class _Layer:
    """One layer. The entries of rays into it are the nodes on its top, and the sensors in it."""

    strata: Strata
    reader: Reader
    number: int
    points: Points  # of the whole model
    entries: Tensor  # their indices among the points
    base: Tensor  # the same for the nodes on its base
    arrival: Tensor  # (sensors, entries), s; infinite where there is no way down
    is_confined: bool  # whether a leg that would dive through its base is ruled out

    def _ends(self, index: Tensor) -> End:
        points = self.points.take(index)
        return self.reader.end(points, self.reader.table[self.reader.columns(points, self.number)])

    def _legs(self, starts: Tensor, ends: Tensor, extra_length: Tensor | float = 0.0) -> Tensor:
        start = self._ends(starts[:, None])
        gradient = self.strata.gradient[self.number]
        return leg_time(start, self._ends(ends), gradient, self.reader.spacing, extra_length)

    @cached_property
    def detour(self) -> Tensor:
        """(entries, entries), m."""
        node = self.points.node[self.entries]
        return detours(self.strata.x, self.strata.tops[self.number])[node][:, node]

    @cached_property
    def along(self) -> Tensor:
        """(entries, entries), s."""
        times = self._legs(self.entries, self.entries, self.detour)
        return times.masked_fill(self._dives_out(), torch.inf) if self.is_confined else times

    def _dives_out(self) -> Tensor:
        """(entries, entries): whether the arc between two of them sags below the layer's base."""
        node = self.points.node[self.entries]
        ends = self._ends(self.entries)
        chord = (ends.depth[:, None] + ends.depth) / 2
        middle = sag(ends.x[:, None] - ends.x, 1 / 2, self.strata.gradient[self.number])
        thickness = self.strata.thickness[self.number][(node[:, None] + node) // 2]
        return middle > (thickness - chord).clamp(min=0)

    @cached_property
    def down(self) -> Tensor:
        """(entries, nodes), s."""
        times = self._legs(self.entries, self.base)
        return times.masked_fill(self._has_turned(), torch.inf) if self.is_confined else times

    def _has_turned(self) -> Tensor:
        """(entries, nodes): whether the arc to a node of the base comes up to it from below."""
        start = self._ends(self.entries[:, None])
        end = self._ends(self.base)
        gradient = self.strata.gradient[self.number]
        # An arc is level where it has run √(u₂² - u₁²) / gradient, with u = 1 + gradient × depth.
        descent = (end.depth - start.depth) * (2 + gradient * (end.depth + start.depth))
        run = (end.x - start.x).abs()
        # The nearest nodes are always in reach, even where the layer pinches out.
        return (gradient * run**2 > descent) & (run > self.reader.spacing)


def _all_points(strata: Strata, spread: Spread) -> Points:
    """The nodes of each top in turn, and then the sensors."""
    index = torch.arange(strata.tops.numel(), device=strata.x.device)
    nodes = len(strata.x)
    return Points(
        x=torch.cat([strata.x.repeat(strata.layers), spread.x]),
        z=torch.cat([strata.tops.flatten(), spread.z]),
        node=torch.cat([index % nodes, strata.nearest_node(spread.x)]),
        level=torch.cat([index // nodes, index.new_full(spread.x.shape, SENSOR)]),
    )


class Tracer:
    """The times and the rays of a spread's pairs in one model.

    A wave that would dive through its layer's base is a later arrival: it creeps along that base,
    in nearly the time of its arc. But the arc can outrun the ground that is really below, so it is
    left out where `only_first` arrivals are wanted.
    """

    def __init__(self, strata: Strata, spread: Spread, *, only_first: bool = False) -> None:
        self.only_first = only_first
        self.strata = strata
        self.spread = spread
        self._nodes = len(strata.x)
        self._points = _all_points(strata, spread)
        self._layers = self._descend()

    def _descend(self) -> list[_Layer]:
        strata = self.strata
        reader = Reader(strata)
        node = torch.arange(self._nodes, device=strata.x.device)
        sensor = torch.arange(len(self.spread.x), device=strata.x.device)
        home = strata.layer_at(self.spread.x, self.spread.z)
        layers: list[_Layer] = []
        for number in range(strata.layers):
            inside = sensor[home == number]
            entries = strata.tops.numel() + inside
            arrival = torch.where(sensor[:, None] == inside, 0.0, torch.inf).to(strata.x)
            if layers:
                entries = torch.cat([number * self._nodes + node, entries])
                arrival = torch.cat([self._at_the_base(layers[-1]), arrival], 1)
            base = (number + 1) * self._nodes + node
            is_confined = self.only_first and number < strata.layers - 1
            layers.append(
                _Layer(strata, reader, number, self._points, entries, base, arrival, is_confined)
            )
        return layers

    def _at_the_base(self, layer: _Layer) -> Tensor:
        """(sensors, nodes), s."""
        if not len(layer.entries):
            return layer.arrival.new_full((len(layer.arrival), self._nodes), torch.inf)
        if layer.number:
            return min_plus(layer.arrival, layer.down)
        # In the first layer each sensor has only one entry, which is itself.
        time, entry = layer.arrival.min(1)
        return time[:, None] + layer.down[entry]

    def _refracted(self, layer: _Layer) -> tuple[Tensor, Tensor]:
        """Each pair's time, and the entry at which its ray leaves the layer again."""
        spread = self.spread
        if not len(layer.entries):
            return torch.full_like(spread.across, torch.inf), torch.zeros_like(spread.source)
        shots, shot = spread.source.unique(return_inverse=True)
        beyond = min_plus(layer.arrival[shots], layer.along)
        return _meeting(beyond, shot, layer.arrival, spread.receiver)

    @cached_property
    def _refractions(self) -> list[tuple[Tensor, Tensor]]:
        return [self._refracted(layer) for layer in self._layers]

    @cached_property
    def _reflections(self) -> list[tuple[Tensor, Tensor]]:
        """From each interface: each pair's time, and the node at which it is reflected."""
        descents = [layer.arrival[:, : self._nodes] for layer in self._layers[1:]]
        return [_meeting(each, self.spread.source, each, self.spread.receiver) for each in descents]

    def first_phase(self) -> Tensor:
        """(pairs,): the phase that arrives first."""
        return torch.stack([time for time, _ in self._refractions]).min(0).indices

    def all_times(self) -> tuple[Tensor, Tensor]:
        """Each phase's time within the plane, s, and where it exists: both (phases, pairs)."""
        times = torch.stack([time for time, _ in self._refractions + self._reflections])
        # Within the critical distance, the quickest ray only touches the interface.
        layers = len(self._layers)
        exists = times.isfinite()
        exists[1:layers] &= times[1:layers] < times[layers:]
        return times.nan_to_num(posinf=0), exists

    def _way_up(self, number: int, ray: Tensor, sensor: Tensor, entry: Tensor) -> list[Legs]:
        """The legs from an `entry` of the layer `number` back to the `sensor`."""
        legs = []
        for layer in reversed(self._layers[:number]):
            goes_on = entry < self._nodes
            ray = ray[goes_on]
            sensor = sensor[goes_on]
            node = entry[goes_on]
            if not len(ray):
                break
            time, entry = _meeting(layer.arrival, sensor, layer.down.T.contiguous(), node)
            in_layer = torch.full_like(ray, layer.number)
            legs.append(Legs(ray, in_layer, layer.entries[entry], layer.base[node], 0 * time))
        return legs

    def _legs_of(self, phase: int, ray: Tensor, pair: Tensor) -> list[Legs]:
        source = self.spread.source[pair]
        receiver = self.spread.receiver[pair]
        if phase >= len(self._layers):
            number = phase - len(self._layers) + 1
            way_in = way_out = self._reflections[number - 1][1][pair]
            deepest = []
        else:
            number = phase
            layer = self._layers[number]
            way_out = self._refractions[number][1][pair]
            way_in = _meeting(layer.arrival, source, layer.along, way_out)[1]
            ends = (layer.entries[way_in], layer.entries[way_out])
            deepest = [
                Legs(ray, torch.full_like(ray, number), *ends, layer.detour[way_in, way_out])
            ]
        return [
            *self._way_up(number, ray, source, way_in),
            *deepest,
            *self._way_up(number, ray, receiver, way_out),
        ]

    def rays(self, phase: Tensor, pair: Tensor | None = None) -> Rays:
        """One ray for each `phase`, of the `pair` beside it. By default each pair has one."""
        ray = torch.arange(len(phase), device=phase.device)
        pair = ray if pair is None else pair
        found = [
            legs
            for each in phase.unique().tolist()
            for legs in self._legs_of(each, ray[phase == each], pair[phase == each])
        ]
        legs = Legs(*map(torch.cat, zip(*found, strict=True)))
        return _as_rays(legs, self._points, self.spread.across[pair])


def _as_rays(legs: Legs, points: Points, across: Tensor) -> Rays:
    """With each leg taking its share of its ray's way out of the plane."""
    start, end = points.take(legs.start), points.take(legs.end)
    straight = (end.x - start.x).hypot(end.z - start.z)
    length = straight + legs.detour + TINY
    total = torch.zeros_like(across).index_add_(0, legs.ray, length)
    stretched = length.hypot(length * (across / total).take(legs.ray))
    return Rays(len(across), legs.ray, legs.layer, start, end, stretched - straight)


def first_rays(strata: Strata, spread: Spread) -> tuple[Tensor, Rays]:
    """Each pair's first phase, and its ray. The tensor code is the reference for the kernel."""
    if not has_cpu_kernels(strata.x.device):
        tracer = Tracer(strata, spread, only_first=True)
        phase = tracer.first_phase()
        return phase, tracer.rays(phase)
    from torchtomo.strata.kernels.first_legs import first_legs

    points = _all_points(strata, spread)
    home = strata.layer_at(spread.x, spread.z)
    phase, legs = first_legs(strata, points, home, torch.stack([spread.source, spread.receiver]))
    return phase, _as_rays(legs, points, spread.across)


def first_arrivals(strata: Strata, grid: Grid, survey: Survey) -> tuple[Tensor, Tensor]:
    """Each pair's time, s, and the deepest layer that its ray reaches."""
    spread = Spread.on(grid, survey)
    if not len(survey):
        return spread.across, spread.source
    if grid.ndim == 3:
        areal = ArealRays.traced(strata, grid, survey)
        return areal.time, areal.layer
    strata = strata.with_nodes_under(spread.x)
    layer, rays = first_rays(strata, spread)
    return rays.linearised(strata)[0], layer
