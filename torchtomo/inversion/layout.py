"""Choose the grid from the survey: its plane or volume, the ground, the extent and the cell size."""

import math
import os
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.core.grid import Grid, Line, model_coordinates
from torchtomo.core.ground import elevation, stacked, surface_sensors, topography_at
from torchtomo.core.survey import Survey, distinct, median_spacing
from torchtomo.errors import InputError, warn
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.start import Profile, refraction_profile

# A survey is 2-D if no sensor is farther from one vertical plane than this share of the survey's length.
PLANE_TOLERANCE = 0.05
USUAL_NODES = {2: 9_000, 3: 50_000}
MAX_NODES = 50_000_000
BYTES_PER_NODE = 1500


@dataclass(frozen=True)
class Layout:
    grid: Grid
    profile: Profile | None  # for a survey on the surface, whose rays dive and return


def survey_line(sensors: Tensor, dimensions: int | None) -> Line | None:
    """The vertical plane of a 2-D survey, or None for 3-D."""
    places = distinct(sensors[:, :2])[0]
    if dimensions == 3:
        return None
    if (places[:, 1] == places[0, 1]).all():
        return Line(y=float(places[0, 1]))
    centre = places.mean(0)
    direction = torch.linalg.svd(places - centre, full_matrices=False).Vh[0]
    east, north = (direction * direction[0 if abs(direction[0]) > 1e-6 else 1].sign()).tolist()
    along, across = Line(float(centre[0]), float(centre[1]), east, north).project(places)
    if dimensions is None and across.abs().max() > PLANE_TOLERANCE * (along.max() - along.min()):
        return None
    first = centre + along.min() * centre.new_tensor([east, north])
    return Line(float(first[0]), float(first[1]), east, north)


def _spacing(points: Tensor) -> float:
    return float(median_spacing(points)) if len(points) > 1 else math.inf


class _Site:
    """The sensors in model coordinates (x, [y,] z), and the ground above them."""

    def __init__(self, survey: Survey, line: Line | None, topography: Tensor | None) -> None:
        self.line, self.topography = line, topography
        sources, receivers = (distinct(model_coordinates(p, line))[0] for p in (survey.sources, survey.receivers))
        self.sensors = distinct(torch.cat([sources, receivers]))[0]
        self.size = float((self.sensors.amax(0) - self.sensors.amin(0)).norm())
        self.spacing = min(_spacing(sources), _spacing(receivers), self.size / 8)
        self.surface = surface_sensors(sources, receivers)
        if len(self.surface):
            # The ground cannot lie below the top of a hole.
            tops = self.sensors[~stacked(self.sensors)[0]]
            tops = tops[tops[:, -1] > elevation(self.surface, tops[:, :-1]) + 1e-6 * self.size]
            self.surface = torch.cat([self.surface, tops])

    @property
    def has_ground(self) -> bool:
        return self.topography is not None or len(self.surface) > 0

    def ground(self, points: Tensor) -> Tensor:
        """Its elevation at map `points` : (n, 3)."""
        if self.topography is None:
            return elevation(self.surface, model_coordinates(points, self.line)[:, :-1])
        topography = self.topography.to(points)
        if topography.shape[1] == 3 and self.line is not None:
            along, across = self.line.project(topography)
            if across.abs().max() <= PLANE_TOLERANCE * (along.max() - along.min()):
                return elevation(torch.stack([along, topography[:, 2]], -1), self.line.project(points)[0][:, None])
        return elevation(topography, points[:, : topography.shape[1] - 1])


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9


def _cell_sizes(site: _Site, lengths: list[float], diving: bool, options: InvertOptions) -> tuple[float, float]:
    """Horizontal and vertical, m. `lengths` are the grid's, with z last."""

    def nodes(width: float, height: float) -> float:
        return math.prod(length / width + 5 for length in lengths[:-1]) * (lengths[-1] / height + 5)

    if options.cell_size is None:
        width = min(site.spacing / 2, max(lengths) / 50) if len(lengths) == 2 else min(site.spacing, max(lengths) / 30)
        # Velocity changes fastest with depth just below the surface.
        height = min(width / 2, lengths[-1] / 30) if diving else width
        while nodes(width, height) > USUAL_NODES[len(lengths)]:
            width, height = 1.05 * width, 1.05 * height
        return float(f"{width:.2g}"), float(f"{height:.2g}")
    width, height = options.cell_size if isinstance(options.cell_size, tuple) else (options.cell_size,) * 2
    limit, factor = min(MAX_NODES, _memory(site.sensors.device) / BYTES_PER_NODE), 1.0
    while nodes(factor * width, factor * height) > limit / 1.3:
        factor *= 1.05
    if nodes(width, height) > limit:
        raise InputError(
            f"cells of {width:g} m make {nodes(width, height):.3g} nodes, and at most {limit:.3g} fit in memory; "
            f"give --cell-size {factor * width:.2g} or more"
        )
    return width, height


