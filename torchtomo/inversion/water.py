"""A layer of water whose velocity the user knows."""

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.display import array
from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.inversion.site import Site
from torchtomo.layout.ground import is_covered
from torchtomo.layout.topography import elevation_of, require_cover


def _bottom(site: Site, given: Tensor | None) -> np.ndarray:
    """Points on the water's bottom: the user's, or the deeper end's sensors that are not down a hole."""
    if given is not None:
        require_cover(array(given), site.pairs.sensors)
        return array(given.double())
    ends = [end[~is_covered(end)] for end in (site.pairs.shots, site.pairs.stations)]
    return max(ends, key=lambda end: np.mean(site.ground(end) - end[:, 2]))


def water_share(site: Site, grid: Grid, bottom: Tensor | None, device: torch.device) -> Tensor:
    """How much of each node's cell is water, 0..1, in the grid's shape."""
    if grid.surface is None:
        raise InputError(
            "--water-velocity needs a surface for the water, and this survey has none; "
            "give its level with --topography, or give --layout buried"
        )
    columns = grid.map_points()[: grid.size // grid.shape[0]].numpy()
    bed = elevation_of(_bottom(site, bottom), grid.line, columns).reshape(grid.shape[1:])
    height = grid.spacing[0]
    is_wet = array(grid.surface) - bed > height / 2
    if not is_wet.any():
        raise InputError(
            "--water-velocity finds no water, as no sensors lie below the surface; give the water's "
            "level with --topography, or its bottom with --water-bottom"
        )
    share = np.clip((array(grid.nodes()[0]) - bed) / height + 0.5, 0, 1) * is_wet
    return torch.from_numpy(share).float().to(device)
