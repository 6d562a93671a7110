"""The two sites of the demo, as random models with their surveys. Units are metres and m/s.

Their cells are of odd sizes, so that no inversion can share their grid.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.random import Draw, Range

# The bodies are this much faster or slower than their surroundings, and this many times as wide as
# high. Their edges are about a fifth of their radius thick.
CONTRAST = (0.1, 0.3)
ELONGATION = (1, 2.2)
EDGE_SHARPNESS = 5


class SyntheticSite(NamedTuple):
    """A model, and rows of x and z for its shots and its receivers."""

    grid: Grid
    velocity: Tensor
    sources: Tensor
    receivers: Tensor


def _two_bodies(
    draw: Draw, grid: Grid, centre_x: Tensor, centre_z: Tensor, radius: Range
) -> Tensor:
    """Factors on velocity: one fast body and one slow one."""
    z, x = (axis.float()[..., None] for axis in grid.nodes(draw.device))
    contrast = draw.uniform(*CONTRAST, 2) * draw.sign(1) * centre_x.new_tensor([1, -1])
    height = draw.uniform(*radius, 2)
    width = height * draw.uniform(*ELONGATION, 2)
    distance = torch.hypot((x - centre_x) / width, (z - centre_z) / height)
    return (1 + contrast * torch.sigmoid(EDGE_SHARPNESS * (1 - distance))).prod(-1)


def _spaced(draw: Draw, first: float, last: float, count: int) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64, device=draw.device)


def crosshole_site(draw: Draw) -> SyntheticSite:
    """Two holes 20 m apart and 30 m deep, in gently dipping beds."""
    grid = Grid.spanning(x=(-1, 21), z=(-33, 0), spacing=0.23)
    z, x = (axis.float() for axis in grid.nodes(draw.device))
    dip = draw.uniform(low=-0.2, high=0.2)
    beds = draw.smooth((z + dip * x).flatten(), shortest=10, longest=50).view_as(z)
    bed_contrast = 0.03
    background = (2000 - 12 * z) * (1 + bed_contrast * beds)
    centre_x = draw.uniform(5, 15, 2)
    centre_z = -draw.uniform(7, 13, 2) - z.new_tensor([0, 13])
    velocity = background * _two_bodies(draw, grid, centre_x, centre_z, radius=(2.2, 4))

    shot_z = _spaced(draw, first=-2, last=-30.5, count=20)
    station_z = _spaced(draw, first=-2, last=-31, count=30)
    sources = torch.stack([torch.zeros_like(shot_z), shot_z], -1)
    receivers = torch.stack([torch.full_like(station_z, 20), station_z], -1)
    return SyntheticSite(grid, velocity, sources, receivers)


def refraction_site(draw: Draw) -> SyntheticSite:
    """A line of 94 m over soil and weathered bedrock."""
    grid = Grid.spanning(x=(-6, 100), z=(-32, 4), spacing=(0.21, 0.37))
    z, x = (axis.float() for axis in grid.nodes(draw.device))
    surface = draw.smooth(x[0], shortest=70, longest=200)
    depth = (surface - z).clamp(min=0)
    bedrock_relief = 1.3
    transition = 1.2
    bedrock = draw.uniform(7, 10) + bedrock_relief * draw.smooth(x[0], shortest=30, longest=90)
    soil = 450 + 70 * depth
    rock = 2000 + 35 * depth
    background = torch.lerp(soil, rock, torch.sigmoid((depth - bedrock) / transition))
    centre_x = draw.uniform(15, 40, 2) + z.new_tensor([0, 40])
    centre_z = -draw.uniform(3, 8, 2)
    velocity = background * _two_bodies(draw, grid, centre_x, centre_z, radius=(2.5, 4.5))

    def on_the_ground(along: Tensor) -> Tensor:
        return torch.stack(
            [along, interpolate(along, grid.axes(draw.device)[1], surface.double())], -1
        )

    sources = on_the_ground(_spaced(draw, first=-3, last=97, count=11))
    receivers = on_the_ground(_spaced(draw, first=0, last=94, count=48))
    return SyntheticSite(grid.with_surface(surface.double()), velocity, sources, receivers)
