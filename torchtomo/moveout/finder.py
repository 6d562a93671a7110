"""One gather's state while its events are found, one after another."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.errors import InputError, spelled
from torchtomo.moveout.arrays import ReceiverArray
from torchtomo.moveout.candidates import MOST_CANDIDATES, MUTE, QUIETEST, find_peaks, without_event
from torchtomo.moveout.location import locate
from torchtomo.moveout.types import Event, Moveout, MoveoutOptions
from torchtomo.moveout.wavelet import Template, estimate
from torchtomo.numerics.arrays import as_floats
from torchtomo.numerics.signal import normalised, sample_at
from torchtomo.ransac.curves import Model, parameter_count
from torchtomo.ransac.search import Peaks
from torchtomo.ransac.significance import FALSE_ALARMS

# In periods: the usual inlier distance, and how near two events come before they disturb each
# other.
TOLERANCE, TOUCHING = 0.15, 1.5
# In periods. A curve that stays so close to an event on most traces is its side lobe.
LOBES, LOBE_SHARE = 1.1, 0.8
OWN_SHARE = 0.2
REGROWTH_STRENGTH = 0.6
# In samples: the shortest period of a Ricker wavelet, and the least error of any event.
SHORTEST_PERIOD = 2.5
LEAST_ERROR = 0.05
MOST_LOG_FALSE_ALARMS = 50


def _template(gather: Gather, options: MoveoutOptions) -> Template:
    device = gather.traces.device
    if options.wavelet is not None:
        return Template.of(as_floats(options.wavelet, "wavelet").to(device, torch.float32))
    if options.frequency is None:
        return estimate(normalised(gather.traces).nan_to_num())
    period = 1 / (options.frequency * gather.interval)
    if not SHORTEST_PERIOD <= period <= gather.traces.shape[1]:
        raise InputError(
            f"`frequency={options.frequency:g}` Hz is too high or too low for these records"
        )
    return Template.ricker(period, device)


def _on_one_clock(rows: Tensor, gather: Gather) -> Tensor:
    """Values at the gather's samples, shifted so that all traces start with the earliest."""
    delay = (gather.starts - gather.starts.min()) / gather.interval
    if not delay.any():
        return rows
    sample = torch.arange(rows.shape[1] + math.ceil(delay.max()), device=delay.device)
    return sample_at(rows, sample - delay[:, None]).nan_to_num()


@dataclass(frozen=True)
class Curve:
    """What one search found in one gather."""

    time: Tensor
    measured: Tensor
    log_false_alarms: float
    parameters: int
    source: Tensor | None = None

    @property
    def inliers(self) -> int:
        return int(self.measured.isfinite().sum())


