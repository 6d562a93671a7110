"""Find the events of many gathers, one event after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.core.draw import seeded
from torchtomo.core.gather import Gather, as_gathers
from torchtomo.core.signal import normalised, sample_at
from torchtomo.errors import InputError
from torchtomo.moveout.arrays import Array, locate
from torchtomo.moveout.candidates import MOST_CANDIDATES, Peaks, find_peaks, without_event
from torchtomo.moveout.models import Model, parameter_count
from torchtomo.moveout.ransac import Search
from torchtomo.moveout.significance import FALSE_ALARMS, log_false_alarms
from torchtomo.moveout.wavelet import Template, estimate
from torchtomo.progress import progress

BLOCK_SAMPLES = 2_000_000
# The default inlier distance, in periods.
TOLERANCE = 0.15


@dataclass(frozen=True, kw_only=True)
class MoveoutOptions:
    """docs/moveout.md explains each."""

    model: Literal["auto", "line", "hyperbola", "conic", "surface", "sorted"] = "auto"
    candidates: Literal["local", "global"] | Callable[[Gather], Tensor] = "local"  # or a score for every sample
    wavelet: Tensor | None = None  # sampled like the records
    frequency: float | None = None  # Hz, of a Ricker wavelet
    threshold: float = 0.4  # θ
    tolerance: float | None = None  # s
    inlier_ratio: float | None = None  # accept by this share of the candidates, as the paper does with 0.1
    max_events: int = 6
    concave: bool = False
    source: tuple[float, float, float] | None = None  # m: what the sorted model sorts by
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("threshold", "inlier_ratio"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1:
                raise InputError(f"--{name.replace('_', '-')} is {value}; give a share above 0, up to 1")
        for name in ("frequency", "tolerance", "max_events"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} is {value}; give a number above zero")
        if self.wavelet is not None and not (
            self.wavelet.ndim == 1 and self.wavelet.isfinite().all() and self.wavelet.std() > 0
        ):
            raise InputError("the wavelet must be one row of finite samples, not all alike")


@dataclass(frozen=True)
class Event:
    """One arrival across a gather. Tensors are (traces,), in s."""

    time: Tensor  # of the wavelet's main peak, on the fitted curve
    measured: Tensor  # of the inlying candidate; NaN where there is none
    error: float  # the inliers' scatter about the curve
    false_alarms: float  # how many events as good noise alone would give
    source: Tensor | None = None  # (3,), m: where the sorted model put it

    @property
    def inlier(self) -> Tensor:
        return self.measured.isfinite()


@dataclass(frozen=True)
class Moveout:
    """One gather's events, earliest first."""

    gather: Gather
    period: float  # s
    lead: float  # s from the wavelet's onset to its main peak
    candidates: Tensor  # (traces, n), s; NaN where a trace has fewer
    events: list[Event] = field(default_factory=list)
    reason: str = ""  # why there is no event

    def __repr__(self) -> str:
        found = ", ".join(f"{e.time.median():.4g} s on {int(e.inlier.sum())} traces" for e in self.events)
        return f"Moveout({len(self.events)} events in {len(self.gather)} traces: {found or self.reason})"


def _template(gather: Gather, options: MoveoutOptions) -> Template:
    device = gather.traces.device
    if options.wavelet is not None:
        return Template.of(options.wavelet.to(device, torch.float32))
    if options.frequency is not None:
        period = 1 / (options.frequency * gather.interval)
        if not 2.5 <= period <= gather.traces.shape[1]:
            raise InputError(f"--frequency {options.frequency:g} Hz is too high or too low for these records")
        return Template.ricker(period, device)
    return estimate(normalised(gather.traces).nan_to_num())


