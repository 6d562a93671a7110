"""Pull apart two events that overlap, by fitting their waveforms together. Times are in samples.

Within about a period of each other, two wavelets give peaks that belong to neither. So each event is fitted again to
what the traces hold once the other is subtracted, with one wavelet and one amplitude for each across the array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.moveout.candidates import Peaks, find_peaks
from torchtomo.moveout.finder import TOUCHING, Curve, EventFinder
from torchtomo.moveout.wavelet import Template
from torchtomo.numerics.signal import sample_at

# A wavelet estimated from a blend has the wrong period, so these multiples of it are tried.
STRETCHES = (0.8, 0.9, 1.0, 1.1, 1.2)
# Periods to either side of a lone event within which its two parts are looked for.
REACH = 2.0
# Two events must explain this many times the energy that one does.
GAIN = 1.1
FINE = 16
Search = Callable[[Peaks], Curve]


@dataclass(frozen=True)
class _Matched:
    """The traces correlated with one wavelet."""

    template: Template
    correlation: Tensor

    @cached_property
    def _overlaps(self) -> Tensor:
        """From no lag outwards, FINE to a sample, and last a zero."""
        reach = len(self.template.samples) // 2
        with_itself = self.template.correlate(functional.pad(self.template.samples, (0, reach)))[
            reach:
        ]
        lag = torch.arange(2 * reach * FINE, device=with_itself.device) / FINE
        return functional.pad(sample_at(with_itself[None], lag[None])[0], (0, 1))

    def overlap(self, lag: Tensor) -> Tensor:
        """The correlation of two unit wavelets this far apart."""
        return self._overlaps[(FINE * lag.abs()).round().long().clamp(max=len(self._overlaps) - 1)]

    def fit(self, times: Tensor, *, by_trace: bool = False) -> tuple[Tensor, float]:
        """The amplitudes of two events at `times` : (2, traces), and the energy that they explain."""
        seen, shared = (
            sample_at(self.correlation, times.T).nan_to_num().T,
            self.overlap(times[0] - times[1]),
        )
        if not by_trace:
            seen, shared = seen.mean(-1, keepdim=True), shared.mean()
        # A little damping, for where the two coincide.
        amplitudes = (1.01 * seen - shared * seen.flip(0)) / (1.01**2 - shared**2)
        return amplitudes, float((amplitudes * seen).sum(0).mean()) * times.shape[1]

    def best_pairs(self, centre: Tensor) -> tuple[float, Tensor]:
        """What two wavelets of one size can explain near `centre`, if each trace has its own times; and those times."""
        lag = self.template.period * torch.linspace(-REACH, REACH, 49, device=centre.device)
        seen = sample_at(self.correlation, centre[:, None] + lag).nan_to_num()
        first, second = torch.triu_indices(len(lag), len(lag), device=lag.device)
        energy = 2 + 2 * self.overlap(lag[first] - lag[second])
        size = (
            seen.abs().amax(-1).median()
            * seen.new_tensor([-1, -0.8, -0.6, 0.6, 0.8, 1])[:, None, None]
        )
        parts = [
            (2 * size * (rows[:, first] + rows[:, second]) - size**2 * energy).max(-1)
            for rows in seen.split(256)
        ]
        gain, pair = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        total, best = gain.sum(-1).max(0)
        return float(total), centre + lag[torch.stack([first, second])[:, pair[best]]]

    def first_beside_second(self, times: Tensor) -> Peaks:
        """The peaks near the first of two events, once the second is subtracted."""
        (own, other), period = self.fit(times)[0], self.template.period
        lag = torch.arange(self.correlation.shape[1], device=times.device) - times[..., None]
        left = (
            (self.correlation - other * self.overlap(lag[1]))
            * own.sign()
            * (lag[0].abs() < REACH * period)
        )
        return find_peaks(left.clamp(min=0)[None], period, 0.5, 2)


def _as_one(traces: Tensor, time: Tensor, period: float) -> float:
    """The energy that one event explains, if it may have any wavelet, and any amplitude on each trace."""
    step = max(period / 10, 1.0)
    lag = step * torch.arange(
        -round(3 * period / step), round(3 * period / step) + 1, device=time.device
    )
    windows = sample_at(traces, time[:, None] + lag, stride=step).nan_to_num()
    return step * float(torch.linalg.svdvals(windows)[0] ** 2)


def _times(curves: Sequence[Curve]) -> Tensor:
    return torch.stack([curve.time for curve in curves])


def _explained(
    matched: Sequence[_Matched], pair: Sequence[Curve], *, by_trace: bool = False
) -> tuple[float, _Matched]:
    """The most energy that any of the wavelets explains, and that wavelet."""
    return max(
        ((m.fit(_times(pair), by_trace=by_trace)[1], m) for m in matched),
        key=lambda trial: trial[0],
    )


def _refitted(matched: Sequence[_Matched], pair: list[Curve], search: Search) -> list[Curve]:
    """Fit each of the pair in turn, for as long as that explains more."""
    for turn in range(6):
        (energy, wavelet), (moving, held) = _explained(matched, pair), pair
        moved = replace(
            search(wavelet.first_beside_second(_times(pair))),
            log_false_alarms=moving.log_false_alarms,
        )
        improves = (
            bool(moved.time.isfinite().all())
            and _explained(matched, [held, moved])[0] > 1.002 * energy
        )
        pair = [held, moved if improves else moving]
        if turn and not improves:
            break
    return pair


def _untangled(matched: Sequence[_Matched], pair: list[Curve], search: Search) -> list[Curve]:
    """The pair refitted, unless the gain came only from assuming amplitudes that do not change across the array."""
    refitted = _refitted(matched, pair, search)
    return max(pair, refitted, key=lambda curves: _explained(matched, curves, by_trace=True)[0])


def _split(traces: Tensor, matched: Sequence[_Matched], lone: Curve, search: Search) -> list[Curve]:
    """Two events in place of `lone`, if they explain clearly more with far less freedom."""
    needed = GAIN * _as_one(traces, lone.time, matched[0].template.period)
    at_most, times = max((m.best_pairs(lone.time) for m in matched), key=lambda trial: trial[0])
    if at_most < needed:
        return [lone]
    first = search(Peaks(times.T[None], torch.ones_like(times.T[None])))
    rest = times.gather(0, (times - first.time).abs().nan_to_num().argmax(0, keepdim=True)).T[None]
    pair = [first, search(Peaks(rest, torch.ones_like(rest)))]
    if not _times(pair).isfinite().all():
        return [lone]
    pair = _refitted(
        matched, [replace(part, log_false_alarms=lone.log_false_alarms) for part in pair], search
    )
    return pair if _explained(matched, pair)[0] > needed else [lone]


def unblended(hunt: EventFinder, search: Search) -> list[Curve]:
    """The gather's events, with each pair that touches refitted, and each lone one split if it is a blend."""
    curves, options, templates = hunt.curves, hunt.options, [hunt.template]
    if options.wavelet is None and options.frequency is None:
        templates += [
            Template.ricker(stretch * hunt.period, hunt.traces.device) for stretch in STRETCHES
        ]
    # In units of the noise, so that an event has about one amplitude across the array.
    traces = hunt.traces / hunt.traces.abs().median(-1, keepdim=True).values.clamp(min=1e-3)
    matched = [_Matched(template, template.correlate(traces)) for template in templates]
    gaps = (_times(curves)[:, None] - _times(curves)).abs().amin(-1) / hunt.period
    groups = [row.nonzero()[:, 0].tolist() for row in gaps < TOUCHING]
    result, spare = [], options.max_events - len(curves)
    for number, (curve, group) in enumerate(zip(curves, groups, strict=True)):
        # A neighbour within reach would pass for a part of this event.
        if spare > 0 and int((gaps[number] < 2 * REACH).sum()) == 1:
            result += (parts := _split(traces, matched, curve, search))
            spare -= len(parts) - 1
        elif len(group) != 2 or groups[group[0]] != groups[group[1]]:
            result.append(curve)
        elif number == group[0]:
            result += _untangled(matched, [curves[k] for k in group], search)
    return result
