"""Where layers can be tried, and what all of a survey's layered models have in common."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.blocks.profiles import Waves
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.survey.observations import FEWEST_PICKS, Observations
from torchtomo.inversion.survey.site import Site
from torchtomo.inversion.survey.water import bottom_points
from torchtomo.layout.topography import elevation_of
from torchtomo.numerics.arrays import array
from torchtomo.numerics.interpolation import interpolate
from torchtomo.strata.intercept_times import FlatLayers, down_a_hole, under_a_line
from torchtomo.strata.model import MOST_NODES, line_nodes
from torchtomo.strata.tracing import Spread

# As shares of a hole's depth: the farthest that its source may be, and the deepest.
NEARBY, AT_THE_TOP = 0.5, 0.1
# Between a hole and its source, for each node between two geophones of a line.
NODES_TO_THE_HOLE = 8
# A submerged spread is under water if this share of its picks, the nearest, have such speeds, m/s.
NEAREST_SHARE = 0.05
WATER_SPEEDS = (1380.0, 1580.0)
AHEAD_OF_THE_WATER = 0.98  # of the water wave's time
REVERSED_SHARE = 0.25
WAVE_LIMITS = (8, 160)
# Rays bend only at nodes. With this many, that makes them late by far less than a pick's error.
FINE_NODES_A_SPACING = 2


def is_single_hole(site: Site) -> bool:
    """Whether all rays run steeply, between the ground and one hole."""
    if site.is_diving or not site.has_ground:
        return False
    depths = [site.ground(end) - end[:, 2] for end in (site.pairs.shots, site.pairs.stations)]
    shallower, deeper = sorted(float(depth.max()) for depth in depths)
    width = float(np.ptp(site.sensors[:, 0]))
    return shallower <= AT_THE_TOP * deeper and width <= NEARBY * deeper


def why_no_layers(site: Site, grid: Grid) -> str:
    """Why layers cannot be fitted to this survey; empty if they can."""
    if grid.line is None and not (site.is_diving and grid.ndim == 3):
        return "the survey is neither along one line nor an array on the ground"
    if grid.surface is None:
        return "the model has no ground surface for them to lie under"
    if not (site.is_diving or is_single_hole(site)):
        return "the survey is neither a refraction line nor a single hole with its source nearby"
    return ""


def water_velocity(site: Site, data: Observations, options: InvertOptions) -> float | None:
    """The user's, or that of the nearest picks if a spread lies under water; m/s."""
    if options.water_velocity is not None or not site.is_diving:
        return options.water_velocity
    bottom = bottom_points(site, None)
    is_submerged = np.median(site.ground(bottom) - bottom[:, 2]) > site.spacing / 2
    offset = data.survey.offset
    speed = float((offset / data.time)[offset <= offset.quantile(NEAREST_SHARE)].median())
    return speed if is_submerged and WATER_SPEEDS[0] < speed < WATER_SPEEDS[1] else None


