"""Refraction gathers over random elastic layers, for training.

One ground's response serves many gathers, each with its own spread, source and relief.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range, seeded
from torchtomo.numerics.signal import sample_at
from torchtomo.synthetic import reflectivity
from torchtomo.synthetic.arrivals import channel_positions, statics
from torchtomo.synthetic.reflectivity import ElasticLayers, Response
from torchtomo.synthetic.refraction import spread_geometry
from torchtomo.synthetic.wavefield import Wavefield, coupling, scatter
from torchtomo.synthetic.wavelets import random_wavelet

KEPT_GROUNDS = 8
SAMPLES_A_PERIOD = 32
# In periods from the onset: a little over the half cycle that the first lobe lasts.
FIRST_LOBE = 0.55
# The sums leave a faint ripple before the onset, which is faded out over this time.
FADE_IN = 0.15
TRIAL_OFFSETS = 64


@dataclass(frozen=True)
class _Ground:
    """Velocities are those of the first arrival, over the top layer's."""

    shear_line_chance: float = 0.12
    most_layers: int = 5
    fastest: Range = (1.6, 12)
    # The rise of velocity is shared among the interfaces by random numbers to this power, so one
    # of them often has most of it.
    sharing_power: float = 2.0
    top_thickness: Range = (0.12, 2)
    thickening: Range = (0.7, 3)  # from each layer to the next
    # A slow layer under a faster one makes the first arrival fade and shingle.
    slow_layer_chance: float = 0.15
    slow_layer: Range = (0.45, 0.85)
    vp_over_vs: Range = (1.65, 2.8)
    wet_chance: float = 0.35  # of a deeper layer, whose shear waves then hardly speed up
    wet_vs_rise: Range = (1, 1.5)
    density_power: float = 0.17
    top_q: Range = (7, 150)
    q_power: Range = (0, 1.2)
    lossiest_frequency: Range = (0.6, 2.5)


@dataclass(frozen=True)
class _Shots:
    nearest_far_offset: float = 2.5
    latest_arrival: Range = (0.45, 0.85)  # of the record's length
    # The source's period that gives first arrivals a period of about one.
    period: Range = (0.85, 1.45)
    # The record is this derivative of the displacement: one for a geophone, and half an order less
    # or more for how the source and the ground's spreading may differ from these.
    derivative: Range = (0.5, 1.6)
    geophone_frequency: Range = (0.03, 0.6)
    geophone_damping: float = 0.7
    relief: Range = (0, 0.12)  # of the times, and levelling off after a few periods
    relief_levels_off: float = 2.0
    relief_wavelengths: Range = (10, 120)
    scatter: Range = (0, 0.35)
    air_chance: float = 0.6
    air_slowness: Range = (0.55, 2.5)
    air_strength: Range = (0.03, 3)  # over the first lobe of the gather's median trace
    air_spreading_power: Range = (0.7, 1.3)
    air_period: Range = (0.1, 0.6)
    early_air_strength: Range = (0.06, 1)  # over each trace's own first lobe, where sound leads
    # On a shear line, a weak P wave may come at this share of the time.
    p_wave_chance: float = 0.5
    p_wave_time: Range = (0.25, 0.6)
    p_wave_strength: Range = (0.05, 0.6)


GROUND = _Ground()
SHOTS = _Shots()


class ElasticGround(NamedTuple):
    """Layers, and how they answer a blow."""

    layers: ElasticLayers
    is_shear_line: bool
    response: Response

    def first_arrival(self, offset: Tensor) -> Tensor:
        """The earliest of the direct wave and the head waves."""
        slowness = 1 / (self.layers.vs if self.is_shear_line else self.layers.vp)
        vertical = (slowness**2 - slowness[:, None] ** 2).clamp(min=0).sqrt().tril(-1)
        intercept = 2 * vertical @ self.layers.thickness
        times = intercept + slowness * offset[..., None]
        has_head_wave = slowness <= slowness.cummin(0).values
        return times[..., has_head_wave].amin(-1).to(offset)


