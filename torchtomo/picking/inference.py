"""Run the network on real gathers: find their time scale, and view each trace in more than one context."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey, distinct, median_spacing
from torchtomo.numerics.signal import dominant_period, sample_at, smooth, spectral_peak
from torchtomo.picking.network import SAMPLES_PER_PERIOD, Panel
from torchtomo.picking.panels import Clock, PickOptions, make_panel

# Samples given to the network in one call.
BATCH_SAMPLES = {"cpu": 60_000, "cuda": 4_000_000}
# Each gather is viewed at these multiples of the period.
SCALES = (1.0, 1.2, 1.5)
# No one view may rule a time out more firmly than this.
FLOOR = 1e-6
FEWEST_SHOTS = 8
# The deviation, in samples, over which probability counts as concentrated.
CONCENTRATION = 4.0


@dataclass(frozen=True)
class Onsets:
    """The arrival time of each trace as a probability distribution."""

    clock: Clock
    traces: Tensor  # (traces, samples): resampled, NaN where unrecorded
    density: Tensor  # (traces, samples): sums to one, given an arrival
    arrival: Tensor  # (traces,): the probability of one
    doubt: (
        Tensor  # (traces,): what the network itself gave to times over half a period from the best
    )


@torch.no_grad()
def score(network: nn.Module, panel: Panel, *, mirrored: bool = False) -> tuple[Tensor, Tensor]:
    """The onset's density and the arrival's probability. `mirrored` reverses the polarity and the trace order."""
    # Fixing each gather's sign by its own skew makes the result the same for either polarity.
    sign = torch.where((panel.traces.double() ** 3).sum((1, 2), keepdim=True) < 0, -1, 1)
    panel = panel._replace(traces=panel.traces * (-sign if mirrored else sign))
    scores = network(Panel(*(part.flip(1) for part in panel)) if mirrored else panel)
    onset, arrival = (part.flip(1) if mirrored else part for part in scores)
    return onset.softmax(-1), arrival.sigmoid()


def _score_groups(
    network: nn.Module, panel: Panel, groups: Sequence[Tensor], mirrored: bool
) -> tuple[Tensor, Tensor]:
    """Score each group of the panel's traces as a gather, batching the groups of one size."""
    density, arrival = torch.zeros_like(panel.traces[0]), torch.zeros_like(panel.offset[0])
    budget = BATCH_SAMPLES.get(density.device.type, BATCH_SAMPLES["cpu"])
    for size in {len(group) for group in groups}:
        alike = torch.stack([group for group in groups if len(group) == size])
        for rows in alike.split(max(1, budget // (size * density.shape[1]))):
            density[rows], arrival[rows] = score(
                network, Panel(*(part[0, rows] for part in panel)), mirrored=mirrored
            )
    return density, arrival


def _shot_groups(gathers: Sequence[Gather]) -> Sequence[Tensor]:
    sizes = [len(gather) for gather in gathers]
    return torch.arange(sum(sizes), device=gathers[0].traces.device).split(sizes)


def _receiver_groups(gathers: Sequence[Gather]) -> list[Tensor]:
    """Common-receiver gathers, where the shots are dense enough for neighbours to look alike."""
    if any(gather.survey is None for gather in gathers):
        return []
    survey = Survey.join([gather.survey for gather in gathers if gather.survey is not None])
    (sources, source), (receivers, receiver) = distinct(survey.sources), distinct(survey.receivers)
    if len(sources) < FEWEST_SHOTS:
        return []

    if len(receivers) >= FEWEST_SHOTS and median_spacing(sources) > 3 * median_spacing(receivers):
        return []
    centred = sources - sources.mean(0)
    _, spread, axes = torch.linalg.svd(centred, full_matrices=False)
    if spread[1] > 0.2 * spread[0]:
        return []
    order = (centred @ axes[0])[source].argsort(stable=True)
    order = order[receiver[order].argsort(stable=True)]
    return [
        group for group in order.split(receiver.bincount().tolist()) if len(group) >= FEWEST_SHOTS
    ]


def _one_view(
    network: nn.Module, gathers: Sequence[Gather], clock: Clock, options: PickOptions
) -> Onsets:
    panel = make_panel(gathers, clock, options)
    return _limited(
        clock, panel, options, *_score_groups(network, panel, _shot_groups(gathers), False)
    )


def _limited(
    clock: Clock, panel: Panel, options: PickOptions, density: Tensor, arrival: Tensor
) -> Onsets:
    """Probability that falls outside the record or the user's window counts as no arrival."""
    allowed = panel.recorded[0] & (panel.searched[0] if options.velocity_range else True)
    inside = (density * allowed).sum(-1, keepdim=True)
    raw = (density * allowed + 1e-12) / (inside + 1e-12 * clock.samples)
    # A weaker arrival might hide anywhere in the noise before a strong one, and the network spreads some probability
    # thinly over all of it. That is no measurement, so each time counts by how concentrated its surroundings are.
    density = raw * smooth(raw, CONCENTRATION) ** 1.5
    density = density / density.sum(-1, keepdim=True)
    far = (
        torch.arange(clock.samples, device=raw.device) - density.argmax(-1, keepdim=True)
    ).abs() > SAMPLES_PER_PERIOD / 2
    return Onsets(
        clock,
        torch.where(panel.recorded[0], panel.traces[0], torch.nan),
        density,
        arrival * inside[:, 0],
        (raw * far).sum(-1),
    )


def _confident(onsets: Onsets) -> tuple[Tensor, Tensor]:
    """The rows that surely hold an arrival, and its sample in each."""
    sample = onsets.density.argmax(-1, keepdim=True)
    near = (
        torch.arange(onsets.clock.samples, device=sample.device) - sample
    ).abs() <= SAMPLES_PER_PERIOD / 4
    rows = ((onsets.density * near).sum(-1) * onsets.arrival > 0.6).nonzero()[:, 0]
    return rows, sample[rows, 0]


def _measured_period(onsets: Onsets) -> float:
    """The dominant period of the first two cycles or so after the confident onsets."""
    rows, sample = _confident(onsets)
    if len(rows) == 0:
        return onsets.clock.period
    lag = torch.arange(-SAMPLES_PER_PERIOD // 2, 2 * SAMPLES_PER_PERIOD, device=rows.device)
    wave = sample_at(
        onsets.traces[rows].nan_to_num(), (sample[:, None] + lag).clamp(min=0).double()
    ).nan_to_num()
    wave = (
        (wave - wave[:, lag < 0].mean(-1, keepdim=True))
        * torch.cos(torch.pi / 2 * lag / lag[-1]) ** 2
        * (lag >= 0)
    )
    power = torch.fft.rfft(wave - wave.mean(-1, keepdim=True), 512).abs() ** 2
    frequency = torch.fft.rfftfreq(512, onsets.clock.step, dtype=torch.float64, device=rows.device)
    power = power * torch.arange(power.shape[1], device=rows.device)
    return 1 / spectral_peak(
        (power / power.sum(-1, keepdim=True).clamp(min=1e-30)).mean(0), frequency
    )


def first_arrival_period(
    network: nn.Module, gathers: Sequence[Gather], options: PickOptions
) -> float:
    """Start from the whole records' period, which surface waves may set, and refine it on the picked arrivals."""
    if options.period is not None:
        return options.period
    shortest = 4 * min(gather.interval for gather in gathers)
    periods = sorted(dominant_period(gather.traces, gather.interval) for gather in gathers)
    guess = max(periods[len(periods) // 2], shortest)

    def view(period: float, until: float = torch.inf) -> Onsets:
        return _one_view(network, gathers, Clock.covering(gathers, options, period, until), options)

    onsets = view(guess)
    if len(_confident(onsets)[0]) < 0.3 * len(onsets.arrival):
        # Hum, drift or hiss may have set the guess.
        others = [
            view(guess * factor) for factor in (1 / 3, 3, 1 / 9, 9) if guess * factor >= shortest
        ]
        best = max(others, key=lambda other: len(_confident(other)[0]))
        onsets = (
            best
            if len(_confident(best)[0]) > 0.1 * len(best.arrival) + len(_confident(onsets)[0])
            else onsets
        )
    period = max(_measured_period(onsets), shortest)
    for _ in range(2):
        if abs(period / onsets.clock.period - 1) > 0.15:
            onsets = view(period, _horizon(onsets))
            period = max(_measured_period(onsets), shortest)
    return period


def _horizon(onsets: Onsets) -> float:
    """A time after which no first arrival is expected."""
    rows, sample = _confident(onsets)
    if len(rows) < 0.2 * len(onsets.arrival):
        return torch.inf
    return onsets.clock.start + onsets.clock.step * (
        1.25 * float(sample.max()) + 3.5 * SAMPLES_PER_PERIOD
    )


def onset_probabilities(
    network: nn.Module, gathers: Sequence[Gather], period: float, options: PickOptions
) -> Onsets:
    """Join the network's views of conditioned `gathers`: by shot at three scales, and by receiver."""
    # Most of a record lies after the first breaks; a few gathers show how much can be left out.
    farthest = max(range(len(gathers)), key=lambda k: float(gathers[k].offset.max()))
    scouts = [gathers[k] for k in sorted({0, len(gathers) // 2, len(gathers) - 1, farthest})]
    until = _horizon(_one_view(network, scouts, Clock.covering(scouts, options, period), options))

    clock = Clock.covering(gathers, options, period, until)
    panel, shots = make_panel(gathers, clock, options), _shot_groups(gathers)
    density, arrival = _score_groups(network, panel, shots, False)
    # A geometric mean keeps what the views agree on, and drops what only one of them imagines.
    belief = (density + FLOOR).log()
    for scale in SCALES[1:]:
        other = Clock.covering(gathers, options, scale * period, until)
        view, present = _score_groups(network, make_panel(gathers, other, options), shots, True)
        position = ((clock.times(view.device) - other.start) / other.step).clamp(
            0, other.samples - 1
        )
        belief += sample_at((view + FLOOR).log(), position.expand(len(view), -1))
        arrival += present
    belief, arrival = belief / len(SCALES), arrival / len(SCALES)
    if receivers := _receiver_groups(gathers):
        view, present = _score_groups(network, panel, receivers, False)
        # Where each shot has few traces, the receiver's gather is the better context.
        share = (0.3 if len(shots[0]) >= FEWEST_SHOTS else 0.8) * (view.sum(-1) > 0)
        belief, arrival = (
            torch.lerp(belief, (view + FLOOR).log(), share[:, None]),
            torch.lerp(arrival, present, share),
        )
    return _limited(clock, panel, options, belief.softmax(-1), arrival)
