"""Times and strengths of the arrivals in random layered ground, for batches of training gathers.

Closed forms stand in for the eikonal solver here, because training needs a new model for every gather.
Times are in dominant periods, and distances in channel spacings.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw


@dataclass(frozen=True)
class Arrivals:
    """What reaches each trace. Later waves have the shape (gathers, waves, traces), the rest (gathers, traces)."""

    position: Tensor  # along the spread or the hole
    offset: Tensor  # distance from the source
    first: Tensor  # first-arrival time
    strength: Tensor  # its signed amplitude
    later: Tensor  # times of the other waves; the first of them is the shear or surface wave
    later_strength: Tensor  # their amplitudes over the first arrival's
    later_period: Tensor  # their periods over the first arrival's


def channel_positions(draw: Draw, gathers: int, traces: int) -> Tensor:
    """Even or uneven spacing, with gaps, starting at zero."""
    jitter = draw.chance(0.3, gathers, 1) * draw.uniform(-0.5, 0.5, gathers, traces)
    gaps = draw.chance(0.015, gathers, traces) * draw.uniform(1, 6, gathers, traces)
    position = (1 + jitter + gaps).cumsum(-1)
    return position - position[:, :1]


def refraction_arrivals(draw: Draw, traces: int, duration: Tensor) -> Arrivals:
    """Split spreads and off-end shots over four layers; `duration` : (gathers, 1) is the record's length."""
    gathers = len(duration)
    one = (gathers, 1)
    position = channel_positions(draw, gathers, traces)
    # A shot far off the end also stands for the far channels of a spread of up to 240.
    source = torch.where(
        draw.chance(0.55, *one),
        draw.uniform(0, 1, *one) * position[:, -1:],
        -draw.log_uniform(0.3, 200, *one),
    )
    source = torch.where(draw.chance(0.6, *one), (2 * source).round() / 2, source)
    along = position - source
    # A second line of receivers may follow the first in the channel order.
    second_line = draw.chance(0.08, *one) & (position > draw.uniform(0, traces, *one))
    along = along + second_line * draw.uniform(-1.2 * traces, 0.3 * traces, *one)
    offset = torch.hypot(along, draw.chance(0.2, *one) * draw.log_uniform(0.3, 30, *one))

    ratio = torch.cat([draw.log_uniform(0.1, 0.9, *one), draw.uniform(0.3, 1, gathers, 2)], -1)
    slowness = draw.log_uniform(0.06, 1.2, *one) * torch.cat(
        [torch.ones_like(source), ratio.cumprod(-1)], -1
    )
    crossover = draw.log_uniform(0.3, 8, *one) * draw.log_uniform(1.3, 4, gathers, 3).cumprod(-1)
    intercept = torch.cat(
        [torch.zeros_like(source), (-slowness.diff(dim=-1) * crossover).cumsum(-1)], -1
    )
    relief = draw.uniform(0, 0.13, gathers, 1, 1) * draw.smooth(
        along[:, None].expand(-1, 4, -1), 8, 120
    )
    branches = intercept[..., None] * (1 + relief) + slowness[..., None] * offset[:, None] * (
        1 + 0.2 * relief
    )
    squeeze = (
        draw.uniform(0.4, 0.95, *one) * duration / branches.amin(1).amax(-1, keepdim=True)
    ).clamp(max=1)
    branches = branches * squeeze[..., None]
    first = branches.amin(1)

    direct = branches[:, 0]
    surface_wave = torch.maximum(
        direct * draw.uniform(0.8, 2.5, *one), first * draw.uniform(1.3, 2.5, *one)
    )
    air_wave = offset * slowness[:, :1] * squeeze * draw.log_uniform(0.3, 4, *one)
    later = torch.stack([surface_wave + 0.15, direct, branches[:, 1], air_wave], 1)
    emergence = (
        1 - (-(later - first[:, None]).clamp(min=0) / draw.uniform(0.3, 2, gathers, 4, 1)).exp()
    )
    sound = (
        draw.chance(0.55, *one)
        * draw.log_uniform(0.02, 0.8, *one)
        * (1 + offset) ** draw.uniform(-0.5, 0.5, *one)
    )
    strengths = [
        draw.log_uniform(3, 100, *one) * emergence[:, 0] ** 2 * (offset / (offset + 5)),
        draw.log_uniform(0.5, 12, *one) * emergence[:, 1],
        draw.log_uniform(0.3, 6, *one) * emergence[:, 2],
        sound * torch.where(air_wave < first, (1 + offset / 3) ** -0.7, 2.0),
    ]
    periods = [
        draw.uniform(1.2, 4, *one),
        draw.uniform(0.9, 2.2, *one),
        draw.uniform(0.8, 1.6, *one),
    ]
    periods.append(draw.log_uniform(0.08, 0.3, *one))
    spreading = (offset + 0.5) ** -draw.uniform(0.7, 2.2, *one)
    return Arrivals(
        position,
        offset,
        first,
        spreading,
        later,
        torch.stack(strengths, 1),
        torch.stack(periods, 1),
    )