def _layers(draw: Draw, *, is_shear_line: bool) -> ElasticLayers:
    count = int(draw.uniform(2, GROUND.most_layers + 1))
    shares = draw.uniform(0, 1, count) ** GROUND.sharing_power
    shares[0] = 0
    speed = draw.log_uniform(*GROUND.fastest) ** (shares.cumsum(0) / shares.sum())
    if count > 2 and draw.chance(GROUND.slow_layer_chance):
        slow = int(draw.uniform(1, count - 1))
        speed[slow] = speed[slow - 1] * draw.uniform(*GROUND.slow_layer)
    vs = speed / draw.log_uniform(*GROUND.vp_over_vs, count)
    is_wet = draw.chance(GROUND.wet_chance, count)
    is_wet[0] = False
    vs = torch.where(is_wet, vs.minimum(vs.roll(1) * draw.uniform(*GROUND.wet_vs_rise, count)), vs)
    thickening = draw.log_uniform(*GROUND.thickening, count)
    thickening[0] = 1
    return ElasticLayers(
        thickness=draw.log_uniform(*GROUND.top_thickness) * thickening.cumprod(0),
        vp=speed,
        vs=speed if is_shear_line else vs,
        density=speed**GROUND.density_power,
        q=draw.log_uniform(*GROUND.top_q) * speed ** draw.uniform(*GROUND.q_power),
        lossiest_frequency=float(draw.log_uniform(*GROUND.lossiest_frequency)),
    )


@lru_cache(KEPT_GROUNDS)
def elastic_ground(seed: int, device: torch.device) -> ElasticGround:
    """The same one for the same `seed`."""
    draw = Draw(seeded(seed, device), torch.float64)
    is_shear_line = bool(draw.chance(GROUND.shear_line_chance))
    layers = _layers(draw, is_shear_line=is_shear_line)
    return ElasticGround(layers, is_shear_line, Response.of(layers, is_sh=is_shear_line))


def _spacing(draw: Draw, ground: ElasticGround, offset: Tensor, duration: Tensor) -> Tensor:
    """(gathers, 1): of the channels, so that every first arrival is within the record."""
    one = duration.shape
    latest = draw.uniform(*SHOTS.latest_arrival, *one) * duration
    latest = latest.clamp(max=reflectivity.ACCURATE_TIME - 2)
    trials = torch.linspace(0, reflectivity.LONGEST_OFFSET, TRIAL_OFFSETS, device=draw.device)
    trials = trials.to(offset)
    longest = (trials * (ground.first_arrival(trials) < latest)).amax(-1, keepdim=True)
    nearest = longest.clamp(max=SHOTS.nearest_far_offset)
    # Long spreads are the harder ones, so they come up more often.
    far_offset = torch.lerp(nearest, longest, draw.uniform(0, 1, *one).sqrt())
    return far_offset / offset.amax(-1, keepdim=True).clamp(min=1)


def _pulses(draw: Draw, age: Tensor, position: Tensor, period: Tensor) -> Tensor:
    """(gathers, traces, samples): wavelets of unit first lobe, which start where `age` is zero."""
    wavelet = random_wavelet(draw, position)
    onset, height = wavelet.first_lobe()
    return wavelet(age / period[..., None] + onset[..., None]) / height[..., None]


def _motion(draw: Draw, ground: ElasticGround, position: Tensor, offset: Tensor) -> Tensor:
    """(gathers, traces, samples) over flat ground, from time zero."""
    one = (len(offset), 1, 1)
    samples = SAMPLES_A_PERIOD * reflectivity.REPEAT_TIME
    time = torch.arange(samples, device=draw.device).double() / SAMPLES_A_PERIOD
    force = _pulses(draw, time, position, draw.log_uniform(*SHOTS.period, *one[:2]))
    s = 1j * ground.response.omega[:, 0] / (2 * math.pi)
    natural = draw.log_uniform(*SHOTS.geophone_frequency, *one)
    geophone = s**2 / (s**2 + 2 * SHOTS.geophone_damping * natural * s + natural**2)
    geophone = geophone * s ** draw.uniform(*SHOTS.derivative, *one)
    spectra = ground.response.spectra(offset.flatten()).unflatten(0, offset.shape)
    spectra = spectra * geophone * reflectivity.damped_spectrum(force, time)
    motion = reflectivity.undamped_signal(spectra, time)
    return (motion * (reflectivity.ACCURATE_TIME - time).clamp(0, 1)).float()


