"""Choose the grid for a survey whose layout is understood: its extent, its cells and its ground."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, warn
from torchtomo.inversion.options import InvertOptions, cell_sizes
from torchtomo.inversion.survey.site import Site
from torchtomo.numerics.memory import total_memory

Range = tuple[float, float]

# By the number of dimensions: a cell's width in sensor spacings, the fewest cells along the
# longest side, and the nodes that are used unless the user asks for more.
WIDTH_IN_SPACINGS = {2: 0.5, 3: 1.0}
FEWEST_CELLS = {2: 50, 3: 30}
USUAL_NODES = {2: 9_000, 3: 50_000}
# Under a surface survey velocity changes fastest with depth.
FEWEST_ROWS = 30
GROWTH = 1.05  # of the cells, until they are few enough
MOST_NODES = 50_000_000
BYTES_PER_NODE = 1500
# A cell size that is suggested leaves this much room, so that it still fits once it is rounded.
ROOM = 1.3
# Cells beyond the outermost sensors, so that rays can bend round them.
MARGIN = 2
HOLE_ERRORS = 3  # stated errors of room for holes to move


def _nodes(lengths: list[float], width: float, height: float) -> float:
    """About how many nodes cover `lengths`, whose last is the height, with their margins."""
    sizes = [width] * (len(lengths) - 1) + [height]
    return math.prod(
        length / size + 2 * MARGIN + 1 for length, size in zip(lengths, sizes, strict=True)
    )


def _usual_cells(site: Site, lengths: list[float], fineness: int) -> tuple[float, float]:
    """The cells' width and height, m: as fine as the sensors can resolve, to two digits."""
    ndim = len(lengths)
    width = min(WIDTH_IN_SPACINGS[ndim] * site.spacing, max(lengths) / FEWEST_CELLS[ndim])
    width /= fineness
    height = min(width / 2, lengths[-1] / FEWEST_ROWS) if site.is_diving else width
    while _nodes(lengths, width, height) > USUAL_NODES[ndim]:
        width *= GROWTH
        height *= GROWTH
    return float(f"{width:.2g}"), float(f"{height:.2g}")


def _require_room(lengths: list[float], width: float, height: float, device: torch.device) -> None:
    limit = min(MOST_NODES, total_memory(device) / BYTES_PER_NODE)
    nodes = _nodes(lengths, width, height)
    if nodes <= limit:
        return
    factor = 1.0
    while _nodes(lengths, factor * width, factor * height) > limit / ROOM:
        factor *= GROWTH
    raise InputError(
        f"cells of {width:g} m make {nodes:.3g} nodes, and at most {limit:.3g} fit in memory; "
        f"give `cell_size={factor * width:.2g}` or more"
    )


def _ranges(site: Site, extent: Sequence[float] | None, floor: float) -> list[Range]:
    """Along each of the model's coordinates, x first."""
    if extent is None:
        low = site.sensors.min(0)
        low[-1] = min(low[-1], floor)
        return list(zip(low.tolist(), site.sensors.max(0).tolist(), strict=True))
    ranges = list(zip(extent[::2], extent[1::2], strict=False))
    names = "XY" if site.layout.kind == "map" else "XZ" if site.layout.line else "XYZ"
    if len(extent) != 2 * len(names) or any(low >= high for low, high in ranges):
        wanted = ",".join(f"{name}0,{name}1" for name in names)
        raise InputError(
            f"`extent` for this {len(names)}-D survey is {wanted}, with each pair rising"
        )
    return ranges


def _with_margins(
    ranges: list[Range], width: float, height: float, more: float, *, has_ground: bool
) -> list[Range]:
    *sides, (bottom, top) = ranges
    beside = (MARGIN + math.ceil(more / width)) * width
    beyond = (MARGIN + math.ceil(more / height)) * height
    sides = [(low - beside, high + beside) for low, high in sides]
    return [*sides, (bottom - beyond, top if has_ground else top + beyond)]


def _hung_from(top: float, grid: Grid) -> Grid:
    """With a row of nodes at `top`, so that level ground lies on one."""
    height = grid.spacing[0]
    rows = math.ceil((top - grid.origin[0]) / height) + 1
    bottom = top - (rows - 1) * height
    return replace(grid, origin=(bottom, *grid.origin[1:]), shape=(rows, *grid.shape[1:]))


def _under_the_ground(grid: Grid, site: Site, device: torch.device) -> Grid:
    sensors = site.pairs.sensors
    excess = np.max(sensors[:, 2] - site.ground(sensors))
    if site.topography is not None and excess > grid.spacing[0]:
        warn(f"a sensor is {excess:.3g} m above the topography; check that both use the same datum")
    surface = site.ground(grid.column_points().numpy()).reshape(grid.shape[1:])
    return grid.with_surface(torch.from_numpy(surface).to(device))


def _given_grid(grid: Grid, site: Site, device: torch.device) -> Grid:
    if site.topography is None:
        return grid
    if grid.is_map:
        warn("`topography` is not used, since the `grid` is a map and has no ground")
        return grid
    if grid.surface is not None:
        warn("`topography` is not used, since the `grid` has a surface of its own")
        return grid
    return _under_the_ground(grid, site, device)


def choose_grid(
    site: Site,
    options: InvertOptions,
    device: torch.device,
    floor: float | None = None,
    fineness: int = 1,
) -> Grid:
    """A grid that spans the sensors, and reaches as deep as their rays can or to a `floor`, m.

    Unless the user has chosen the cells, they are `fineness` times smaller if there is room.
    """
    if options.grid is not None:
        return _given_grid(options.grid, site, device)
    ranges = _ranges(site, options.extent, site.floor if floor is None else floor)
    lengths = [high - low for low, high in ranges]
    width, height = cell_sizes(options) or _usual_cells(site, lengths, fineness)
    _require_room(lengths, width, height, device)
    if options.extent is None:
        more = HOLE_ERRORS * (options.hole_error or 0)
        ranges = _with_margins(ranges, width, height, more, has_ground=site.has_ground)
    x, *y, z = ranges
    spacing = [height] + [width] * (len(ranges) - 1)
    grid = Grid.spanning(x=x, y=y[0] if y else None, z=z, spacing=spacing)
    grid = replace(grid, line=site.layout.line, level=site.layout.level)
    if not site.has_ground:
        return grid
    grid = _under_the_ground(grid, site, device)
    assert grid.surface is not None
    return grid if options.extent else _hung_from(max(float(grid.surface.max()), z[1]), grid)
