"""A layer of water whose velocity the user knows."""

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.inversion.survey.site import Site, as_surface
from torchtomo.layout.ground import is_covered
from torchtomo.layout.topography import elevation_of
from torchtomo.numerics.arrays import ArrayLike, array


def bottom_points(site: Site, given: ArrayLike | None) -> np.ndarray:
    """Points on the bottom: the user's, or those of the deeper end that are not down a hole."""
    if given is not None:
        return as_surface(given, "water_bottom", site.pairs)
    ends = [end[~is_covered(end)] for end in (site.pairs.shots, site.pairs.stations)]
    return max(ends, key=lambda end: np.mean(site.ground(end) - end[:, 2]))


def water_share(site: Site, grid: Grid, bottom: ArrayLike | None, device: torch.device) -> Tensor:
    """How much of each node's cell is water, 0..1, in the grid's shape."""
    if grid.surface is None:
        raise InputError(
            "`water_velocity` needs a surface for the water, and this survey has none; "
            'give its level with `topography`, or give `layout="buried"`'
        )
    columns = grid.column_points().numpy()
    bed = elevation_of(bottom_points(site, bottom), grid.line, columns).reshape(grid.shape[1:])
    height = grid.spacing[0]
    is_wet = array(grid.surface) - bed > height / 2
    if not is_wet.any():
        raise InputError(
            "`water_velocity` finds no water, as no sensors lie below the surface; give the "
            "water's level with `topography`, or its bottom with `water_bottom`"
        )
    cell_top = array(grid.nodes()[0]) + height / 2
    share = np.clip((cell_top - bed) / height, 0, 1) * is_wet
    return torch.from_numpy(share).float().to(device)
