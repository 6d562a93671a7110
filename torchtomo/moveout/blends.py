"""Pull apart two events that overlap, by fitting their waveforms together. Times are in samples.

Within about a period of each other, two wavelets give peaks that belong to neither. So each event
is fitted again to what the traces hold once the other is subtracted, with one wavelet and one
amplitude for each across the array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.moveout.candidates import find_peaks
from torchtomo.moveout.finder import TOUCHING, Curve, EventFinder
from torchtomo.moveout.wavelet import Template
from torchtomo.numerics.signal import sample_at
from torchtomo.ransac.search import Peaks

CurveSearch = Callable[[Peaks], Curve]

# A wavelet estimated from a blend has the wrong period, so these multiples of it are tried.
STRETCHES = (0.8, 0.9, 1.0, 1.1, 1.2)
# The search for the two parts of a lone event: their times in periods, and relative amplitudes.
TRIAL_TIMES, REACH = 49, 2.0
TRIAL_AMPLITUDES = (-1, -0.8, -0.6, 0.6, 0.8, 1)
TRACES_AT_ONCE = 256
# Two events must explain more energy than one does, even one whose wavelet is free. That wavelet
# reaches a few periods to either side, with its points counted per period.
SPLIT_GAIN = 1.1
FREE_WAVELET_PERIODS, FREE_WAVELET_POINTS = 3, 10
# The two are refitted in turn, at most so often, while that explains this many times as much.
MOST_TURNS = 6
TURN_GAIN = 1.002
# Each trace then offers a peak for each part, unless it is far below the highest.
REFIT_PEAKS, REFIT_THRESHOLD = 2, 0.5
# Added to each wavelet's energy, for where the two coincide.
DAMPING = 0.01
# Lags a sample, in the table of two wavelets' overlap.
FINE = 16
LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class _Matched:
    """The traces correlated with one wavelet."""

    template: Template
    correlation: Tensor

    @cached_property
    def _overlaps(self) -> Tensor:
        """From no lag outwards, and last a zero."""
        samples = self.template.samples
        reach = len(samples) // 2
        with_itself = self.template.correlate(functional.pad(samples, (0, reach)))[reach:]
        lag = torch.arange(2 * reach * FINE, device=samples.device) / FINE
        return functional.pad(sample_at(with_itself[None], lag[None])[0], (0, 1))

    def overlap(self, lag: Tensor) -> Tensor:
        """The correlation of two unit wavelets this far apart."""
        index = (FINE * lag.abs()).round().long()
        return self._overlaps[index.clamp(max=len(self._overlaps) - 1)]

    def fit(self, times: Tensor, *, by_trace: bool = False) -> tuple[Tensor, float]:
        """The amplitudes of two events at `times` : (2, traces), and the energy they explain."""
        seen = sample_at(self.correlation, times.T).nan_to_num().T
        overlap = self.overlap(times[0] - times[1])
        if not by_trace:
            seen = seen.mean(-1, keepdim=True)
            overlap = overlap.mean()
        own = 1 + DAMPING
        amplitudes = (own * seen - overlap * seen.flip(0)) / (own**2 - overlap**2)
        return amplitudes, float((amplitudes * seen).sum(0).mean()) * times.shape[1]

    def best_pairs(self, centre: Tensor) -> tuple[float, Tensor]:
        """The energy that two wavelets of one size explain near `centre`, and their times.

        Each trace may have its own times, so no pair of curves explains more.
        """
        lag = self.template.period * torch.linspace(
            -REACH, REACH, TRIAL_TIMES, device=centre.device
        )
        seen = sample_at(self.correlation, centre[:, None] + lag).nan_to_num()
        pairs = first, second = torch.triu_indices(len(lag), len(lag), device=lag.device)
        pair_energy = 2 + 2 * self.overlap(lag[first] - lag[second])
        amplitude = seen.abs().amax(-1).median() * seen.new_tensor(TRIAL_AMPLITUDES)[:, None, None]
        parts = [
            (2 * amplitude * (rows[:, first] + rows[:, second]) - amplitude**2 * pair_energy).max(
                -1
            )
            for rows in seen.split(TRACES_AT_ONCE)
        ]
        explained, best_pair = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        total, best_amplitude = explained.sum(-1).max(0)
        return float(total), centre + lag[pairs[:, best_pair[best_amplitude]]]

    def first_beside_second(self, times: Tensor) -> Peaks:
        """The peaks near the first of two events, once the second is subtracted."""
        (first, second), _ = self.fit(times)
        period = self.template.period
        lag = torch.arange(self.correlation.shape[1], device=times.device) - times[..., None]
        left = (self.correlation - second * self.overlap(lag[1])) * first.sign()
        near_the_first = left.clamp(min=0) * (lag[0].abs() < REACH * period)
        return find_peaks(near_the_first[None], period, REFIT_THRESHOLD, REFIT_PEAKS)


def _energy_as_one(traces: Tensor, time: Tensor, period: float) -> float:
    """What one event explains, if it may have any wavelet, and any amplitude on each trace."""
    step = max(period / FREE_WAVELET_POINTS, 1.0)
    reach = round(FREE_WAVELET_PERIODS * period / step)
    lag = step * torch.arange(-reach, reach + 1, device=time.device)
    windows = sample_at(traces, time[:, None] + lag, stride=step).nan_to_num()
    return step * float(torch.linalg.svdvals(windows)[0] ** 2)


def _times(curves: Sequence[Curve]) -> Tensor:
    return torch.stack([curve.time for curve in curves])


def _explained(
    wavelets: Sequence[_Matched], pair: Sequence[Curve], *, by_trace: bool = False
) -> tuple[float, _Matched]:
    """The most energy that any of the wavelets explains, and that wavelet."""
    trials = [(wavelet.fit(_times(pair), by_trace=by_trace)[1], wavelet) for wavelet in wavelets]
    return max(trials, key=lambda trial: trial[0])


def _refitted(wavelets: Sequence[_Matched], pair: list[Curve], search: CurveSearch) -> list[Curve]:
    """Fit each of the pair in turn, for as long as that explains more."""
    for turn in range(MOST_TURNS):
        moving, held = pair
        energy, wavelet = _explained(wavelets, pair)
        moved = search(wavelet.first_beside_second(_times(pair)))
        moved = replace(moved, log_false_alarms=moving.log_false_alarms)
        exists = bool(moved.time.isfinite().all())
        improves = exists and _explained(wavelets, [held, moved])[0] > TURN_GAIN * energy
        pair = [held, moved if improves else moving]
        if turn and not improves:
            break
    return pair


def _untangled(wavelets: Sequence[_Matched], pair: list[Curve], search: CurveSearch) -> list[Curve]:
    """The pair refitted, unless the gain came only from assuming one amplitude across the array."""
    refitted = _refitted(wavelets, pair, search)
    return max(pair, refitted, key=lambda curves: _explained(wavelets, curves, by_trace=True)[0])


def _equal_peaks(times: Tensor) -> Peaks:
    """From `times` : (candidates, traces)."""
    return Peaks(times.T[None], torch.ones_like(times.T[None]))


def _split(
    traces: Tensor, wavelets: Sequence[_Matched], lone: Curve, search: CurveSearch
) -> list[Curve]:
    """Two events in place of `lone`, if they explain clearly more with far less freedom."""
    needed = SPLIT_GAIN * _energy_as_one(traces, lone.time, wavelets[0].template.period)
    trials = [wavelet.best_pairs(lone.time) for wavelet in wavelets]
    at_most, times = max(trials, key=lambda trial: trial[0])
    if at_most < needed:
        return [lone]
    first = search(_equal_peaks(times))
    farther = (times - first.time).abs().nan_to_num().argmax(0, keepdim=True)
    pair = [first, search(_equal_peaks(times.gather(0, farther)))]
    if not _times(pair).isfinite().all():
        return [lone]
    pair = [replace(part, log_false_alarms=lone.log_false_alarms) for part in pair]
    pair = _refitted(wavelets, pair, search)
    return pair if _explained(wavelets, pair)[0] > needed else [lone]


def unblended(finder: EventFinder, search: CurveSearch) -> list[Curve]:
    """The gather's events, with each pair that touches refitted, and each blend split in two."""
    curves = finder.curves
    options = finder.options
    templates = [finder.template]
    if options.wavelet is None and options.frequency is None:
        templates += [
            Template.ricker(stretch * finder.period, finder.traces.device) for stretch in STRETCHES
        ]
    # In units of the noise, so that an event has about one amplitude across the array.
    noise = finder.traces.abs().median(-1, keepdim=True).values.clamp(min=LEAST_NOISE)
    traces = finder.traces / noise
    wavelets = [_Matched(template, template.correlate(traces)) for template in templates]

    gaps = (_times(curves)[:, None] - _times(curves)).abs().amin(-1) / finder.period
    groups = [row.nonzero()[:, 0].tolist() for row in gaps < TOUCHING]
    spare_events = options.max_events - len(curves)
    result = []
    for number, (curve, group) in enumerate(zip(curves, groups, strict=True)):
        # A neighbour within reach would pass for a part of this event.
        is_alone = int((gaps[number] < 2 * REACH).sum()) == 1
        is_one_of_a_pair = len(group) == 2 and groups[group[0]] == groups[group[1]]
        if is_alone and spare_events > 0:
            parts = _split(traces, wavelets, curve, search)
            result += parts
            spare_events -= len(parts) - 1
        elif not is_one_of_a_pair:
            result.append(curve)
        elif number == group[0]:
            result += _untangled(wavelets, [curves[member] for member in group], search)
    return result