def _ranges(site: _Site, depth: float, options: InvertOptions) -> list[tuple[float, float]]:
    """Along x, [y,] and z."""
    low, high = site.sensors.amin(0).tolist(), site.sensors.amax(0).tolist()
    if options.extent is None:
        low[-1] -= depth
        return list(zip(low, high, strict=True))
    ranges = list(zip(options.extent[::2], options.extent[1::2], strict=False))
    if len(options.extent) != 2 * len(low) or any(a >= b for a, b in ranges):
        wanted = "X0,X1,Z0,Z1" if len(low) == 2 else "X0,X1,Y0,Y1,Z0,Z1"
        raise InputError(f"--extent for this {len(low)}-D survey is {wanted}, with each pair rising")
    return ranges


def choose_layout(sensors: Survey, picked: Survey, time: Tensor, options: InvertOptions) -> Layout:
    """A grid that spans `sensors`, as deep as the rays of the `picked` pairs with these times can reach."""
    device = time.device
    line = options.grid.line if options.grid else survey_line(sensors.sensors, options.dimensions)
    site = _Site(sensors, line, options.topography)
    if options.topography is not None:
        topography_at(options.topography, sensors.sensors)
    profile, depth = None, 0.0
    if site.has_ground:
        burial = torch.maximum(*(site.ground(end) - end[:, 2] for end in (picked.sources, picked.receivers)))
        shallow = burial < (0.2 * picked.offset).clamp(min=site.spacing / 2)
        if shallow.sum() >= max(5, 0.2 * len(shallow)):
            profile = refraction_profile(picked.offset[shallow], time[shallow])
            longest = float(picked.offset[shallow].max())
            depth = min(max(1.6 * float(profile.depth[-1]), longest / 6), longest / 2)
    if options.grid is not None:
        return Layout(options.grid, profile)

    if site.has_ground:
        depth -= float(site.ground(sensors.sensors).min() - site.sensors[:, -1].min()) if depth else 0
    ranges = _ranges(site, max(depth, 0.0), options)
    width, height = _cell_sizes(site, [high - low for low, high in ranges], profile is not None, options)
    if options.extent is None:
        # A margin lets rays bend around the outermost sensors.
        ranges = [(low - 2 * width, high + 2 * width) for low, high in ranges[:-1]] + [ranges[-1]]
        ranges[-1] = (ranges[-1][0] - 2 * height, ranges[-1][1] + (0 if site.has_ground else 2 * height))
    spacing = (height,) + (width,) * (len(ranges) - 1)
    grid = Grid.spanning(x=ranges[0], z=ranges[-1], y=ranges[1] if len(ranges) == 3 else None, spacing=spacing)
    grid = replace(grid, line=line)
    if not site.has_ground:
        return Layout(grid, profile)

    surface = site.ground(grid.map_points(device)[: grid.size // grid.shape[0]]).view(grid.shape[1:])
    if (
        options.topography is not None
        and (excess := sensors.sensors[:, 2] - site.ground(sensors.sensors)).max() > height
    ):
        warn(f"a sensor is {float(excess.max()):.3g} m above the topography; check that both use the same datum")
    if options.extent is None:
        # Hang the rows from the highest ground, so that a level surface lies on one.
        top = max(float(surface.max()), ranges[-1][1])
        rows = math.ceil((top - ranges[-1][0]) / height) + 1
        grid = replace(grid, origin=(top - (rows - 1) * height, *grid.origin[1:]), shape=(rows, *grid.shape[1:]))
    return Layout(grid.with_surface(surface), profile)
