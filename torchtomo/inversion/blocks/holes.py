"""The errors in the survey of the holes.

Shifting a whole hole strains the ground between the holes evenly, and that is just what a uniform
anisotropy does to the times. So where anisotropy is fitted such a shift is held at zero, and its
whole error goes into the deviations.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.solver.parts import Block
from torchtomo.numerics.arrays import TINY

# The shares of a sensor's sideways variance from its hole's shift, its lean and its bow. Along the
# hole there is only a shift, which is an error in the depths' datum.
SIDEWAYS_SHARES = (0.6, 0.3, 0.1)


def _modes(places: Tensor) -> Tensor:
    """(modes, sensors, ndim): moves of one hole's `places`, with unit variance along each axis.

    The shift along the hole comes first, and then the sideways ones.
    """
    centred = places - places.mean(0)
    along, *sideways = torch.linalg.svd(centred.T @ centred).Vh
    position = centred @ along
    position = position / position.abs().max().clamp(min=TINY)
    # Legendre's polynomials, with a mean square of one.
    shift = torch.ones_like(position)
    shapes = (shift, 3**0.5 * position, 5**0.5 * (3 * position**2 - 1) / 2)
    modes = [shift[:, None] * along]
    for shape, share in zip(shapes, SIDEWAYS_SHARES, strict=True):
        modes += [share**0.5 * shape[:, None] * direction for direction in sideways]
    return torch.stack(modes)


@dataclass(frozen=True, kw_only=True)
class Holes(Block):
    """The unknowns are of unit deviation. The map is each sensor's move on the map, m."""

    sensors: Tensor  # (sensors, 3), m: the shots, and then the stations
    hole: Tensor  # (sensors,): each one's hole from 0, or -1 if it is in none
    modes: Tensor  # (unknowns, sensors, 3), m
    is_held: Tensor  # (unknowns,)

    @classmethod
    def of(cls, sensors: Tensor, hole: Tensor, grid: Grid, error: float, medium: str) -> Self:
        """With the standard `error`, m, of a sensor's position along each of the grid's axes."""
        places = grid.coordinates(sensors)
        corner = grid.on_map(torch.zeros_like(places[:1]))
        axes = grid.on_map(torch.eye(grid.ndim, device=places.device).to(places)) - corner
        modes = []
        for number in range(int(hole.max()) + 1):
            own = _modes(places[hole == number]) @ axes
            modes.append(sensors.new_zeros(len(own), *sensors.shape))
            modes[-1][:, hole == number] = error * own
        is_held = torch.zeros(len(modes), len(own), dtype=torch.bool, device=hole.device)
        is_held[:, 0] = medium == "tti"
        is_held[:, 1 : grid.ndim] = medium != "isotropic"
        joined = torch.cat(modes).float()
        values = joined.new_zeros(len(joined))
        return cls(
            values=values, sensors=sensors, hole=hole, modes=joined, is_held=is_held.flatten()
        )

    def map(self, values: Tensor) -> Tensor:
        return (values @ self.modes.flatten(1)).view(len(values), -1, 3)

    def prior_std(self) -> Tensor:
        return (~self.is_held).to(self.values)

    def held_std(self) -> Tensor:
        return self.is_held.to(self.values)
