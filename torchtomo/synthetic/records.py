"""Turn arrival times into records that look like the field's. Time is in dominant periods."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw
from torchtomo.synthetic import noise
from torchtomo.synthetic.arrivals import Arrivals
from torchtomo.synthetic.wavelets import ONSET_LEVEL, Wavelet, random_wavelet

CODA_WAVES = 3
# However strong the waves behind it, a first lobe is seen by the time it reaches this share of its height.
VISIBLE_LEVEL = 0.23


@dataclass(frozen=True)
class Wavefield:
    """Noise-free traces, scaled so that the first arrival's first lobe has the height `strength`."""

    traces: Tensor  # (gathers, traces, samples)
    strength: Tensor  # (gathers, traces)
    second_strength: Tensor  # the same for the shear or surface wave
    first_break: Tensor  # (gathers, traces): when the first arrival becomes visible


def wavefield(draw: Draw, arrivals: Arrivals, clock: Tensor, *, reverberation: Tensor) -> Wavefield:
    """Sum the first arrival, the later waves, and a coda scaled by `reverberation` : (gathers, 1)."""
    gathers, traces = arrivals.first.shape
    one, each, coda = (gathers, 1), (gathers, traces), (gathers, CODA_WAVES, 1)
    first, position = arrivals.first, arrivals.position

    # Absorption lengthens the pulse with time, and each geophone's planting colours it a little.
    travelled = (first + 0.3) / (first.median(-1, keepdim=True).values + 0.3)
    period = travelled.clamp(0.1, 3) ** draw.uniform(0, 0.45, *one)
    period = (
        period
        * (draw.uniform(0, 0.12, *one) * (draw.normal(*each) + draw.smooth(position, 8, 60))).exp()
    )
    period = period * torch.where(arrivals.offset < 0.3, draw.log_uniform(0.25, 1, *one), 1)
    strength = arrivals.strength * (draw.uniform(0, 0.5, *one) * draw.smooth(position, 5, 60)).exp()

    along = position[:, None].expand(-1, CODA_WAVES, -1)
    gap = (
        draw.log_uniform(0.3, 2, *coda)
        * (draw.uniform(0, 0.3, *coda) * draw.smooth(along, 10, 100)).exp()
    )
    spread = (first - first.amin(-1, keepdim=True))[:, None] * draw.uniform(0, 0.7, *coda) ** 2
    coda_time = first[:, None] + ((gap + spread) * period[:, None]).cumsum(1)
    growth = draw.log_uniform(0.4, 3.5, *coda).cumprod(1) * (0.4 * draw.smooth(along, 8, 60)).exp()

    unit = torch.ones_like(first)[:, None]
    time = torch.cat([first[:, None], arrivals.later, coda_time], 1)
    gain = torch.cat([unit, arrivals.later_strength, growth * reverberation[..., None]], 1)
    gain = gain * draw.sign(gathers, gain.shape[1], 1)
    stretch = torch.cat(
        [unit, arrivals.later_period * unit, draw.log_uniform(0.8, 2.4, *coda) * unit], 1
    )
    wavelet = random_wavelet(draw, position[:, None].expand_as(time))
    onset, height = wavelet.first_lobe()
    cycles = (clock[:, None] - time[..., None]) / (stretch * period[:, None])[..., None] + onset[
        ..., None
    ]
    waves = gain[..., None] * wavelet(cycles)

    # Scattering: incoherent energy that builds up behind the waves and never comes before the first.
    memory = draw.log_uniform(1, 8, gathers, 1, 1)
    age = (clock - first[..., None] - 0.3 * period[..., None]).clamp(min=0)
    envelope = (waves[:, :2].abs().sum(1).cummax(-1).values * (1 - (-age).exp())) / (
        1 + (age / memory).square()
    )
    tone, octaves = draw.log_uniform(0.4, 1.6, gathers, 1, 1), draw.uniform(0.4, 1, gathers, 1, 1)
    scatter = noise.band_noise(draw, clock, traces, tone, octaves) * envelope
    total = waves.sum(1) + scatter * (reverberation * draw.uniform(0, 0.6, *one))[..., None]
    second = (strength * gain[:, 1] * height[:, 1] / height[:, 0]).abs()

    # People set the gain by the whole wavetrain, so they see a weak first lobe only once it is well under way.
    early = clock < (first + 1.25 * period)[..., None]
    swell = ((total * early).abs().amax(-1) / height[:, 0]).clamp(min=1)
    leading = Wavelet(*(field[:, 0] for field in vars(wavelet).values()))
    visible, _ = leading.first_lobe((ONSET_LEVEL * swell**4.4).clamp(max=VISIBLE_LEVEL))
    first_break = first + (visible - onset[:, 0]) * period
    return Wavefield(
        total * (strength / height[:, 0])[..., None], strength.abs(), second, first_break
    )


@dataclass(frozen=True)
class FieldRecords:
    traces: Tensor  # (gathers, traces, samples)
    snr: Tensor  # (gathers, traces): the first lobe over the noise's deviation, 0 where there is no arrival
    second_snr: Tensor  # the same for the shear or surface wave


def record(
    draw: Draw, field: Wavefield, clock: Tensor, *, snr: Tensor, misfires: float = 0.03
) -> FieldRecords:
    """Add noise and faults; `snr` : (gathers, 1) is that of a gather's median trace. A misfire leaves only noise."""
    gathers, traces = field.strength.shape
    one, each = (gathers, 1), (gathers, traces)
    typical = field.strength.median(-1, keepdim=True).values.clamp(min=1e-12)
    channel = torch.arange(traces, device=clock.device).expand(gathers, -1)
    unevenness = draw.uniform(0, 0.7, *one) * draw.normal(*each) + draw.uniform(
        0, 0.6, *one
    ) * draw.smooth(channel, 8, 80)
    level = unevenness.exp() * (1 + draw.chance(0.03, *each) * draw.log_uniform(2, 30, *each)) / snr

    unplugged = draw.chance(0.025, *each) | draw.chance(misfires, *one)
    polarity = torch.where(draw.chance(0.025, *each), -1.0, 1.0) * ~unplugged
    disturbance = noise.ambient_noise(draw, clock, traces) + noise.interference(draw, clock, traces)
    disturbance = disturbance + noise.baseline(draw, clock, traces)
    records = (polarity / typical)[..., None] * field.traces + level[..., None] * disturbance
    records = noise.recording_filter(draw, clock, records)

    # The strongest traces, nearest the source, are the ones that reach the converter's limit.
    loudest = field.strength.amax(-1, keepdim=True) / typical
    limit = torch.where(
        draw.chance(0.4, *one), (loudest * draw.log_uniform(0.1, 5, *one)).clamp(min=2), 1e9
    )
    limit = torch.maximum(limit, 30 * level)[..., None]
    dead = draw.chance(0.015, *each)
    scale = ~(unplugged | dead) / (typical * level)
    records = records.clamp(-limit, limit) * ~dead[..., None]
    return FieldRecords(records, field.strength * scale, field.second_strength * scale)
