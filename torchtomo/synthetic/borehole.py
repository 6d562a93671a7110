"""Arrivals in crosshole and VSP gathers, with shear waves, tube waves and a reflection."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range
from torchtomo.synthetic.arrivals import Arrivals, channel_positions


@dataclass(frozen=True)
class _Holes:
    vsp_chance: float = 0.2
    vsp_source_height: Range = (0.5, 40)  # above the first receiver
    vsp_offset: Range = (0.5, 20)
    source_depth: Range = (-0.6, 1.6)  # in lengths of the string, with some channels more
    extra_channels: int = 4
    separation: Range = (4, 60)


@dataclass(frozen=True)
class _FirstArrival:
    slowness: Range = (0.06, 0.9)
    latest: Range = (0.35, 1.05)  # of the record's length
    layering: Range = (0, 0.09)
    layering_wavelengths: Range = (14, 150)
    # A vertical geophone changes sign at the source's depth, but not exactly there.
    vertical_component_chance: float = 0.1
    vertical_leak: float = 0.03
    radiation_power: Range = (0, 2.5)
    absorption: Range = (0.02, 1.2)  # nepers a period
    most_absorption: float = 12


@dataclass(frozen=True)
class _LaterWaves:
    """Strengths and periods are over the first arrival's."""

    shear_chance: float = 0.6
    shear_over_first: Range = (1.5, 2.6)
    least_shear_over_first: float = 1.3
    shear_strength: Range = (0.2, 20)
    shear_unevenness: float = 0.5
    shear_wavelengths: Range = (15, 90)
    shear_period: Range = (0.9, 2)
    # A tube wave starts at a fracture, which may lie this far beyond the string.
    tube_chance: float = 0.3
    fracture_reach: float = 5
    tube_slowness_ratio: Range = (1.2, 4)
    least_tube_delay: float = 0.5
    tube_strength: Range = (0.5, 20)
    tube_period: Range = (1, 3)
    reflection_chance: float = 0.5
    reflector_distance: Range = (0, 10)  # beyond either end of the string
    least_reflection_delay: float = 0.4
    reflection_strength: Range = (0.1, 0.8)
    # Beside a fast layer, a weak head wave runs just ahead of the strong direct wave.
    direct_chance: float = 0.25
    direct_delay: Range = (0.2, 1.2)
    direct_wavelengths: Range = (15, 80)
    direct_strength: Range = (1, 6)
    compressional_period: Range = (0.9, 1.2)


HOLES = _Holes()
FIRST = _FirstArrival()
LATER = _LaterWaves()


@dataclass(frozen=True)
class _Geometry:
    depth: Tensor  # (gathers, traces), of the receivers
    is_vsp: Tensor  # (gathers, 1), like the next two
    source_depth: Tensor
    across: Tensor

    @classmethod
    def drawn(cls, draw: Draw, gathers: int, traces: int) -> "_Geometry":
        one = (gathers, 1)
        depth = channel_positions(draw, gathers, traces)
        is_vsp = draw.chance(HOLES.vsp_chance, *one)
        above = -draw.log_uniform(*HOLES.vsp_source_height, *one)
        beside = draw.uniform(*HOLES.source_depth, *one) * (traces + HOLES.extra_channels)
        vsp_offset = draw.log_uniform(*HOLES.vsp_offset, *one)
        separation = draw.log_uniform(*HOLES.separation, *one)
        source_depth = torch.where(is_vsp, above, beside)
        return cls(depth, is_vsp, source_depth, torch.where(is_vsp, vsp_offset, separation))

    @property
    def offset(self) -> Tensor:
        return torch.hypot(self.across, self.depth - self.source_depth)

    def through_layers(self, draw: Draw) -> Tensor:
        """The time at a slowness of one, with the kinks that a switch between two paths leaves."""
        size = draw.uniform(*FIRST.layering, len(self.depth), 1, 1)
        paths = size * draw.smooth(
            self.depth[:, None].expand(-1, 2, -1), *FIRST.layering_wavelengths
        )
        return self.offset * (1 + paths.amin(1) * self.across / self.offset)


