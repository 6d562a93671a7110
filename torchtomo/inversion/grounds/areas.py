"""Layers under an areal survey. Their nodes are the grid's columns, and they have no water."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtomo.inversion.blocks.profiles import Waves
from torchtomo.inversion.grounds.frames import WAVE_LIMITS, Frame
from torchtomo.numerics.smoothing import blurred
from torchtomo.strata.intercept_times import FlatLayers, under_a_line

# Along each side. The products of more would outweigh the rays in memory.
MOST_WAVES = 40


@dataclass(frozen=True)
class Area(Frame):
    """It gets no graded ground, whose boundaries rays on such coarse cells could not follow."""

    @cached_property
    def _places(self) -> Tensor:
        """(columns, 2) of y and x, m."""
        return self.grid.local(self.grid.column_points(self.spread.x.device))[:, 1:].float()

    @cached_property
    def x(self) -> Tensor:
        return self._places[:, 1]

    @cached_property
    def ground(self) -> Tensor:
        assert self.grid.surface is not None
        return (self.grid.surface.flatten() - self.grid.origin[0]).to(self.x)

    def averaged(self, values: Tensor, width: float) -> Tensor:
        widths = [width / cell for cell in self.grid.spacing[1:]]
        sums = blurred(torch.stack([values, torch.ones_like(values)]), self.grid.shape[1:], widths)
        return sums[0] / sums[1]

    def waves(self, spacings_a_wave: float) -> Waves:
        """Sensors over an area leave gaps between their rows, which rays from all sides fill."""
        lengths = self.grid.lengths[1:]
        # They may also crowd along a few lines, which tell no more about the rest.
        spacing = math.sqrt(math.prod(lengths) / len(self.site.sensors))
        finest = max(spacings_a_wave * spacing * 2 / 3, max(self.grid.spacing))
        counts = [round(np.clip(each / finest, WAVE_LIMITS[0], MOST_WAVES)) for each in lengths]
        return Waves.over(self._places, lengths, counts)

    @property
    def is_reversed(self) -> bool:
        return len(self.data.shots) > 1

    def flat_start(self, interfaces: int) -> FlatLayers:
        return under_a_line(self.data.survey.offset, self.data.time, interfaces)
