"""Turn a wavefield into records that look like the field's, with noise and faults."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range
from torchtomo.synthetic import noise
from torchtomo.synthetic.wavefield import Wavefield

# A gather whose median trace is weaker than this has no arrival to scale by.
FAINTEST_STRENGTH = 1e-12


@dataclass(frozen=True)
class _Faults:
    noise_unevenness: Range = (0, 0.7)  # from channel to channel
    noise_trend: Range = (0, 0.6)
    noise_wavelengths: Range = (8, 80)
    noisy_chance: float = 0.03
    noisy_excess: Range = (2, 30)
    unplugged_chance: float = 0.025
    misfire_chance: float = 0.03
    reversed_chance: float = 0.025
    dead_chance: float = 0.015
    # The strongest traces, nearest the source, are the ones that reach the converter's limit.
    clipping_chance: float = 0.4
    clip_over_loudest: Range = (0.1, 5)
    least_clip_over_median: float = 2
    least_clip_over_noise: float = 30


FAULTS = _Faults()


@dataclass(frozen=True)
class FieldRecords:
    """Noisy traces, and how far each arrival stands above the noise."""

    traces: Tensor  # (gathers, traces, samples)
    snr: Tensor  # (gathers, traces): the first lobe over the noise's deviation; 0 if there is none
    second_snr: Tensor  # the same for the shear or surface wave


def _noise_pattern(draw: Draw, gathers: int, traces: int) -> Tensor:
    """Each channel's noise over the usual level."""
    channel = torch.arange(traces, device=draw.device).expand(gathers, -1)
    unevenness = draw.uniform(*FAULTS.noise_unevenness, gathers, 1) * draw.normal(gathers, traces)
    trend = draw.uniform(*FAULTS.noise_trend, gathers, 1) * draw.smooth(
        channel, *FAULTS.noise_wavelengths
    )
    is_noisy = draw.chance(FAULTS.noisy_chance, gathers, traces)
    excess = is_noisy * draw.log_uniform(*FAULTS.noisy_excess, gathers, traces)
    return (unevenness + trend).exp() * (1 + excess)


def record(
    draw: Draw,
    field: Wavefield,
    clock: Tensor,
    *,
    snr: Tensor,
    misfires: float = FAULTS.misfire_chance,
) -> FieldRecords:
    """`snr` : (gathers, 1) is that of a gather's median trace. A misfire leaves only noise."""
    each = gathers, traces = field.strength.shape
    one = (gathers, 1)
    typical = field.strength.median(-1, keepdim=True).values.clamp(min=FAINTEST_STRENGTH)
    noise_level = _noise_pattern(draw, gathers, traces) / snr
    is_unplugged = draw.chance(FAULTS.unplugged_chance, *each) | draw.chance(misfires, *one)
    polarity = torch.where(draw.chance(FAULTS.reversed_chance, *each), -1, 1) * ~is_unplugged

    disturbance = noise.ambient_noise(draw, clock, traces) + noise.interference(draw, clock, traces)
    disturbance = disturbance + noise.baseline(draw, clock, traces)
    records = (polarity / typical)[..., None] * field.traces + noise_level[..., None] * disturbance
    records = noise.recording_filter(draw, clock, records)

    is_clipped = draw.chance(FAULTS.clipping_chance, *one)
    loudest = field.strength.amax(-1, keepdim=True) / typical
    clip = loudest * draw.log_uniform(*FAULTS.clip_over_loudest, *one)
    clip = torch.where(is_clipped, clip.clamp(min=FAULTS.least_clip_over_median), torch.inf)
    clip = torch.maximum(clip, FAULTS.least_clip_over_noise * noise_level)[..., None]
    is_dead = draw.chance(FAULTS.dead_chance, *each)
    records = records.clamp(-clip, clip) * ~is_dead[..., None]

    to_snr = ~(is_unplugged | is_dead) / (typical * noise_level)
    return FieldRecords(records, field.strength * to_snr, field.second_strength * to_snr)