def _later_times(
    draw: Draw, holes: _Geometry, slowness: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the shear, tube, reflected and direct waves; and that one's delay."""
    one = slowness.shape
    depth = holes.depth
    shear = holes.through_layers(draw) * slowness * draw.uniform(*LATER.shear_over_first, *one)
    shear = shear.maximum(LATER.least_shear_over_first * first)

    fracture = draw.uniform(-LATER.fracture_reach, depth.shape[1] + LATER.fracture_reach, *one)
    to_fracture = torch.hypot(holes.across, fracture - holes.source_depth)
    along_hole = draw.uniform(*LATER.tube_slowness_ratio, *one) * (depth - fracture).abs()
    tube = (slowness * (to_fracture + along_hole)).maximum(first + LATER.least_tube_delay)

    reflector = torch.where(
        draw.sign(*one) < 0,
        -draw.uniform(*LATER.reflector_distance, *one),
        depth[:, -1:] + draw.uniform(*LATER.reflector_distance, *one),
    )
    there_and_back = (holes.source_depth - reflector).abs() + (depth - reflector).abs()
    reflection = slowness * torch.hypot(holes.across, there_and_back)
    reflection = reflection.maximum(first + LATER.least_reflection_delay)

    delay = draw.smooth(depth, *LATER.direct_wavelengths) * draw.uniform(*LATER.direct_delay, *one)
    delay = delay.clamp(min=0)
    return torch.stack([shear, tube, reflection, first + delay], 1), delay


def _later_strengths(draw: Draw, depth: Tensor, direct_delay: Tensor) -> Tensor:
    one = (len(depth), 1)
    shear = draw.chance(LATER.shear_chance, *one) * draw.log_uniform(*LATER.shear_strength, *one)
    shear = shear * (LATER.shear_unevenness * draw.smooth(depth, *LATER.shear_wavelengths)).exp()
    tube = draw.chance(LATER.tube_chance, *one) * draw.log_uniform(*LATER.tube_strength, *one)
    reflection = draw.chance(LATER.reflection_chance, *one) * draw.uniform(
        *LATER.reflection_strength, *one
    )
    direct = draw.chance(LATER.direct_chance, *one) * draw.uniform(*LATER.direct_strength, *one)
    return torch.stack(torch.broadcast_tensors(shear, tube, reflection, direct * direct_delay), 1)


def _first_strength(draw: Draw, holes: _Geometry, first: Tensor) -> Tensor:
    one = holes.is_vsp.shape
    offset = holes.offset
    is_vertical = draw.chance(FIRST.vertical_component_chance, *one)
    vertical = (holes.depth - holes.source_depth) / offset + FIRST.vertical_leak
    radiated = (holes.across / offset) ** (
        ~holes.is_vsp * draw.uniform(*FIRST.radiation_power, *one)
    )
    nepers = draw.log_uniform(*FIRST.absorption, *one) * (first - first.amin(-1, keepdim=True))
    absorption = (-nepers.clamp(max=FIRST.most_absorption)).exp()
    return torch.where(is_vertical, vertical, radiated) * absorption / offset


def borehole_arrivals(draw: Draw, traces: int, duration: Tensor) -> Arrivals:
    """`duration` : (gathers, 1) is each record's length."""
    one = duration.shape
    holes = _Geometry.drawn(draw, len(duration), traces)
    path = holes.through_layers(draw)
    slowness = torch.minimum(
        draw.log_uniform(*FIRST.slowness, *one),
        draw.uniform(*FIRST.latest, *one) * duration / path.amax(-1, keepdim=True),
    )
    first = path * slowness
    later, direct_delay = _later_times(draw, holes, slowness, first)
    strengths = _later_strengths(draw, holes.depth, direct_delay)
    periods = [
        draw.uniform(*LATER.shear_period, *one),
        draw.uniform(*LATER.tube_period, *one),
        *draw.uniform(*LATER.compressional_period, 2, *one),
    ]
    strength = _first_strength(draw, holes, first)
    return Arrivals(
        holes.depth, holes.offset, first, strength, later, strengths, torch.stack(periods, 1)
    )
