"""One gather's state while its events are found, one after another."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.errors import InputError
from torchtomo.moveout.arrays import Array, locate
from torchtomo.moveout.candidates import MOST_CANDIDATES, QUIETEST, Peaks, find_peaks, without_event
from torchtomo.moveout.models import Model, parameter_count
from torchtomo.moveout.significance import FALSE_ALARMS
from torchtomo.moveout.types import Event, Moveout, MoveoutOptions
from torchtomo.moveout.wavelet import Template, estimate
from torchtomo.numerics.signal import normalised, sample_at

# In periods: the default inlier distance, the reach of a wavelet's own lobes, and how near events disturb each other.
TOLERANCE, LOBES, TOUCHING = 0.15, 1.1, 1.5
_MODELS: dict[str, Model] = {"line": "line", "hyperbola": "hyperbola"}
_MODELS |= dict.fromkeys(("auto", "conic", "surface", "sorted"), "conic")


def _template(gather: Gather, options: MoveoutOptions) -> Template:
    device = gather.traces.device
    if options.wavelet is not None:
        return Template.of(options.wavelet.to(device, torch.float32))
    if options.frequency is not None:
        period = 1 / (options.frequency * gather.interval)
        if not 2.5 <= period <= gather.traces.shape[1]:
            raise InputError(
                f"--frequency {options.frequency:g} Hz is too high or too low for these records"
            )
        return Template.ricker(period, device)
    return estimate(normalised(gather.traces).nan_to_num())


@dataclass(frozen=True)
class Curve:
    """What one search found in one gather."""

    time: Tensor
    measured: Tensor
    log_false_alarms: float
    parameters: int
    source: Tensor | None = None


class EventFinder:
    """One gather while its events are taken out of it. Times are in samples from its earliest one."""

    def __init__(self, gather: Gather, options: MoveoutOptions) -> None:
        self.gather, self.options, self.array = gather, options, Array.of(gather)
        self.template, self.start = _template(gather, options), float(gather.starts.min())
        self.period = self.template.period
        self.tolerance = (
            options.tolerance / gather.interval
            if options.tolerance
            else max(TOLERANCE * self.period, 1.0)
        )
        delay = (gather.starts - self.start) / gather.interval
        sample = torch.arange(gather.traces.shape[1] + math.ceil(delay.max()), device=delay.device)

        def on_one_clock(rows: Tensor) -> Tensor:
            return sample_at(rows, sample - delay[:, None]).nan_to_num() if delay.any() else rows

        self.traces = on_one_clock(normalised(gather.traces).nan_to_num())
        if callable(options.candidates):
            self.correlation = on_one_clock(options.candidates(gather))
        else:
            self.correlation = self.template.correlate(self.traces)
        self.floor = QUIETEST * self.correlation.abs().amax(-1, keepdim=True)
        self.model = _MODELS[options.model]
        self.peaks = self.first_peaks = self.find_peaks()
        self.seen, self.first_count = [self.peaks.time[0]], int((self.peaks.strength > 0).sum())
        self.curves: list[Curve] = []
        self.source: Tensor | None = None
        self.reason = self.obstacle()

    def find_peaks(self) -> Peaks:
        most = 1 if self.options.candidates == "global" else MOST_CANDIDATES
        strength = self.correlation.abs()
        return find_peaks(
            (strength * (strength > self.floor))[None], self.period, self.options.threshold, most
        )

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
            self.array.centre.new_tensor(given)
            if given
            else locate(self.array, self.peaks, self.tolerance, generator)
        )
        if self.source is None:
            self.reason = "no source could be located from straight rows of receivers; try --model surface or --source"
            return None
        return self.array.distance_from(self.source)

    def is_event(self, found: Curve) -> bool:
        inliers, ratio = int(found.measured.isfinite().sum()), self.options.inlier_ratio
        good = (
            inliers > ratio * self.first_count
            if ratio
            else found.log_false_alarms < math.log(FALSE_ALARMS)
        )
        return good and inliers > found.parameters and bool(found.time.isfinite().all())

    def peaks_to_regrow(self, found: Curve) -> Peaks | None:
        """An earlier event that this one meets may have taken part of it; gives its inliers among all candidates."""
        if all(
            (found.time - other.time).abs().min() > TOUCHING * self.period for other in self.curves
        ):
            return None
        own = found.measured[None, :, None]
        return Peaks(
            torch.cat([own, self.first_peaks.time], -1),
            torch.cat([own.isfinite().float(), 0.6 * self.first_peaks.strength], -1),
        )

    def take(self, found: Curve) -> bool:
        """Keep the event, remove it from the traces, and say whether to look for another."""
        # What follows an event so closely, all the way across, is one of its lobes.
        if all(
            (found.time - other.time).abs().quantile(0.8) > LOBES * self.period
            for other in self.curves
        ):
            self.curves.append(replace(found, source=self.source))
        # A curve may have turned from one event onto another that crosses it; once both are found, it adds nothing.
        while len(self.curves) > 2:
            times = torch.stack([curve.time for curve in self.curves])
            shared = ((times[:, None] - times).abs() < 0.4 * self.period).sum(1) > 1
            inlier = torch.stack([curve.measured.isfinite() for curve in self.curves])
            own, weakest = ((inlier & ~shared).sum(-1) / inlier.sum(-1)).min(0)
            if own > 0.2:
                break
            del self.curves[int(weakest)]
        self.correlation = without_event(self.correlation, found.time, self.period)
        self.peaks = self.find_peaks()
        self.seen.append(self.peaks.time[0])
        return len(self.curves) < self.options.max_events

    def _event(self, curve: Curve) -> Event:
        step, freedom = (
            self.gather.interval,
            int(curve.measured.isfinite().sum()) - curve.parameters,
        )
        scatter = float(((curve.measured - curve.time).square().nansum() / freedom).sqrt())
        time, measured = (self.start + step * values for values in (curve.time, curve.measured))
        return Event(
            time,
            measured,
            step * max(scatter, 0.05),
            math.exp(min(curve.log_false_alarms, 50)),
            curve.source,
        )

    def result(self) -> Moveout:
        step = self.gather.interval
        reason = (
            "" if self.curves else self.reason or "no curve has more inliers than chance would give"
        )
        candidates = self.start + step * torch.cat(self.seen[: max(len(self.curves), 1)], -1)
        events = sorted(map(self._event, self.curves), key=lambda event: float(event.time.mean()))
        return Moveout(
            self.gather, self.period * step, self.template.lead * step, candidates, events, reason
        )
