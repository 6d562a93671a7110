"""How far down the waves see into ground with interfaces, and what may lie below that."""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.smooth import DIVING_VARIATION, usual_prior
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.uncertainty.smooth import total_coverage
from torchtomo.numerics.random import Draw
from torchtomo.strata.on_grid import local_axes

# A head wave samples a band below its refractor. A ray that strayed through the whole band would be
# late by this share of a pick's deviation.
BAND_DELAY = 0.25


def _band(fit: Fit, frame: Frame, is_crossed: Tensor) -> float:
    """How far below the deepest rays the waves still sample the ground, m."""
    height = frame.grid.spacing[0]
    if frame.is_hole:
        return height
    times = fit.terms[TIMES]
    length = times.data.survey.offset.median()
    slowness = times.slowness.where(is_crossed, torch.nan).nan_to_num(torch.inf).amin(0).median()
    delay = BAND_DELAY * times.typical_std
    return max(float(delay * length / (2 * slowness)) ** 0.5, height)


def reach(fit: Fit, frame: Frame) -> Tensor:
    """A map: one down to the deepest rays, and fading to nothing in the band below them."""
    grid = frame.grid
    is_crossed = total_coverage(fit).view(grid.shape) > 0
    z = local_axes(grid, frame.x)[0].view(-1, *[1] * (grid.ndim - 1))
    deepest = torch.where(is_crossed, z, torch.inf).amin(0)
    # Rays need not cross every column of a sparse survey.
    width = 2 * round(frame.site.spacing / grid.spacing[1]) + 1
    greatest_near = functional.max_pool1d if grid.ndim == 2 else functional.max_pool2d
    deepest = -greatest_near(-deepest[None], width, 1, width // 2)[0]
    return (1 - (deepest - z) / _band(fit, frame, is_crossed)).clamp(0, 1)


def layered_constraint(seen: Tensor, std: Tensor) -> Tensor:
    """(nodes,): the share of the usual variation that the data remove, where they are `seen`.

    `std` : (nodes,) is of log slowness. The doubt about an interface's depth is drawn as a band and
    must not fade the cells, so each column counts by its median.
    """
    typical = std.view_as(seen).where(seen > 0, torch.nan).nanmedian(0).values.nan_to_num()
    return (seen * (1 - typical / DIVING_VARIATION).clamp(min=0)).flatten()


def unseen_ground(seen: Tensor, frame: Frame, draw: Draw, count: int) -> Tensor:
    """(count, nodes) of log slowness: the part of the prior that no datum touches.

    Where no wave goes, nothing says that the layers go on. There the ground varies about them as
    freely as smooth ground does.
    """
    basis = Cosines(frame.grid, seen.device, follows_ground=frame.site.is_diving)
    prior = usual_prior(frame.site, frame.grid, DIVING_VARIATION)
    return basis(prior.std(basis) * draw.normal(count, basis.size)) * (1 - seen.flatten()) ** 2