class _Hunt:
    """One gather while its events are taken out of it. Times are in samples from its earliest one."""

    def __init__(self, gather: Gather, options: MoveoutOptions) -> None:
        self.gather, self.options, self.array = gather, options, Array.of(gather)
        self.template, self.start = _template(gather, options), float(gather.starts.min())
        self.period = self.template.period
        self.tolerance = options.tolerance / gather.interval if options.tolerance else max(TOLERANCE * self.period, 1.0)
        delay = (gather.starts - self.start) / gather.interval
        sample = torch.arange(gather.traces.shape[1] + math.ceil(delay.max()), device=delay.device)
        if callable(options.candidates):
            scores = options.candidates(gather)
        else:
            scores = self.template.correlate(normalised(gather.traces).nan_to_num())
        self.correlation = sample_at(scores, sample - delay[:, None]).nan_to_num() if delay.any() else scores
        self.model: Model = options.model if options.model in ("line", "hyperbola") else "conic"  # type: ignore[assignment]
        self.peaks = self.find_peaks()
        self.seen, self.first_count = [self.peaks.time[0]], int((self.peaks.strength > 0).sum())
        self.events: list[Event] = []
        self.source: Tensor | None = None
        self.reason = self.obstacle()

    def find_peaks(self) -> Peaks:
        most = 1 if self.options.candidates == "global" else MOST_CANDIDATES
        return find_peaks(self.correlation.abs()[None], self.period, self.options.threshold, most)

    def obstacle(self) -> str:
        ndim, model = self.array.position.shape[1], self.options.model
        needed = parameter_count(self.model, 1 if model == "sorted" else ndim) + 1
        if ndim == 1 and model in ("surface", "sorted"):
            return f"the receivers are collinear, and the {model} model needs an area; use --model conic"
        if len(self.gather) < needed:
            return f"{len(self.gather)} traces are too few for this model, which needs {needed}; try a simpler --model"
        if int((self.peaks.strength[..., 0] > 0).sum()) < needed:
            return "too few traces have a candidate; they are dead or flat"
        return ""

    def position(self, generator: torch.Generator) -> Tensor | None:
        if self.options.model != "sorted":
            return self.array.position
        given = self.options.source
        self.source = (
            self.array.centre.new_tensor(given) if given else locate(self.array, self.peaks, self.tolerance, generator)
        )
        return None if self.source is None else self.array.distance_from(self.source)

    def take(self, time: Tensor, measured: Tensor, log_alarms: float, parameters: int) -> bool:
        """Keep the event if it is good enough, and say whether to look for another."""
        inliers, ratio = int(measured.isfinite().sum()), self.options.inlier_ratio
        good = inliers > ratio * self.first_count if ratio else log_alarms < math.log(FALSE_ALARMS)
        if not good or inliers <= parameters or not time.isfinite().all():
            return False
        step = self.gather.interval
        scatter = float(((measured - time).square().nansum() / (inliers - parameters)).sqrt())
        event = Event(
            self.start + step * time,
            self.start + step * measured,
            step * max(scatter, 0.05),
            math.exp(min(log_alarms, 50)),
            self.source,
        )
        # What follows an event so closely, all the way across, is one of its lobes.
        if all((event.time - other.time).abs().quantile(0.8) > 1.3 * self.period * step for other in self.events):
            self.events.append(event)
        self.correlation = without_event(self.correlation, time, self.period)
        self.peaks = self.find_peaks()
        self.seen.append(self.peaks.time[0])
        return len(self.events) < self.options.max_events

    def result(self) -> Moveout:
        step = self.gather.interval
        reason = "" if self.events else self.reason or "no curve has more inliers than chance would give"
        candidates = self.start + step * torch.cat(self.seen[: max(len(self.events), 1)], -1)
        events = sorted(self.events, key=lambda event: float(event.time.mean()))
        return Moveout(self.gather, self.period * step, self.template.lead * step, candidates, events, reason)


def _search_together(hunts: Sequence[_Hunt], positions: Sequence[Tensor], generator: torch.Generator) -> list[_Hunt]:
    """One event from each of these gathers, in one batch; gives those that may hold more."""

    def padded(parts: Sequence[Tensor], fill: float) -> Tensor:
        return pad_sequence(list(parts), batch_first=True, padding_value=fill)

    # Each gather counts time in its own tolerances, so that one search serves them all.
    unit = positions[0].new_tensor([hunt.tolerance for hunt in hunts])[:, None]
    time = padded([hunt.peaks.time[0] for hunt in hunts], torch.nan) / unit[..., None]
    peaks = Peaks(time, padded([hunt.peaks.strength[0] for hunt in hunts], 0))
    present = padded([torch.ones_like(position[:, 0]) for position in positions], 0) > 0
    options = hunts[0].options
    search = Search(
        peaks, padded(positions, 0), present, hunts[0].model, 1.0, options.concave or options.model == "sorted"
    )
    found = search.run(generator)
    alarms = log_false_alarms(
        search, found, unit.new_tensor([hunt.correlation.shape[1] for hunt in hunts]) / unit[:, 0]
    )
    rows = zip(hunts, found.time * unit, found.measured * unit, alarms.tolist(), present, strict=True)
    return [hunt for hunt, t, m, alarm, kept in rows if hunt.take(t[kept], m[kept], alarm, search.parameters)]


def _block(gathers: Sequence[Gather], options: MoveoutOptions) -> list[Moveout]:
    generator = seeded(options.seed, gathers[0].traces.device)
    hunts = [_Hunt(gather, options) for gather in gathers]
    active = [hunt for hunt in hunts if not hunt.reason]
    for _ in range(2 * options.max_events):
        batches: dict[tuple[int, int], list[tuple[_Hunt, Tensor]]] = {}
        for hunt in active:
            if (position := hunt.position(generator)) is None:
                hunt.reason = (
                    "no source could be located from straight rows of receivers; try --model surface or --source"
                )
            else:
                batches.setdefault((position.shape[1], hunt.peaks.time.shape[-1]), []).append((hunt, position))
        active = [
            h
            for batch in batches.values()
            for h in _search_together([h for h, _ in batch], [p for _, p in batch], generator)
        ]
    return [hunt.result() for hunt in hunts]


def each_moveout(gathers: Gather | Sequence[Gather], options: MoveoutOptions) -> Iterator[Moveout]:
    """A block of gathers at a time, so that memory does not grow with their number."""
    gathers, block = as_gathers(gathers), []
    for index in progress(range(len(gathers)), "fitting moveout"):
        block.append(gathers[index])
        if sum(gather.traces.numel() for gather in block) >= BLOCK_SAMPLES or index == len(gathers) - 1:
            yield from _block(block, options)
            block = []


def find_events(gathers: Gather | Sequence[Gather], options: MoveoutOptions | None = None) -> list[Moveout]:
    """Fit the moveout of every event in each gather, on the gathers' device."""
    return list(each_moveout(gathers, options or MoveoutOptions()))
