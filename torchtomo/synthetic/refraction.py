"""Arrivals on split spreads and from off-end shots, over four layers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range
from torchtomo.synthetic.arrivals import Arrivals, after_zero, channel_positions

LAYERS = 4


@dataclass(frozen=True)
class _Spread:
    split_chance: float = 0.55
    # A shot far off the end also stands for the far channels of a spread of up to 240.
    off_end: Range = (0.3, 200)
    on_a_station_chance: float = 0.6  # or halfway between two
    # A second line of receivers may follow the first in the channel order.
    second_line_chance: float = 0.08
    second_line_shift: Range = (-1.2, 0.3)  # in spreads
    broadside_chance: float = 0.2
    broadside: Range = (0.3, 30)


@dataclass(frozen=True)
class _Ground:
    top_slowness: Range = (0.06, 1.2)
    # Of each layer's slowness to that of the one above.
    first_ratio: Range = (0.1, 0.9)
    deeper_ratio: Range = (0.3, 1)
    crossover: Range = (0.3, 8)
    crossover_ratio: Range = (1.3, 4)
    relief: Range = (0, 0.13)  # of the intercept times
    relief_wavelengths: Range = (8, 120)
    relief_in_slowness: float = 0.2
    latest_arrival: Range = (0.4, 0.95)  # of the record's length
    spreading_power: Range = (0.7, 2.2)
    source_radius: float = 0.5
    # In nepers along the spread, for a head wave. The later waves fade by half of that.
    fading_chance: float = 0.3
    fading: Range = (0, 3.5)


@dataclass(frozen=True)
class _LaterWaves:
    """Strengths and periods are over the first arrival's."""

    emergence_time: Range = (0.3, 2)
    surface_over_direct: Range = (0.8, 2.5)
    surface_over_first: Range = (1.3, 2.5)
    surface_delay: float = 0.15
    surface_strength: Range = (3, 100)
    surface_builds_over: float = 5
    surface_period: Range = (1.2, 4)
    direct_strength: Range = (0.5, 12)
    direct_period: Range = (0.9, 2.2)
    head_wave_strength: Range = (0.3, 6)
    head_wave_period: Range = (0.8, 1.6)
    air_chance: float = 0.55
    air_over_direct: Range = (0.3, 4)
    air_strength: Range = (0.02, 0.8)
    air_spreading_power: Range = (-0.5, 0.5)
    air_period: Range = (0.08, 0.45)
    # Where sound comes first it fades faster, and elsewhere it is this much louder.
    early_air_reach: float = 3
    early_air_power: float = 0.7
    late_air_gain: float = 2.0


SPREAD = _Spread()
GROUND = _Ground()
LATER = _LaterWaves()


def spread_geometry(draw: Draw, position: Tensor) -> tuple[Tensor, Tensor]:
    """Each receiver's signed distance from the shot along the line, and its offset."""
    gathers, traces = position.shape
    one = (gathers, 1)
    source = torch.where(
        draw.chance(SPREAD.split_chance, *one),
        draw.uniform(0, 1, *one) * position[:, -1:],
        -draw.log_uniform(*SPREAD.off_end, *one),
    )
    source = torch.where(
        draw.chance(SPREAD.on_a_station_chance, *one), (2 * source).round() / 2, source
    )
    has_second_line = draw.chance(SPREAD.second_line_chance, *one)
    on_second_line = has_second_line & (position > draw.uniform(0, traces, *one))
    back, ahead = SPREAD.second_line_shift
    along = position - source + on_second_line * draw.uniform(back * traces, ahead * traces, *one)
    across = draw.chance(SPREAD.broadside_chance, *one) * draw.log_uniform(*SPREAD.broadside, *one)
    return along, torch.hypot(along, across)


