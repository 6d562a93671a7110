"""The wavelet that traces are correlated with, given or estimated. Lengths are in samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.signal import sample_at, smooth, spectral_peak


def ricker(cycles: Tensor) -> Tensor:
    """The zero-phase Ricker wavelet, at times in periods of its peak frequency."""
    square = ((torch.pi * cycles) ** 2).clamp(max=50)
    return (1 - 2 * square) * torch.exp(-square)


@dataclass(frozen=True)
class Template:
    """A wavelet of unit energy, with its main peak positive and at the middle sample."""

    samples: Tensor
    period: float

    @classmethod
    def of(cls, wavelet: Tensor) -> "Template":
        peak, count = int(wavelet.abs().argmax()), len(wavelet)
        reach = max(peak, count - 1 - peak)
        centred = torch.nn.functional.pad(
            wavelet * wavelet[peak].sign(), (reach - peak, reach + peak + 1 - count)
        )
        size = 8 * len(centred)
        frequency = torch.fft.rfftfreq(size, dtype=torch.float64, device=wavelet.device)
        power = torch.fft.rfft(centred - centred.mean(), size).abs() ** 2
        return cls(centred / centred.norm(), 1 / spectral_peak(power, frequency, octaves=0.15))

    @classmethod
    def ricker(cls, period: float, device: torch.device) -> "Template":
        reach = int(1.2 * period) + 1
        wavelet = ricker(torch.arange(-reach, reach + 1, device=device) / period)
        return cls(wavelet / wavelet.norm(), period)

    @property
    def lead(self) -> float:
        """From the onset, where the wavelet first reaches a tenth of its peak, to the peak."""
        return (
            len(self.samples) // 2
            - int((self.samples.abs() >= 0.1 * self.samples.max()).int().argmax())
            + 0.5
        )

    def correlate(self, traces: Tensor) -> Tensor:
        """Peaks where the traces hold the wavelet's own peak."""
        count, reach = traces.shape[-1], len(self.samples) // 2
        size = 1 << (count + 2 * reach).bit_length()
        spectrum = torch.fft.rfft(traces, size) * torch.fft.rfft(
            self.samples.flip(0).to(traces), size
        )
        return torch.fft.irfft(spectrum, size)[..., reach : reach + count]


def _prominence(traces: Tensor, period: float) -> float:
    """How far the traces' strongest correlations stand above those that noise of the same spectrum would give."""
    strength = Template.ricker(period, traces.device).correlate(traces).abs()
    peak, noise = strength.amax(-1), 1.48 * strength.median(-1).values
    chance = (2 * traces.new_tensor(2 * traces.shape[-1] / period).log()).sqrt()
    return float((peak - chance * noise).mean())


def estimate(traces: Tensor) -> Template:
    """Find the best Ricker wavelet, then stack the traces on their strongest correlations with it."""
    traces = traces[traces.any(-1)][:400]
    if len(traces) == 0 or traces.shape[-1] < 24:
        return Template.ricker(4.0, traces.device)
    traces = traces / traces.std(-1, keepdim=True)
    periods = 4 * 1.19 ** torch.arange(50, device="cpu")
    period = max(
        periods[periods <= traces.shape[-1] / 5].tolist(), key=lambda p: _prominence(traces, p)
    )
    first = Template.ricker(period, traces.device)
    correlation = first.correlate(traces)
    best = correlation.abs().argmax(-1, keepdim=True)
    lag = torch.arange(-int(1.5 * period), int(1.5 * period) + 1, device=traces.device)
    windows = (
        sample_at(traces, (best + lag).double()).nan_to_num() * correlation.gather(-1, best).sign()
    )
    taper = torch.cos(torch.pi / 2 * (2 * lag.abs() / lag[-1] - 1).clamp(min=0)) ** 2
    stack = (windows / windows.norm(dim=-1, keepdim=True).clamp(min=1e-20)).mean(0)
    return Template.of(smooth(stack - stack.mean(), max(period / 30, 0.3)) * taper)
