"""What the site and the instrument add to a record.

`clock` : (gathers, 1, samples) holds the times, and every result is (gathers, traces, samples).
Frequencies are in cycles a period, and sizes are over that of the ambient noise.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.arrays import LEAST_EXPONENT, TINY
from torchtomo.numerics.random import Draw, Range

# These stand for a frequency of zero under a logarithm, and for no filter at all.
LOWEST_FREQUENCY, LOWEST_SHARE = 1e-3, 1e-6
NO_HIGH_CUT = 1e3


@dataclass(frozen=True)
class _Ambient:
    broad_centre: Range = (0.3, 5)
    broad_octaves: Range = (0.8, 3)
    narrow_centre: Range = (0.2, 8)
    narrow_detuning: float = 0.25  # from channel to channel
    narrow_octaves: Range = (0.15, 1)
    crossing_centre: Range = (0.15, 3)
    crossing_octaves: Range = (0.3, 1.2)
    crossing_slowness: Range = (-0.6, 0.6)
    crossing_jitter: float = 0.04
    level: Range = (0.03, 1)  # of each kind
    unevenness: Range = (0, 0.8)
    # The noise swells and ebbs, later on each channel.
    swell: Range = (0, 0.3)
    swell_rate: Range = (0.2, 1.5)  # radians a period
    swell_lag: float = 9  # radians for each period that the crossing wave takes


@dataclass(frozen=True)
class _Interference:
    hum_chance: float = 0.3
    humming_share: Range = (0.05, 2)  # of the channels; often all
    hum_frequency: Range = (0.05, 3)
    hum_size: Range = (0.3, 5)
    third_harmonic: Range = (0, 0.4)
    burst_length: Range = (0.03, 1.5)
    bursting_share: Range = (0.005, 0.2)
    burst_size: Range = (2, 25)
    burst_rate: Range = (3, 40)  # radians a period
    common_spike_chance: float = 0.08
    common_spike_rate: Range = (0.003, 0.05)  # on each sample
    common_spike_size: Range = (1, 12)
    cross_talk_chance: float = 0.2
    cross_talk_length: Range = (0.02, 0.3)
    cross_talk_size: Range = (1, 40)
    cross_talk_unevenness: float = 0.5
    cross_talk_rate: Range = (0, 40)


@dataclass(frozen=True)
class _Recorder:
    drift_chance: float = 0.3
    drift_rate: Range = (0.03, 0.8)
    drift_phase: Range = (0, 7)
    drift_size: Range = (0.5, 10)
    offset_over_drift: float = 3
    high_cut_chance: float = 0.35
    # At the lowest, a record has four samples a period.
    high_cut: Range = (1.7, 10)
    high_cut_order: Range = (4, 30)


AMBIENT = _Ambient()
INTERFERENCE = _Interference()
RECORDER = _Recorder()


def _frequencies(clock: Tensor, samples: int) -> Tensor:
    step = clock[..., 1:2] - clock[..., :1]
    return torch.fft.rfftfreq(samples, dtype=clock.dtype, device=clock.device) / step


def _unit(traces: Tensor) -> Tensor:
    return traces / traces.square().mean(-1, keepdim=True).sqrt().clamp(min=TINY)


def _shapes(clock: Tensor, traces: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of one value for a gather, and of one for each of its traces."""
    return (len(clock), 1, 1), (len(clock), traces, 1)


def band_noise(draw: Draw, clock: Tensor, traces: int, centre: Tensor, octaves: Tensor) -> Tensor:
    """Unit noise, independent on each trace, in a band about the frequency `centre`."""
    gathers, _, samples = clock.shape
    frequency = _frequencies(clock, samples).clamp(min=LOWEST_FREQUENCY)
    distance = (frequency / centre).log2() / octaves
    spectrum = torch.fft.rfft(draw.normal(gathers, traces, samples)) / (1 + distance**4)
    return _unit(torch.fft.irfft(spectrum, samples))


def _crossing_wave(draw: Draw, clock: Tensor, traces: int) -> tuple[Tensor, Tensor]:
    """Unit noise that travels along the spread, and its delay at each trace."""
    one, each = _shapes(clock, traces)
    samples = clock.shape[-1]
    centre = draw.log_uniform(*AMBIENT.crossing_centre, *one)
    wave = band_noise(draw, clock, 1, centre, draw.uniform(*AMBIENT.crossing_octaves, *one))
    slowness = draw.uniform(*AMBIENT.crossing_slowness, *one)
    delay = (slowness + AMBIENT.crossing_jitter * draw.normal(*each)).cumsum(1)
    angle = -2 * math.pi * _frequencies(clock, samples) * delay
    spectrum = torch.fft.rfft(wave) * torch.complex(angle.cos(), angle.sin())
    return torch.fft.irfft(spectrum, samples), delay


