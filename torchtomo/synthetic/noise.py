"""What the site and the instrument add to a record. Time is in dominant periods.

`clock` : (gathers, 1, samples) holds the sample times, and every result is (gathers, traces, samples).
"""

import math

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw


def _frequencies(clock: Tensor, samples: int) -> Tensor:
    return torch.fft.rfftfreq(samples, device=clock.device) / (clock[..., 1:2] - clock[..., :1])


def _unit(traces: Tensor) -> Tensor:
    return traces / traces.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-20)


def band_noise(draw: Draw, clock: Tensor, traces: int, centre: Tensor, octaves: Tensor) -> Tensor:
    """Unit noise, independent on each trace, in a band about the frequency `centre`."""
    gathers, _, samples = clock.shape
    distance = (_frequencies(clock, samples).clamp(min=1e-3) / centre).log2() / octaves
    spectrum = torch.fft.rfft(draw.normal(gathers, traces, samples)) / (1 + distance**4)
    return _unit(torch.fft.irfft(spectrum, samples))


def ambient_noise(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """Unit noise: a broad band, a narrow one that varies by channel, white noise, and waves crossing the spread."""
    gathers, _, samples = clock.shape
    one, each = (gathers, 1, 1), (gathers, traces, 1)
    broad = band_noise(
        draw, clock, traces, draw.log_uniform(0.3, 5, *one), draw.uniform(0.8, 3, *one)
    )
    tone = draw.log_uniform(0.2, 8, *one) * (0.25 * draw.normal(*each)).exp()
    narrow = band_noise(draw, clock, traces, tone, draw.uniform(0.15, 1, *one))
    crossing = band_noise(
        draw, clock, 1, draw.log_uniform(0.15, 3, *one), draw.uniform(0.3, 1.2, *one)
    )
    delay = (draw.uniform(-0.6, 0.6, *one) + 0.04 * draw.normal(*each)).cumsum(1)
    angle = -2 * math.pi * _frequencies(clock, samples) * delay
    crossing = torch.fft.irfft(
        torch.fft.rfft(crossing) * torch.complex(angle.cos(), angle.sin()), samples
    )
    parts = torch.stack([broad, narrow, crossing, draw.normal(gathers, traces, samples)])
    share = (
        draw.log_uniform(0.03, 1, 4, *one)
        * (draw.uniform(0, 0.8, *one) * draw.normal(4, *each)).exp()
    )
    swell = (
        draw.uniform(0, 0.3, *one) * torch.sin(clock * draw.uniform(0.2, 1.5, *each) + 9 * delay)
    ).exp()
    return _unit((share * parts).sum(0) * swell)


def interference(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """Hum, bursts, spikes and the trigger's cross-talk, in units of the ambient noise."""
    gathers = len(clock)
    one, each = (gathers, 1, 1), (gathers, traces, 1)
    humming = draw.chance(0.3, *one) & (draw.uniform(0, 1, *each) < draw.log_uniform(0.05, 2, *one))
    mains = 2 * math.pi * (draw.log_uniform(0.05, 3, *one) * clock + draw.uniform(0, 1, *each))
    hum = (
        humming
        * draw.log_uniform(0.3, 5, *each)
        * (mains.sin() + draw.uniform(0, 0.4, *one) * (3 * mains).sin())
    )

    age = clock - (clock[..., :1] + draw.uniform(0, 1, *each) * (clock[..., -1:] - clock[..., :1]))
    envelope = (-(age / draw.log_uniform(0.03, 1.5, *each)).square().clamp(max=30)).exp()
    bursting = draw.uniform(0, 1, *each) < draw.log_uniform(0.005, 0.2, *one)
    bursts = (
        bursting
        * draw.log_uniform(2, 25, *each)
        * envelope
        * (age * draw.log_uniform(3, 40, *each)).cos()
    )

    ringing = (-(clock / draw.log_uniform(0.02, 0.3, *one)).clamp(0, 30)).exp() * (clock > 0)
    pickup = (
        draw.chance(0.2, *one)
        * draw.log_uniform(1, 40, *one)
        * (draw.normal(*one) + 0.5 * draw.normal(*each))
    )
    return hum + bursts + pickup * ringing * (clock * draw.uniform(0, 40, *one)).cos()


def baseline(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """DC offset and slow drift, in units of the ambient noise."""
    one, each = (len(clock), 1, 1), (len(clock), traces, 1)
    drift = torch.sin(clock * draw.log_uniform(0.03, 0.8, *each) + draw.uniform(0, 7, *each))
    size = draw.chance(0.3, *one) * draw.log_uniform(0.5, 10, *one)
    return size * (draw.normal(*each) * drift + 3 * draw.normal(*each))


def recording_filter(draw: Draw, clock: Tensor, records: Tensor) -> Tensor:
    """A zero-phase high cut on some gathers; a steep one rings ahead of every sharp onset."""
    gathers, _, samples = clock.shape
    one = (gathers, 1, 1)
    corner = torch.where(draw.chance(0.35, *one), draw.log_uniform(2.5, 10, *one), 1e3)
    gain = torch.sigmoid(
        -draw.log_uniform(4, 30, *one) * (_frequencies(clock, 2 * samples) / corner + 1e-6).log()
    )
    mirrored = torch.cat([records, records.flip(-1)], -1)
    return torch.fft.irfft(torch.fft.rfft(mirrored) * gain)[..., :samples]