class EventFinder:
    """One gather while its events are taken out of it. Times are in samples from its first."""

    def __init__(self, gather: Gather, options: MoveoutOptions) -> None:
        self.gather = gather
        self.options = options
        self.model: Model = options.model if options.model in ("line", "hyperbola") else "conic"
        self.array = ReceiverArray.of(gather)
        self.position = self.array.position  # what the curves are a function of
        self.source: Tensor | None = None
        self.template = _template(gather, options)
        self.period = self.template.period
        self.tolerance = max(TOLERANCE * self.period, 1.0)
        if options.tolerance:
            self.tolerance = options.tolerance / gather.interval

        self.traces = _on_one_clock(normalised(gather.traces).nan_to_num(), gather)
        if callable(options.candidates):
            scores = as_floats(options.candidates(gather), "candidates", self.traces.device)
            self.correlation = _on_one_clock(scores, gather)
        else:
            self.correlation = self.template.correlate(self.traces)
        self._floor = QUIETEST * self.correlation.abs().amax(-1, keepdim=True)
        self._peaks_by_round = [self._find_peaks()]
        self.curves: list[Curve] = []
        self.reason = self._obstacle()

    @property
    def peaks(self) -> Peaks:
        """The candidates that the events so far have left."""
        return self._peaks_by_round[-1]

    def _find_peaks(self) -> Peaks:
        most = 1 if self.options.candidates == "global" else MOST_CANDIDATES
        strength = self.correlation.abs()
        strength = strength * (strength > self._floor)
        return find_peaks(strength[None], self.period, self.options.threshold, most)

    def _obstacle(self) -> str:
        """Why no event can be found, if there is a reason."""
        ndim = self.array.position.shape[1]
        model = self.options.model
        needed = parameter_count(self.model, 1 if model == "sorted" else ndim) + 1
        if ndim == 1 and model in ("surface", "sorted"):
            return (
                f"the receivers are collinear, and the {model} model needs an area; "
                'use `model="conic"`'
            )
        if len(self.gather) < needed:
            return (
                f"{len(self.gather)} traces are too few for this model, which needs {needed}; "
                "try a simpler `model`"
            )
        if int((self.peaks.strength[..., 0] > 0).sum()) < needed:
            return "too few traces have a candidate; they are dead or flat"
        return ""

    def prepare(self, generator: torch.Generator) -> bool:
        """Sort by the next event's source, if the model needs one. False if none can be found."""
        if self.options.model != "sorted":
            return True
        if self.options.source is None:
            self.source = locate(self.array, self.peaks, self.tolerance, generator)
        else:
            self.source = self.array.centre.new_tensor(self.options.source)
        if self.source is None:
            self.reason = (
                "no source could be located from straight rows of receivers; "
                'try `model="surface"` or `source`'
            )
            return False
        self.position = self.array.distance_from(self.source)
        return True

    def is_event(self, found: Curve) -> bool:
        """Whether the curve has more inliers than chance would give, or than the user asks for."""
        if self.options.inlier_ratio is None:
            is_supported = found.log_false_alarms < math.log(FALSE_ALARMS)
        else:
            candidates = int((self._peaks_by_round[0].strength > 0).sum())
            is_supported = found.inliers > self.options.inlier_ratio * candidates
        return (
            is_supported and found.inliers > found.parameters and bool(found.time.isfinite().all())
        )

    def _periods_from_others(self, found: Curve) -> list[Tensor]:
        return [(found.time - other.time).abs() / self.period for other in self.curves]

    def peaks_to_regrow(self, found: Curve) -> Peaks | None:
        """Its inliers and all first candidates, if an earlier event may have taken part of it."""
        if all(gap.min() > TOUCHING for gap in self._periods_from_others(found)):
            return None
        own = found.measured[None, :, None]
        first = self._peaks_by_round[0]
        strength = torch.cat([own.isfinite().float(), REGROWTH_STRENGTH * first.strength], -1)
        return Peaks(torch.cat([own, first.time], -1), strength)

    def _drop_hybrids(self) -> None:
        """A curve may turn from one event onto another. Once both are found, it adds nothing."""
        while len(self.curves) > 2:
            times = torch.stack([curve.time for curve in self.curves])
            is_shared = ((times[:, None] - times).abs() < MUTE * self.period).sum(1) > 1
            inlier = torch.stack([curve.measured.isfinite() for curve in self.curves])
            own_share, weakest = ((inlier & ~is_shared).sum(-1) / inlier.sum(-1)).min(0)
            if own_share > OWN_SHARE:
                return
            del self.curves[int(weakest)]

    def take(self, found: Curve) -> bool:
        """Keep the event, remove it from the traces, and say whether to look for another."""
        if all(gap.quantile(LOBE_SHARE) > LOBES for gap in self._periods_from_others(found)):
            self.curves.append(replace(found, source=self.source))
        self._drop_hybrids()
        self.correlation = without_event(self.correlation, found.time, self.period)
        self._peaks_by_round.append(self._find_peaks())
        return len(self.curves) < self.options.max_events

    def _seconds(self, samples: Tensor) -> Tensor:
        return float(self.gather.starts.min()) + self.gather.interval * samples

    def _event(self, curve: Curve) -> Event:
        squares = float((curve.measured - curve.time).square().nansum())
        scatter = math.sqrt(squares / max(curve.inliers - curve.parameters, 1))
        return Event(
            time=self._seconds(curve.time),
            measured=self._seconds(curve.measured),
            error=self.gather.interval * max(scatter, LEAST_ERROR),
            false_alarms=math.exp(min(curve.log_false_alarms, MOST_LOG_FALSE_ALARMS)),
            source=curve.source,
        )

    def result(self) -> Moveout:
        """In seconds."""
        reason = self.reason or "no curve has more inliers than chance would give"
        searched = self._peaks_by_round[: max(len(self.curves), 1)]
        return Moveout(
            gather=self.gather,
            period=self.period * self.gather.interval,
            lead=self.template.lead * self.gather.interval,
            candidates=self._seconds(torch.cat([peaks.time[0] for peaks in searched], -1)),
            events=sorted(
                map(self._event, self.curves), key=lambda event: float(event.time.mean())
            ),
            reason="" if self.curves else spelled(reason),
        )