def ambient_noise(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """Unit noise: a broad band, a narrow one, a wave that crosses the spread, and white noise."""
    one, each = _shapes(clock, traces)
    centre = draw.log_uniform(*AMBIENT.broad_centre, *one)
    broad = band_noise(draw, clock, traces, centre, draw.uniform(*AMBIENT.broad_octaves, *one))
    centre = draw.log_uniform(*AMBIENT.narrow_centre, *one)
    centre = centre * (AMBIENT.narrow_detuning * draw.normal(*each)).exp()
    narrow = band_noise(draw, clock, traces, centre, draw.uniform(*AMBIENT.narrow_octaves, *one))
    crossing, delay = _crossing_wave(draw, clock, traces)
    kinds = torch.stack([broad, narrow, crossing, draw.normal(*broad.shape)])

    level = draw.log_uniform(*AMBIENT.level, len(kinds), *one)
    level = level * (draw.uniform(*AMBIENT.unevenness, *one) * draw.normal(len(kinds), *each)).exp()
    swell = draw.uniform(*AMBIENT.swell, *one)
    phase = clock * draw.uniform(*AMBIENT.swell_rate, *each) + AMBIENT.swell_lag * delay
    return _unit((level * kinds).sum(0) * (swell * phase.sin()).exp())


def _hum(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    one, each = _shapes(clock, traces)
    has_hum = draw.chance(INTERFERENCE.hum_chance, *one)
    hums = draw.uniform(0, 1, *each) < draw.log_uniform(*INTERFERENCE.humming_share, *one)
    frequency = draw.log_uniform(*INTERFERENCE.hum_frequency, *one)
    phase = 2 * math.pi * (frequency * clock + draw.uniform(0, 1, *each))
    size = (has_hum & hums) * draw.log_uniform(*INTERFERENCE.hum_size, *each)
    harmonic = draw.uniform(*INTERFERENCE.third_harmonic, *one) * (3 * phase).sin()
    return size * (phase.sin() + harmonic)


def _bursts(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    one, each = _shapes(clock, traces)
    middle = clock[..., :1] + draw.uniform(0, 1, *each) * (clock[..., -1:] - clock[..., :1])
    age = clock - middle
    length = draw.log_uniform(*INTERFERENCE.burst_length, *each)
    envelope = (-(age / length).square()).clamp(min=LEAST_EXPONENT).exp()
    bursts = draw.uniform(0, 1, *each) < draw.log_uniform(*INTERFERENCE.bursting_share, *one)
    size = bursts * draw.log_uniform(*INTERFERENCE.burst_size, *each)
    return size * envelope * (age * draw.log_uniform(*INTERFERENCE.burst_rate, *each)).cos()


def _common_spikes(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """Electrical ones, which reach all channels at once."""
    one, each = _shapes(clock, traces)
    rate = draw.log_uniform(*INTERFERENCE.common_spike_rate, *one)
    spikes = (draw.uniform(0, 1, *clock.shape) < rate) * draw.normal(*clock.shape)
    size = draw.chance(INTERFERENCE.common_spike_chance, *one)
    size = size * draw.log_uniform(*INTERFERENCE.common_spike_size, *one)
    return size * spikes * (1 + draw.normal(*each))


def _cross_talk(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """The trigger's pulse, which every channel picks up at time zero."""
    one, each = _shapes(clock, traces)
    length = draw.log_uniform(*INTERFERENCE.cross_talk_length, *one)
    envelope = (-clock / length).clamp(LEAST_EXPONENT, 0).exp() * (clock > 0)
    size = draw.chance(INTERFERENCE.cross_talk_chance, *one)
    size = size * draw.log_uniform(*INTERFERENCE.cross_talk_size, *one)
    size = size * (draw.normal(*one) + INTERFERENCE.cross_talk_unevenness * draw.normal(*each))
    return size * envelope * (clock * draw.uniform(*INTERFERENCE.cross_talk_rate, *one)).cos()


def interference(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """Hum, bursts, spikes and the trigger's cross-talk."""
    kinds = (_hum, _bursts, _common_spikes, _cross_talk)
    return torch.stack([kind(draw, clock, traces) for kind in kinds]).sum(0)


def baseline(draw: Draw, clock: Tensor, traces: int) -> Tensor:
    """A steady offset, and slow drift."""
    one, each = _shapes(clock, traces)
    rate = draw.log_uniform(*RECORDER.drift_rate, *each)
    drift = torch.sin(clock * rate + draw.uniform(*RECORDER.drift_phase, *each))
    size = draw.chance(RECORDER.drift_chance, *one) * draw.log_uniform(*RECORDER.drift_size, *one)
    return size * (draw.normal(*each) * drift + RECORDER.offset_over_drift * draw.normal(*each))


def recording_filter(draw: Draw, clock: Tensor, records: Tensor) -> Tensor:
    """A zero-phase high cut on some gathers. A steep one rings ahead of every sharp onset."""
    gathers, _, samples = clock.shape
    one = (gathers, 1, 1)
    is_filtered = draw.chance(RECORDER.high_cut_chance, *one)
    corner = torch.where(is_filtered, draw.log_uniform(*RECORDER.high_cut, *one), NO_HIGH_CUT)
    above_corner = (_frequencies(clock, 2 * samples) / corner + LOWEST_SHARE).log()
    gain = torch.sigmoid(-draw.log_uniform(*RECORDER.high_cut_order, *one) * above_corner)
    mirrored = torch.cat([records, records.flip(-1)], -1)
    return torch.fft.irfft(torch.fft.rfft(mirrored) * gain)[..., :samples]
