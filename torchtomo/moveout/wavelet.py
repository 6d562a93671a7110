"""The wavelet that traces are correlated with, given or estimated. Lengths are in samples."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.arrays import STD_PER_MAD, TINY
from torchtomo.numerics.signal import FEWEST_SAMPLES_A_PERIOD, sample_at, spectral_peak
from torchtomo.numerics.smoothing import smooth

# Beyond this many periods a Ricker wavelet is nothing, and beyond this exponent it would underflow.
RICKER_REACH = 1.2
MOST_RICKER_EXPONENT = 50
# A wavelet is short, so its spectrum is oversampled. The smoothing is in octaves.
OVERSAMPLING = 8
SPECTRAL_SMOOTHING = 0.15
ONSET_LEVEL = 0.1  # of the peak

# More traces add time to the estimate and no accuracy.
MOST_TRACES, FEWEST_SAMPLES = 400, 24
# Trial periods are a quarter octave apart, and a record must hold several cycles of each.
TRIAL_PERIODS, PERIOD_STEP, FEWEST_CYCLES = 50, 1.19, 5
# In periods, but the least smoothing is in samples.
ESTIMATE_REACH = 1.5
ESTIMATE_SMOOTHING, LEAST_SMOOTHING = 1 / 30, 0.3


def ricker(cycles: Tensor) -> Tensor:
    """The zero-phase Ricker wavelet, at times in periods of its peak frequency."""
    square = ((torch.pi * cycles) ** 2).clamp(max=MOST_RICKER_EXPONENT)
    return (1 - 2 * square) * torch.exp(-square)


@dataclass(frozen=True)
class Template:
    """A wavelet of unit energy, with its main peak positive and at the middle sample."""

    samples: Tensor
    period: float

    @classmethod
    def of(cls, wavelet: Tensor) -> "Template":
        peak = int(wavelet.abs().argmax())
        after_peak = len(wavelet) - 1 - peak
        reach = max(peak, after_peak)
        upright = wavelet * wavelet[peak].sign()
        centred = torch.nn.functional.pad(upright, (reach - peak, reach - after_peak))
        size = OVERSAMPLING * len(centred)
        frequency = torch.fft.rfftfreq(size, dtype=torch.float64, device=wavelet.device)
        power = torch.fft.rfft(centred - centred.mean(), size).abs() ** 2
        period = 1 / spectral_peak(power, frequency, octaves=SPECTRAL_SMOOTHING)
        return cls(centred / centred.norm(), period)

    @classmethod
    def ricker(cls, period: float, device: torch.device) -> "Template":
        reach = int(RICKER_REACH * period) + 1
        wavelet = ricker(
            torch.arange(-reach, reach + 1, dtype=torch.float32, device=device) / period
        )
        return cls(wavelet / wavelet.norm(), period)

    @property
    def lead(self) -> float:
        """From the onset to the peak."""
        has_started = self.samples.abs() >= ONSET_LEVEL * self.samples.max()
        onset = int(has_started.int().argmax()) - 1 / 2
        return len(self.samples) // 2 - onset

    def correlate(self, traces: Tensor) -> Tensor:
        """Peaks where the traces hold the wavelet's own peak."""
        count = traces.shape[-1]
        reach = len(self.samples) // 2
        size = 1 << (count + 2 * reach).bit_length()
        reversed_wavelet = torch.fft.rfft(self.samples.flip(0).to(traces), size)
        correlation = torch.fft.irfft(torch.fft.rfft(traces, size) * reversed_wavelet, size)
        return correlation[..., reach : reach + count]


def _prominence(traces: Tensor, period: float) -> float:
    """How far the strongest correlations stand above what such noise would give."""
    strength = Template.ricker(period, traces.device).correlate(traces).abs()
    noise_std = STD_PER_MAD * strength.median(-1).values
    lobes = 2 * traces.shape[-1] / period
    highest_by_chance = math.sqrt(2 * math.log(lobes)) * noise_std
    return float((strength.amax(-1) - highest_by_chance).mean())


def estimate(traces: Tensor) -> Template:
    """Find the best Ricker wavelet, then stack the traces on their strongest match with it."""
    traces = traces[traces.any(-1)][:MOST_TRACES]
    samples = traces.shape[-1]
    if len(traces) == 0 or samples < FEWEST_SAMPLES:
        return Template.ricker(FEWEST_SAMPLES_A_PERIOD, traces.device)
    traces = traces / traces.std(-1, keepdim=True)
    periods = [FEWEST_SAMPLES_A_PERIOD * PERIOD_STEP**step for step in range(TRIAL_PERIODS)]
    periods = [period for period in periods if FEWEST_CYCLES * period <= samples]
    period = max(periods, key=lambda trial: _prominence(traces, trial))

    correlation = Template.ricker(period, traces.device).correlate(traces)
    best = correlation.abs().argmax(-1, keepdim=True)
    reach = int(ESTIMATE_REACH * period)
    lag = torch.arange(-reach, reach + 1, dtype=traces.dtype, device=traces.device)
    windows = sample_at(traces, (best + lag).double()).nan_to_num()
    windows = windows * correlation.gather(-1, best).sign()
    stack = (windows / windows.norm(dim=-1, keepdim=True).clamp(min=TINY)).mean(0)
    stack = smooth(stack - stack.mean(), max(ESTIMATE_SMOOTHING * period, LEAST_SMOOTHING))
    # The outer half of each side is tapered.
    taper = torch.cos(torch.pi / 2 * (2 * lag.abs() / reach - 1).clamp(min=0)) ** 2
    return Template.of(stack * taper)
