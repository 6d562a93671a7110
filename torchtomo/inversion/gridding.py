"""Choose the grid for a survey whose layout is understood: its extent, its cell size and its ground."""

import math
import os
from dataclasses import replace

import numpy as np
import torch

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, warn
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.site import Site

USUAL_NODES = {2: 9_000, 3: 50_000}
MAX_NODES = 50_000_000
BYTES_PER_NODE = 1500
# Cells beyond the outermost sensors, so that rays can bend round them.
MARGIN = 2

Range = tuple[float, float]


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9
    )


def _nodes(lengths: list[float], width: float, height: float) -> float:
    """About how many nodes cover `lengths`, whose last is the height, with their margins."""
    sizes = [width] * (len(lengths) - 1) + [height]
    return math.prod(
        length / size + 2 * MARGIN + 1 for length, size in zip(lengths, sizes, strict=True)
    )


def _usual_cells(site: Site, lengths: list[float]) -> tuple[float, float]:
    """The cells' width and height, m: as fine as the sensors can resolve, within the usual count."""
    if len(lengths) == 2:
        width = min(site.spacing / 2, max(lengths) / 50)
    else:
        width = min(site.spacing, max(lengths) / 30)
    # Velocity changes fastest with depth just below the surface.
    height = min(width / 2, lengths[-1] / 30) if site.is_diving else width
    while _nodes(lengths, width, height) > USUAL_NODES[len(lengths)]:
        width *= 1.05
        height *= 1.05
    return float(f"{width:.2g}"), float(f"{height:.2g}")


def _given_cells(lengths: list[float], cell_size: float | Range, device: torch.device) -> Range:
    width, height = cell_size if isinstance(cell_size, tuple) else (cell_size, cell_size)
    limit = min(MAX_NODES, _memory(device) / BYTES_PER_NODE)
    nodes = _nodes(lengths, width, height)
    if nodes <= limit:
        return width, height
    # The size that is suggested must still fit after it has been rounded.
    factor = 1.0
    while _nodes(lengths, factor * width, factor * height) > limit / 1.3:
        factor *= 1.05
    raise InputError(
        f"cells of {width:g} m make {nodes:.3g} nodes, and at most {limit:.3g} fit in memory; "
        f"give --cell-size {factor * width:.2g} or more"
    )


def _ranges(site: Site, extent: tuple[float, ...] | None) -> list[Range]:
    """Along each of the model's coordinates, x first."""
    if extent is None:
        low, high = site.sensors.min(0), site.sensors.max(0)
        low[-1] = min(low[-1], site.floor)
        return list(zip(low.tolist(), high.tolist(), strict=True))
    ranges = list(zip(extent[::2], extent[1::2], strict=False))
    names = "XY" if site.layout.kind == "map" else "XZ" if site.layout.line else "XYZ"
    if len(extent) != 2 * len(names) or any(low >= high for low, high in ranges):
        wanted = ",".join(f"{name}0,{name}1" for name in names)
        raise InputError(
            f"--extent for this {len(names)}-D survey is {wanted}, with each pair rising"
        )
    return ranges


def _with_margins(
    ranges: list[Range], width: float, height: float, *, has_ground: bool
) -> list[Range]:
    *sides, (bottom, top) = ranges
    sides = [(low - MARGIN * width, high + MARGIN * width) for low, high in sides]
    return [*sides, (bottom - MARGIN * height, top if has_ground else top + MARGIN * height)]


def _hung_from(top: float, grid: Grid) -> Grid:
    """With a row of nodes at `top`, so that level ground lies on one."""
    height = grid.spacing[0]
    rows = math.ceil((top - grid.origin[0]) / height) + 1
    return replace(
        grid, origin=(top - (rows - 1) * height, *grid.origin[1:]), shape=(rows, *grid.shape[1:])
    )


def choose_grid(site: Site, options: InvertOptions, device: torch.device) -> Grid:
    """A grid that spans the sensors, and reaches as deep as their rays can."""
    if options.grid is not None:
        return options.grid
    ranges = _ranges(site, options.extent)
    lengths = [high - low for low, high in ranges]
    if options.cell_size is None:
        width, height = _usual_cells(site, lengths)
    else:
        width, height = _given_cells(lengths, options.cell_size, device)
    if options.extent is None:
        ranges = _with_margins(ranges, width, height, has_ground=site.has_ground)
    spacing = (height,) + (width,) * (len(ranges) - 1)
    grid = Grid.spanning(
        x=ranges[0], z=ranges[-1], y=ranges[1] if len(ranges) == 3 else None, spacing=spacing
    )
    grid = replace(grid, line=site.layout.line, level=site.layout.level)
    if not site.has_ground:
        return grid

    columns = grid.map_points()[: grid.size // grid.shape[0]].numpy()
    surface = site.ground(columns).reshape(grid.shape[1:])
    excess = np.max(site.pairs.sensors[:, 2] - site.ground(site.pairs.sensors))
    if options.topography is not None and excess > height:
        warn(f"a sensor is {excess:.3g} m above the topography; check that both use the same datum")
    if options.extent is None:
        grid = _hung_from(max(float(surface.max()), ranges[-1][1]), grid)
    return grid.with_surface(torch.from_numpy(surface).to(device))