def borehole_arrivals(draw: Draw, traces: int, duration: Tensor) -> Arrivals:
    """Crosshole and VSP gathers through layers, with shear waves, tube waves and a reflection."""
    gathers = len(duration)
    one = (gathers, 1)
    depth = channel_positions(draw, gathers, traces)
    vsp = draw.chance(0.2, *one)
    source = torch.where(
        vsp, -draw.log_uniform(0.5, 40, *one), draw.uniform(-0.6, 1.6, *one) * (traces + 4)
    )
    across = torch.where(vsp, draw.log_uniform(0.5, 20, *one), draw.log_uniform(4, 60, *one))
    offset = torch.hypot(across, depth - source)

    def through_layers() -> Tensor:
        """Straight-ray time, with the kinks that a switch between two paths leaves."""
        paths = draw.uniform(0, 0.09, gathers, 1, 1) * draw.smooth(
            depth[:, None].expand(-1, 2, -1), 14, 150
        )
        return offset * (1 + paths.amin(1) * across / offset)

    first = through_layers()
    slowness = torch.minimum(
        draw.log_uniform(0.06, 0.9, *one),
        draw.uniform(0.35, 1.05, *one) * duration / first.amax(-1, keepdim=True),
    )
    first = first * slowness
    shear = torch.maximum(through_layers() * slowness * draw.uniform(1.5, 2.6, *one), 1.3 * first)
    fracture = draw.uniform(-5, traces + 5, *one)
    tube = slowness * (
        torch.hypot(across, fracture - source)
        + draw.uniform(1.2, 4, *one) * (depth - fracture).abs()
    )
    mirror = torch.where(
        draw.chance(0.5, *one),
        -draw.uniform(0, 10, *one),
        depth[:, -1:] + draw.uniform(0, 10, *one),
    )
    reflection = slowness * torch.hypot(across, (source - mirror).abs() + (depth - mirror).abs())
    # Beside a fast layer, a weak head wave runs just ahead of the strong direct wave.
    lead = (draw.smooth(depth, 15, 80) * draw.uniform(0.2, 1.2, *one)).clamp(min=0)
    later = torch.stack(
        [shear, tube.maximum(first + 0.5), reflection.maximum(first + 0.4), first + lead], 1
    )
    strengths = [
        draw.chance(0.6, *one)
        * draw.log_uniform(0.2, 20, *one)
        * (0.5 * draw.smooth(depth, 15, 90)).exp(),
        (draw.chance(0.3, *one) * draw.log_uniform(0.5, 20, *one)).expand_as(first),
        (draw.chance(0.5, *one) * draw.uniform(0.1, 0.8, *one)).expand_as(first),
        draw.chance(0.25, *one) * draw.uniform(1, 6, *one) * lead,
    ]
    periods = [
        draw.uniform(0.9, 2, *one),
        draw.uniform(1, 3, *one),
        *draw.uniform(0.9, 1.2, 2, *one),
    ]
    vertical_component = draw.chance(0.1, *one)
    pattern = torch.where(
        vertical_component,
        (depth - source) / offset + 0.03,
        (across / offset) ** (~vsp * draw.uniform(0, 2.5, *one)),
    )
    absorption = (
        (-draw.log_uniform(0.02, 1.2, *one) * (first - first.amin(-1, keepdim=True)))
        .clamp(min=-12)
        .exp()
    )
    strength = pattern * absorption / offset
    return Arrivals(
        depth, offset, first, strength, later, torch.stack(strengths, 1), torch.stack(periods, 1)
    )