def _branches(draw: Draw, along: Tensor, offset: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
    """The direct and head waves' times, (gathers, LAYERS, traces); and the top slowness."""
    gathers = len(duration)
    one = (gathers, 1)
    ratios = [
        torch.ones_like(duration),
        draw.log_uniform(*GROUND.first_ratio, *one),
        draw.uniform(*GROUND.deeper_ratio, gathers, LAYERS - 2),
    ]
    slowness = draw.log_uniform(*GROUND.top_slowness, *one) * torch.cat(ratios, -1).cumprod(-1)
    crossover = draw.log_uniform(*GROUND.crossover, *one)
    crossover = crossover * draw.log_uniform(*GROUND.crossover_ratio, gathers, LAYERS - 1).cumprod(
        -1
    )
    intercept = after_zero((-slowness.diff(dim=-1) * crossover).cumsum(-1))

    relief = draw.uniform(*GROUND.relief, gathers, 1, 1)
    relief = relief * draw.smooth(along[:, None].expand(-1, LAYERS, -1), *GROUND.relief_wavelengths)
    moveout = slowness[..., None] * offset[:, None] * (1 + GROUND.relief_in_slowness * relief)
    times = intercept[..., None] * (1 + relief) + moveout
    # Ground that is too slow for the record is sped up.
    latest = times.amin(1).amax(-1, keepdim=True)
    squeeze = (draw.uniform(*GROUND.latest_arrival, *one) * duration / latest).clamp(max=1)
    return times * squeeze[..., None], slowness[:, :1] * squeeze


def _strengths(draw: Draw, offset: Tensor, first: Tensor, later: Tensor) -> Tensor:
    """Of the surface wave, the direct wave, the first head wave and the air wave."""
    one = (len(offset), 1)
    # A wave grows as it parts from the first arrival, or it would be the first arrival.
    lag = (later - first[:, None]).clamp(min=0)
    emergence = 1 - (-lag / draw.uniform(*LATER.emergence_time, *later.shape[:2], 1)).exp()
    air = draw.chance(LATER.air_chance, *one) * draw.log_uniform(*LATER.air_strength, *one)
    air = air * (1 + offset) ** draw.uniform(*LATER.air_spreading_power, *one)
    fading = (1 + offset / LATER.early_air_reach) ** -LATER.early_air_power
    air = air * torch.where(later[:, 3] < first, fading, LATER.late_air_gain)

    build_up = offset / (offset + LATER.surface_builds_over)
    surface = draw.log_uniform(*LATER.surface_strength, *one) * emergence[:, 0] ** 2 * build_up
    direct = draw.log_uniform(*LATER.direct_strength, *one) * emergence[:, 1]
    head_wave = draw.log_uniform(*LATER.head_wave_strength, *one) * emergence[:, 2]
    return torch.stack([surface, direct, head_wave, air], 1)


def refraction_arrivals(draw: Draw, traces: int, duration: Tensor) -> Arrivals:
    """`duration` : (gathers, 1) is each record's length."""
    one = duration.shape
    position = channel_positions(draw, len(duration), traces)
    along, offset = spread_geometry(draw, position)
    branches, top_slowness = _branches(draw, along, offset, duration)
    first = branches.amin(1)
    direct = branches[:, 0]
    surface_wave = torch.maximum(
        direct * draw.uniform(*LATER.surface_over_direct, *one),
        first * draw.uniform(*LATER.surface_over_first, *one),
    )
    air_wave = offset * top_slowness * draw.log_uniform(*LATER.air_over_direct, *one)
    later = torch.stack([surface_wave + LATER.surface_delay, direct, branches[:, 1], air_wave], 1)
    strengths = _strengths(draw, offset, first, later)
    periods = [
        draw.uniform(*LATER.surface_period, *one),
        draw.uniform(*LATER.direct_period, *one),
        draw.uniform(*LATER.head_wave_period, *one),
        draw.log_uniform(*LATER.air_period, *one),
    ]
    spreading = (offset + GROUND.source_radius) ** -draw.uniform(*GROUND.spreading_power, *one)
    nepers = draw.chance(GROUND.fading_chance, *one) * draw.uniform(*GROUND.fading, *one)
    fading = (-nepers * offset / offset.amax(-1, keepdim=True).clamp(min=1)).exp()
    return Arrivals(
        position=position,
        offset=offset,
        first=first,
        strength=spreading * fading,
        later=later,
        later_strength=strengths / fading[:, None].sqrt(),
        later_period=torch.stack(periods, 1),
    )