@dataclass(frozen=True)
class Frame:
    """A survey over layers, with nodes along its line. Positions count from the grid's first."""

    site: Site
    grid: Grid
    data: Observations
    spread: Spread
    water_velocity: float | None  # if the first layer is water
    options: InvertOptions
    nodes_a_spacing: float = 1
    most_nodes: int = MOST_NODES

    @cached_property
    def in_detail(self) -> "Frame":
        """With nodes between the sensors. Coarse ones only serve to approach the ground."""
        return replace(self, nodes_a_spacing=FINE_NODES_A_SPACING)

    @cached_property
    def is_hole(self) -> bool:
        """Its layers are flat."""
        return is_single_hole(self.site)

    @property
    def has_water(self) -> bool:
        return self.water_velocity is not None

    def can_hide_a_layer(self, layers: int) -> bool:
        """Whether head waves pass under solid cover, in ground of this many layers."""
        return not self.is_hole and layers > 1 + self.has_water

    @cached_property
    def x(self) -> Tensor:
        """Of the nodes, m."""
        spacing = self.site.spacing
        if self.is_hole:
            spacing = max(float(np.ptp(self.site.sensors[:, 0])), spacing) / NODES_TO_THE_HOLE
        return line_nodes(self.spread.x, spacing / self.nodes_a_spacing, spacing, self.most_nodes)

    @cached_property
    def _on_the_map(self) -> np.ndarray:
        along = self.x.double() + self.grid.origin[1]
        return array(self.grid.on_map(torch.stack([along, 0 * along], -1)))

    def _as_heights(self, elevation: np.ndarray) -> Tensor:
        return torch.from_numpy(elevation - self.grid.origin[0]).to(self.x)

    @cached_property
    def ground(self) -> Tensor:
        """(nodes,), m."""
        if self.site.has_ground:
            return self._as_heights(self.site.ground(self._on_the_map))
        assert self.grid.surface is not None
        columns = self.grid.axes(self.x.device)[1] - self.grid.origin[1]
        surface = self.grid.surface.to(columns) - self.grid.origin[0]
        return interpolate(self.x.double(), columns, surface).float()

    @cached_property
    def water_depth(self) -> Tensor:
        """(nodes,), m."""
        if not self.has_water:
            return torch.zeros_like(self.x)
        points = bottom_points(self.site, self.options.water_bottom)
        bed = self._as_heights(elevation_of(points, self.grid.line, self._on_the_map))
        return (self.ground - bed).clamp(min=0)

    def averaged(self, values: Tensor, width: float) -> Tensor:
        """`values` : (nodes,), under a Gaussian of this `width`, m."""
        weight = (-(((self.x[:, None] - self.x) / width) ** 2) / 2).exp()
        return weight @ values / weight.sum(-1)

    def waves(self, spacings_a_wave: float) -> Waves:
        """With one cosine for each given number of sensor spacings."""
        start, end = self.spread.x.aminmax()
        length = max(float(end - start), self.site.spacing)
        count = round(np.clip(length / (spacings_a_wave * self.site.spacing), *WAVE_LIMITS))
        return Waves.along((self.x - start) / length, 1 if self.is_hole else count)

    @property
    def is_reversed(self) -> bool:
        """Whether waves cross enough of the line both ways to tell a dip from a velocity."""
        source = self.spread.x[self.spread.source, None]
        receiver = self.spread.x[self.spread.receiver, None]
        forward = ((source < self.x) & (self.x < receiver)).any(0)
        backward = ((receiver < self.x) & (self.x < source)).any(0)
        return bool((forward & backward).sum() > REVERSED_SHARE * (forward | backward).sum())

    def flat_start(self, interfaces: int) -> FlatLayers:
        """Counted below the ground, or below the bottom of any water."""
        spread = self.spread
        distance = self.data.survey.offset.float()
        time = self.data.time
        depth = interpolate(spread.x, self.x, self.ground) - spread.z
        ends = torch.stack([spread.source, spread.receiver])
        if self.water_velocity is not None:
            water_depth = interpolate(spread.x, self.x, self.water_depth)
            in_water = (water_depth - depth).clamp(min=0)[ends].sum(0)
            depth = depth - water_depth
            is_refracted = time * self.water_velocity < AHEAD_OF_THE_WATER * distance
            far_slowness = float((time / distance)[distance >= distance.median()].median())
            upright = max(self.water_velocity**-2 - far_slowness**2, 0) ** 0.5
            time = time - in_water * (1 / self.water_velocity if self.is_hole else upright)
            kept = (time > 0) & (depth[ends].amax(0) > 0 if self.is_hole else is_refracted)
            if kept.sum() >= FEWEST_PICKS:
                distance = (distance - in_water * self.is_hole)[kept]
                time = time[kept]
                ends = ends[:, kept]
            else:
                time = self.data.time
        if self.is_hole:
            return down_a_hole(depth[ends].amax(0), distance, time, interfaces)
        return under_a_line(distance, time, interfaces)