def _air_wave(
    draw: Draw, clock: Tensor, position: Tensor, offset: Tensor, first: Tensor, strength: Tensor
) -> Tensor:
    one = (len(offset), 1)
    time = offset * draw.log_uniform(*SHOTS.air_slowness, *one)
    distance = (offset + FADE_IN) / (offset.median(-1, keepdim=True).values + FADE_IN)
    late = draw.log_uniform(*SHOTS.air_strength, *one) * strength.median(-1, keepdim=True).values
    late = late * distance ** -draw.uniform(*SHOTS.air_spreading_power, *one)
    early = draw.log_uniform(*SHOTS.early_air_strength, *one) * strength
    size = early.lerp(late, (time - first).clamp(0, 1))
    size = size * draw.chance(SHOTS.air_chance, *one) * draw.sign(*one)
    period = draw.log_uniform(*SHOTS.air_period, *one)
    return size[..., None] * _pulses(draw, clock - time[..., None], position, period)


class ElasticGathers(NamedTuple):
    """Each tensor is (gathers, traces)."""

    field: Wavefield
    offset: Tensor  # in channel spacings
    p_wave: Tensor  # when a weak P wave comes ahead of the shear wave; NaN if none does


def elastic_gathers(
    draw: Draw, ground: ElasticGround, traces: int, clock: Tensor
) -> ElasticGathers:
    """At the times of the `clock` : (gathers, 1, samples)."""
    one = (len(clock), 1)
    position = channel_positions(draw, len(clock), traces)
    along, channels_away = spread_geometry(draw, position)
    offset = channels_away * _spacing(draw, ground, channels_away, clock[..., -1])
    on_the_flat = ground.first_arrival(offset)
    relief = draw.uniform(*SHOTS.relief, *one) * draw.smooth(along, *SHOTS.relief_wavelengths)
    shift = relief * on_the_flat.clamp(max=SHOTS.relief_levels_off) + statics(draw, on_the_flat)
    first = on_the_flat + shift

    sample = (clock - shift[..., None]) * SAMPLES_A_PERIOD
    motion = _motion(draw, ground, position, offset).flatten(0, 1)
    waves = sample_at(motion, sample.flatten(0, 1)).view_as(sample).nan_to_num()
    age = clock - first[..., None]
    waves = waves * (1 + age / FADE_IN).clamp(0, 1)
    waves = waves * (coupling(draw, position) * draw.sign(*one))[..., None]
    strength = (waves.abs() * (age < FIRST_LOBE)).amax(-1)

    period = torch.ones_like(first)
    scattered = scatter(draw, clock, first, period, waves[:, None])
    waves = waves + scattered * draw.uniform(*SHOTS.scatter, *one, 1) ** 2 / SHOTS.scatter[1]
    waves = waves + _air_wave(draw, clock, position, offset, first, strength)

    has_p_wave = ground.is_shear_line & draw.chance(SHOTS.p_wave_chance, *one)
    p_wave = first * draw.uniform(*SHOTS.p_wave_time, *one)
    size = has_p_wave * draw.log_uniform(*SHOTS.p_wave_strength, *one) * strength
    waves = waves + size[..., None] * _pulses(draw, clock - p_wave[..., None], position, period / 2)
    field = Wavefield(waves, strength, strength, first)
    return ElasticGathers(field, channels_away, p_wave.masked_fill(~has_p_wave, torch.nan))
