"""Turn arrival times into noise-free traces."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range
from torchtomo.synthetic.arrivals import Arrivals
from torchtomo.synthetic.noise import band_noise
from torchtomo.synthetic.wavelets import random_wavelet


@dataclass(frozen=True)
class _Pulse:
    """Absorption lengthens the pulse with time, and each planting colours it a little."""

    source_time: float = 0.3  # that the pulse has already travelled when it leaves the source
    travel_limits: Range = (0.1, 3)  # over the median
    lengthening_power: Range = (0, 0.45)
    colouring: Range = (0, 0.12)
    colouring_wavelengths: Range = (8, 60)
    near_field: float = 0.3
    near_field_period: Range = (0.25, 1)
    unevenness: Range = (0, 0.5)  # of the strength
    unevenness_wavelengths: Range = (5, 60)


@dataclass(frozen=True)
class _Coda:
    """Waves that follow the first arrival across the spread, and scattered energy behind them."""

    waves: int = 3
    gap: Range = (0.3, 2)
    gap_unevenness: Range = (0, 0.3)
    gap_wavelengths: Range = (10, 100)
    root_of_extra_moveout: Range = (0, 0.7)
    growth: Range = (0.4, 3.5)  # from each wave to the next
    unevenness: float = 0.4
    unevenness_wavelengths: Range = (8, 60)
    period: Range = (0.8, 2.4)
    scatter_delay: float = 0.3
    scatter_length: Range = (1, 8)
    scatter_centre: Range = (0.4, 1.6)
    scatter_octaves: Range = (0.4, 1)
    scatter_size: Range = (0, 0.6)


PULSE = _Pulse()
CODA = _Coda()


@dataclass(frozen=True)
class Wavefield:
    """Noise-free traces, scaled so that the first lobe has the height `strength`."""

    traces: Tensor  # (gathers, traces, samples)
    strength: Tensor  # (gathers, traces)
    second_strength: Tensor  # the same for the shear or surface wave
    first_break: Tensor  # (gathers, traces): the first arrival's physical onset


def _first_period(draw: Draw, arrivals: Arrivals) -> Tensor:
    """The first arrival's own period on each trace."""
    first = arrivals.first
    one = (len(first), 1)
    usual_time = first.median(-1, keepdim=True).values
    travelled = (first + PULSE.source_time) / (usual_time + PULSE.source_time)
    period = travelled.clamp(*PULSE.travel_limits) ** draw.uniform(*PULSE.lengthening_power, *one)
    colouring = draw.uniform(*PULSE.colouring, *one)
    planting = draw.normal(*first.shape) + draw.smooth(
        arrivals.position, *PULSE.colouring_wavelengths
    )
    period = period * (colouring * planting).exp()
    near_field = draw.log_uniform(*PULSE.near_field_period, *one)
    return period * torch.where(arrivals.offset < PULSE.near_field, near_field, 1)


def _coda(draw: Draw, arrivals: Arrivals, period: Tensor) -> tuple[Tensor, Tensor]:
    """The coda waves' times, and their strengths over the first arrival's."""
    first = arrivals.first[:, None]
    each_wave = (len(first), CODA.waves, 1)
    along = arrivals.position[:, None].expand(-1, CODA.waves, -1)
    gap = draw.log_uniform(*CODA.gap, *each_wave)
    unevenness = draw.uniform(*CODA.gap_unevenness, *each_wave)
    gap = gap * (unevenness * draw.smooth(along, *CODA.gap_wavelengths)).exp()
    moveout = first - first.amin(-1, keepdim=True)
    gap = gap + moveout * draw.uniform(*CODA.root_of_extra_moveout, *each_wave) ** 2
    strength = draw.log_uniform(*CODA.growth, *each_wave).cumprod(1)
    strength = strength * (CODA.unevenness * draw.smooth(along, *CODA.unevenness_wavelengths)).exp()
    return first + (gap * period[:, None]).cumsum(1), strength


def scatter(draw: Draw, clock: Tensor, first: Tensor, period: Tensor, main_waves: Tensor) -> Tensor:
    """Incoherent energy that builds up behind the `main_waves`, and never before the first."""
    one = (len(first), 1, 1)
    length = draw.log_uniform(*CODA.scatter_length, *one)
    age = (clock - first[..., None] - CODA.scatter_delay * period[..., None]).clamp(min=0)
    loudest_so_far = main_waves.abs().sum(1).cummax(-1).values
    envelope = loudest_so_far * (1 - (-age).exp()) / (1 + (age / length).square())
    centre = draw.log_uniform(*CODA.scatter_centre, *one)
    octaves = draw.uniform(*CODA.scatter_octaves, *one)
    return band_noise(draw, clock, first.shape[1], centre, octaves) * envelope


def coupling(draw: Draw, position: Tensor) -> Tensor:
    """A factor on each trace's amplitude that changes gradually along the spread."""
    unevenness = draw.uniform(*PULSE.unevenness, len(position), 1)
    return (unevenness * draw.smooth(position, *PULSE.unevenness_wavelengths)).exp()


def wavefield(
    draw: Draw,
    arrivals: Arrivals,
    clock: Tensor,
    *,
    reverberation: Tensor,
    is_zero_phase: Tensor | None = None,
) -> Wavefield:
    """Sum the first and the later waves, and a coda scaled by `reverberation` : (gathers, 1)."""
    first = arrivals.first
    gathers = len(first)
    period = _first_period(draw, arrivals)
    strength = arrivals.strength * coupling(draw, arrivals.position)
    coda_time, coda_strength = _coda(draw, arrivals, period)

    # Each of these is (gathers, waves, traces), with the first arrival first.
    ones = torch.ones_like(first)[:, None]
    time = torch.cat([first[:, None], arrivals.later, coda_time], 1)
    gain = torch.cat([ones, arrivals.later_strength, coda_strength * reverberation[..., None]], 1)
    gain = gain * draw.sign(gathers, gain.shape[1], 1)
    coda_period = draw.log_uniform(*CODA.period, gathers, CODA.waves, 1)
    periods = (
        torch.cat([ones, arrivals.later_period * ones, coda_period * ones], 1) * period[:, None]
    )
    wavelet = random_wavelet(draw, arrivals.position[:, None].expand_as(time), is_zero_phase)
    onset, height = wavelet.first_lobe()
    cycles = (clock[:, None] - time[..., None]) / periods[..., None] + onset[..., None]
    waves = gain[..., None] * wavelet(cycles)

    scattered = scatter(draw, clock, first, period, waves[:, :2])
    scatter_size = reverberation * draw.uniform(*CODA.scatter_size, gathers, 1)
    traces = waves.sum(1) + scattered * scatter_size[..., None]

    return Wavefield(
        traces=traces * (strength / height[:, 0])[..., None],
        strength=strength.abs(),
        second_strength=(strength * gain[:, 1] * height[:, 1] / height[:, 0]).abs(),
        first_break=first,
    )
