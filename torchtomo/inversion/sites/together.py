"""Lines that lie close, fitted in one volume of layers.

A section takes every wave to stay in its plane. On the flank of a channel the first arrival comes
from the side, where the rock is nearer, and so the section draws the rock too shallow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.boreholes import Boreholes
from torchtomo.data.grid import Grid
from torchtomo.data.picks import joined
from torchtomo.errors import muted_warnings
from torchtomo.inversion.ensemble.assembly import assemble
from torchtomo.inversion.ensemble.draws import Draws, median
from torchtomo.inversion.methods.schedule import by_gauss_newton
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import set_up
from torchtomo.inversion.results.boreholes import with_holes
from torchtomo.inversion.results.boundaries import agreed_count
from torchtomo.inversion.results.tomogram import velocity_of
from torchtomo.inversion.sites.lines import FittedLine
from torchtomo.inversion.survey.boreholes import are_near
from torchtomo.numerics.interpolation import corners
from torchtomo.tomogram.depths import drawn_depths

# In depths of the rock, which is about the width of what a delay time sees. If the sensors, spread
# evenly over the site, would be farther apart, a volume blurs what the sections resolve.
WIDEST_SPACING = 2


@dataclass(frozen=True)
class Together:
    """The rock of such a fit."""

    grid: Grid
    depths: Tensor  # (draws, columns), m
    holes: Sequence[dict[str, Any]]  # the summary's entries of the boreholes in it

    def depths_at(self, places: Tensor) -> Tensor:
        """(draws, n), under `places` : (n, 2) on the map."""
        origin, spacing = (
            places.new_tensor(each[1:]) for each in (self.grid.origin, self.grid.spacing)
        )
        column, weight = corners((places.flip(-1) - origin) / spacing, self.grid.shape[1:])
        return (self.depths[:, column] * weight).sum(-1)


def _are_close(lines: Sequence[FittedLine]) -> bool:
    sensors = np.vstack([line.problem.site.pairs.sensors for line in lines])
    spacing = math.sqrt(np.ptp(sensors[:, :2], axis=0).prod() / len(sensors))
    depth = float(torch.cat([median(line.depths) for line in lines]).median())
    return spacing <= WIDEST_SPACING * depth


def fitted_together(
    lines: Sequence[FittedLine], holes: Boreholes | None, options: InvertOptions
) -> Together | None:
    """None unless the `lines` lie close, and show layers both alone and together."""
    if not (all(agreed_count(line.ensemble) for line in lines) and _are_close(lines)):
        return None
    picks = joined([line.problem.picks for line in lines])
    options = replace(options, dimensions=3, cell_size=None, callback=None)
    # The lines have already warned of whatever is wrong with them.
    with muted_warnings():
        problem = set_up(picks, options)
        ensemble = assemble(problem, by_gauss_newton(problem))
        if not agreed_count(ensemble):
            return None
        grid, rock = problem.grid, lines[0].ensemble.rock
        assert rock is not None
        if holes is not None:
            ensemble = with_holes(replace(ensemble, rock=rock), holes[are_near(holes, grid)], grid)
        velocity = Draws.of(ensemble, grid).of_each(velocity_of).view(-1, *grid.shape)
    depths = drawn_depths(grid, velocity, rock.velocity)
    return Together(grid, depths, ensemble.findings.get("boreholes", []))
