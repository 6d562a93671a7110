"""Run the network on real gathers, and view each trace in more than one context."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey
from torchtomo.numerics.memory import batch_size, halving_batches
from torchtomo.numerics.neighbours import distinct, median_spacing
from torchtomo.numerics.signal import sample_at
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD, Panel
from torchtomo.picking.network.neighbours import Chain, line_lengths
from torchtomo.picking.network.panels import Clock, make_panel
from torchtomo.picking.network.stacking import stacked
from torchtomo.picking.options import PickOptions

SAMPLES_ON_CPU, SAMPLES_ON_GPU = 60_000, 4_000_000
# A probability that only keeps a quotient finite.
NEGLIGIBLE = 1e-12
# A few gathers are scouted at the first multiple of the period, and all are then viewed at the
# second. The last view is at the period itself.
SCOUTING_SCALE, COARSE_SCALE = 2.0, 1.5
# That view keeps only the samples around a gather's onsets, bar a few strays. Its length is rounded
# up, so that gathers can share a batch.
KEPT_BEFORE, KEPT_AFTER, LENGTH_STEP = 8 * SAMPLES_PER_PERIOD, 5 * SAMPLES_PER_PERIOD // 2, 16
STRAY_SHARE = 0.02
# A trace with a lower probability of an arrival says nothing to its neighbours.
FAINTEST_NEIGHBOUR = 0.2
# A stack can show an arrival on a channel that has none, so it has only this say in that.
STACK_WEIGHT = 0.4
# No one view may rule a time out more firmly than this.
FLOOR = 1e-6

# A receiver's gather is a context too, if its shots are close together along a line. The width is a
# share of the line's length, and the shots' spacing is in receiver spacings.
FEWEST_SHOTS = 8
LINE_WIDTH = 0.2
WIDEST_SHOT_SPACING = 3
# Its weight; and the same where each shot has too few traces to be much of a context.
RECEIVER_WEIGHT, RECEIVER_WEIGHT_ALONE = 0.3, 0.8

# A weaker arrival might hide anywhere in the noise before a strong one, and the network spreads
# some probability thinly over all of that. It is no measurement. So each time counts by a power of
# the probability within a few samples of it.
CONCENTRATION_POWER = 1.5
CONCENTRATION_WIDTH = 4.0

CONFIDENT = 0.6  # within a quarter period
# If enough of the picks are, no arrival is expected long after the latest of them.
LEAST_CONFIDENT_SHARE = 0.2
HORIZON_FACTOR, HORIZON_PERIODS = 1.25, 3.5


@dataclass(frozen=True)
class Onsets:
    """The arrival time of each trace as a probability distribution."""

    clock: Clock
    traces: Tensor  # (traces, samples): resampled, NaN where unrecorded
    density: Tensor  # (traces, samples): sums to one, given an arrival
    arrival: Tensor  # (traces,): the probability of one
    elsewhere: Tensor  # (traces,): what the network gave to times over half a period from the best

    def confident(self) -> tuple[Tensor, Tensor]:
        """The rows that surely hold an arrival, and its sample in each."""
        is_near = _samples_from_the_best(self.density) <= SAMPLES_PER_PERIOD / 4
        rows = ((self.density * is_near).sum(-1) * self.arrival > CONFIDENT).nonzero()[:, 0]
        return rows, self.density[rows].argmax(-1)

    def chain(self, sizes: Sequence[int]) -> Chain:
        """Through the traces that may hold an arrival, in gathers of these `sizes`."""
        is_live = (self.arrival > FAINTEST_NEIGHBOUR) & self.traces.nan_to_num().any(-1)
        return Chain.of(sizes, is_live)

    def horizon(self, period: float) -> float:
        """A time, s, after which no first arrival is expected."""
        rows, sample = self.confident()
        if len(rows) < LEAST_CONFIDENT_SHARE * len(self.arrival):
            return torch.inf
        last = HORIZON_FACTOR * float(sample.max()) * self.clock.step
        return self.clock.start + last + HORIZON_PERIODS * period


def _samples_from_the_best(density: Tensor) -> Tensor:
    sample = torch.arange(density.shape[-1], device=density.device)
    return (sample - density.argmax(-1, keepdim=True)).abs()


@torch.no_grad()
def score(network: nn.Module, panel: Panel, *, mirrored: bool = False) -> tuple[Tensor, Tensor]:
    """The onset's density and the arrival's probability.

    A `mirrored` view has the other polarity, and its traces in reverse order.
    """
    # Fixing each gather's sign by its own skew makes the result the same for either polarity.
    skew = (panel.traces.double() ** 3).sum((1, 2), keepdim=True)
    sign = torch.where(skew < 0, -1, 1)
    panel = panel._replace(traces=panel.traces * (-sign if mirrored else sign))
    scores = network(Panel(*(part.flip(1) for part in panel)) if mirrored else panel)
    onset, arrival = (part.flip(1) if mirrored else part for part in scores)
    return onset.softmax(-1), arrival.sigmoid()


def _window(onset: Tensor | None, samples: int) -> tuple[int, int]:
    """The first sample and the length that a gather needs, given any idea of its onsets."""
    if onset is None or onset.isfinite().float().mean() < LEAST_CONFIDENT_SHARE:
        return 0, samples
    earliest, latest = onset.nanquantile(onset.new_tensor([STRAY_SHARE, 1 - STRAY_SHARE])).tolist()
    first = max(int(earliest) - KEPT_BEFORE, 0)
    length = min(LENGTH_STEP * math.ceil((latest + KEPT_AFTER - first) / LENGTH_STEP), samples)
    return min(first, samples - length), length


@halving_batches
def _score_groups(
    network: nn.Module,
    panel: Panel,
    groups: Sequence[Tensor],
    *,
    near: Tensor | None = None,
    mirrored: bool = False,
) -> tuple[Tensor, Tensor]:
    """Score each group of the panel's traces as a gather, and only `near` any given onsets."""
    density = torch.zeros_like(panel.traces[0])
    arrival = torch.zeros_like(panel.offset[0])
    budget = batch_size(density.device, on_cpu=SAMPLES_ON_CPU, on_gpu=SAMPLES_ON_GPU)
    by_shape = defaultdict(list)
    for group in groups:
        first, length = _window(None if near is None else near[group], density.shape[1])
        by_shape[len(group), length].append((group, first))
    for (size, length), alike in by_shape.items():
        every_row = torch.stack([group for group, _ in alike])
        every_first = every_row.new_tensor([first for _, first in alike])
        count = max(1, budget // (size * length))
        for rows, start in zip(every_row.split(count), every_first.split(count), strict=True):
            sample = start[:, None, None] + torch.arange(length, device=rows.device)
            *by_sample, offset = panel
            batch = Panel._make(
                [*(part[0, rows[..., None], sample] for part in by_sample), offset[0, rows]]
            )
            found = score(network, batch, mirrored=mirrored)
            density[rows[..., None], sample], arrival[rows] = found
    return density, arrival


def _shot_groups(gathers: Sequence[Gather]) -> Sequence[Tensor]:
    sizes = line_lengths(gathers)
    return torch.arange(sum(sizes), device=gathers[0].traces.device).split(sizes)


def _receiver_groups(gathers: Sequence[Gather]) -> list[Tensor]:
    """Common-receiver gathers, where the shots are dense enough for neighbours to look alike."""
    surveys = [gather.survey for gather in gathers if gather.survey is not None]
    if len(surveys) < len(gathers):
        return []
    survey = Survey.join(surveys)
    shots, shot = distinct(survey.sources)
    stations, station = distinct(survey.receivers)
    if len(shots) < FEWEST_SHOTS:
        return []
    has_spread = len(stations) >= FEWEST_SHOTS
    if has_spread and median_spacing(shots) > WIDEST_SHOT_SPACING * median_spacing(stations):
        return []
    centred = shots - shots.mean(0)
    _, extents, axes = torch.linalg.svd(centred, full_matrices=False)
    if extents[1] > LINE_WIDTH * extents[0]:
        return []
    along_the_line = (centred @ axes[0])[shot].argsort(stable=True)
    by_station = along_the_line[station[along_the_line].argsort(stable=True)]
    groups = by_station.split(station.bincount().tolist())
    return [group for group in groups if len(group) >= FEWEST_SHOTS]


def _as_onsets(
    clock: Clock, panel: Panel, options: PickOptions, density: Tensor, arrival: Tensor
) -> Onsets:
    """Probability that falls outside the record or the user's window counts as no arrival."""
    allowed = panel.recorded[0] & (panel.searched[0] if options.velocity_range else True)
    inside = (density * allowed).sum(-1, keepdim=True)
    as_given = (density * allowed + NEGLIGIBLE) / (inside + NEGLIGIBLE * clock.samples)
    concentrated = as_given * smooth(as_given, CONCENTRATION_WIDTH) ** CONCENTRATION_POWER
    concentrated = concentrated / concentrated.sum(-1, keepdim=True)
    is_far = _samples_from_the_best(concentrated) > SAMPLES_PER_PERIOD / 2
    return Onsets(
        clock=clock,
        traces=torch.where(panel.recorded[0], panel.traces[0], torch.nan),
        density=concentrated,
        arrival=arrival * inside[:, 0],
        elsewhere=(as_given * is_far).sum(-1),
    )


def one_view(
    network: nn.Module,
    gathers: Sequence[Gather],
    period: float,
    options: PickOptions,
    until: float = torch.inf,
) -> Onsets:
    """The network's view of conditioned `gathers`, shot by shot and at one scale."""
    clock = Clock.covering(gathers, options, period, until)
    panel = make_panel(gathers, clock, options)
    return _as_onsets(clock, panel, options, *_score_groups(network, panel, _shot_groups(gathers)))


def _scouts(gathers: Sequence[Gather]) -> list[Gather]:
    """The first, the middle and the last gather, and the one with the longest offset."""
    farthest = max(range(len(gathers)), key=lambda index: float(gathers[index].offset.max()))
    return [gathers[index] for index in sorted({0, len(gathers) // 2, len(gathers) - 1, farthest})]


def _log_on(clock: Clock, density: Tensor, coarse: Clock) -> Tensor:
    """The logarithm of a `density` on the `coarse` clock, at the times of the other."""
    position = coarse.sample(clock.times(density.device)).clamp(0, coarse.samples - 1)
    return sample_at((density + FLOOR).log(), position.expand(len(density), -1))


def onset_probabilities(
    network: nn.Module, gathers: Sequence[Gather], period: float, options: PickOptions
) -> Onsets:
    """Join the network's views of conditioned `gathers`: coarse, fine and stacked, and by receiver.

    Their geometric mean keeps what the views agree on, and drops what only one of them imagines.
    """
    # Most of a record lies after the first breaks. A few gathers show how much can be left out.
    until = one_view(network, _scouts(gathers), SCOUTING_SCALE * period, options).horizon(period)
    shots = _shot_groups(gathers)
    coarse = Clock.covering(gathers, options, COARSE_SCALE * period, until)
    coarse_panel = make_panel(gathers, coarse, options)
    density, arrival = _score_groups(network, coarse_panel, shots, mirrored=True)
    first_idea = _as_onsets(coarse, coarse_panel, options, density, arrival)
    coarse_onset = first_idea.density.argmax(-1).float()
    coarse_onset = coarse_onset.masked_fill(first_idea.arrival <= FAINTEST_NEIGHBOUR, torch.nan)

    clock = Clock.covering(gathers, options, period, until)
    panel = make_panel(gathers, clock, options)
    onset = clock.sample(coarse.start + coarse.step * coarse_onset.double()).float()
    traces = panel.traces[0].masked_fill(~panel.recorded[0], torch.nan)
    traces = stacked(traces, onset, first_idea.chain(line_lengths(gathers)))
    stack = panel._replace(traces=traces.nan_to_num()[None])
    fine_density, fine_arrival = _score_groups(network, stack, shots, near=onset)
    log_density = (_log_on(clock, density, coarse) + (fine_density + FLOOR).log()) / 2
    arrival = torch.lerp(arrival, fine_arrival, STACK_WEIGHT)

    if receivers := _receiver_groups(gathers):
        density, receiver_arrival = _score_groups(
            network, coarse_panel, receivers, near=coarse_onset
        )
        weight = RECEIVER_WEIGHT if len(shots[0]) >= FEWEST_SHOTS else RECEIVER_WEIGHT_ALONE
        weights = weight * (density.sum(-1) > 0).to(density.dtype)
        log_density = torch.lerp(log_density, _log_on(clock, density, coarse), weights[:, None])
        arrival = torch.lerp(arrival, receiver_arrival, weights)
    return _as_onsets(clock, panel, options, log_density.softmax(-1), arrival)
