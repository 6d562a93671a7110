"""Parts of a model that get a row in a table, and the figures of each."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchtomo.drawing.units import round_step, show_positive
from torchtomo.numerics.random import scattered
from torchtomo.tomogram.contents import Contents
from torchtomo.tomogram.verdicts.parts import speed_unit

# A table by depth has at least this many rows, and at most about twice as many.
FEWEST_ROWS = 4
# A median over more would be no different.
MOST_COLUMNS = 100


def _edges(levels: Tensor, cell: float) -> list[float]:
    """Round numbers that span the `levels`, m."""
    lowest, highest = map(float, levels.aminmax())
    step = round_step(max((highest - lowest) / FEWEST_ROWS, cell))
    first = math.floor(lowest / step)
    return [step * k for k in range(first, max(math.ceil(highest / step), first + 1) + 1)]


def by_depth(result: Contents, is_seen: Tensor) -> tuple[str, dict[str, Tensor]]:
    """The cells that are seen, in slabs from the top down by their names; and those names' heading.

    With no ground surface, the slabs go by elevation. A map is all one.
    """
    grid = result.grid
    if grid.is_map:
        return "Ground", {"All that is constrained": is_seen}
    has_ground = grid.surface is not None
    level = grid.depth(is_seen.device).clamp(min=0) if has_ground else grid.nodes(is_seen.device)[0]
    slabs = {}
    for low, high in pairwise(_edges(level[is_seen], grid.spacing[0])):
        name = f"{low:zg} to {high:zg}"
        if (is_inside := is_seen & (level >= low) & (level <= high)).any():
            slabs[name] = is_inside
    return ("Depth (m)", slabs) if has_ground else ("Elevation (m)", dict(reversed(slabs.items())))


def velocity_cell(result: Contents, mean: float, share: float) -> dict[str, str]:
    """For a row of a table, from m/s and the deviation as a `share` of that."""
    factor, unit = speed_unit(result)
    return {f"Velocity ({unit})": show_positive(factor * mean, factor * mean * share)}


def representative_columns(is_wanted: Tensor) -> Tensor:
    """The numbers of enough columns to stand for all that are wanted."""
    columns = is_wanted.nonzero()[:, 0]
    return columns[scattered(len(columns), MOST_COLUMNS, columns.device)]


def relative_std(result: Contents, cells: Tensor) -> float:
    """Of the velocity of these `cells` as a whole, in a typical column of them.

    Each draw gives their median, which a boundary that has moved past a few of them leaves alone.
    A result with no draws gives a typical cell's deviation.
    """
    if result.draws is None:
        return float((result.velocity_std / result.velocity)[cells].median())
    cells = cells.flatten(1)
    columns = representative_columns(cells.any(0))
    drawn = result.draws.flatten(2)[..., columns].where(cells[:, columns], torch.nan)
    return float(drawn.nanmedian(1).values.log().std(0).median())


def velocity_in(result: Contents, cells: Tensor) -> dict[str, str]:
    """That of their mean slowness, with its range."""
    mean = 1 / (1 / result.velocity[cells]).mean()
    return velocity_cell(result, float(mean), relative_std(result, cells))
