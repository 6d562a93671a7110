"""How the ground of each further survey differs from the first one's, in log slowness.

    change = a level in each region + carry × the change before + focus × a random field

The carry is an unknown too, so changes are as continuous in time as the data favour. The focus is
one everywhere at first. Drawing it in round the changes that were found makes them compact.
Only another wave has levels, which are the logarithm of the ratio of the two velocities.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.blocks.ground import LARGEST_CHANGE
from torchtomo.inversion.blocks.matern import Matern, PriorRange
from torchtomo.inversion.solver.parts import Block, Parts, Term, share_within
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred

# A change is expected to last until the next survey, but it may double or vanish.
USUAL_CARRY, CARRY_STD = 1.0, 0.7
# The focus is a power of the change's size, blurred over a few nodes. A little is left far from the
# change, so that another can still appear there.
FOCUS_WIDTH, FOCUS_POWER, LEAST_FOCUS = 2.5, 1.5, 0.05
# Below this Vp/Vs, Poisson's ratio is negative, which it is in no soil or rock.
LEAST_RATIO = math.sqrt(2)
# The logarithm of the ratio levels off towards that floor over this much. So a usual ratio of 1.7
# is hardly touched, and one of 1.5, as in the driest sand, can still be reached.
FLOOR_WIDTH = 0.07


@dataclass(frozen=True, kw_only=True)
class Changes(Block):
    """For each survey, the values are the carry, the levels and the field's coefficients.

    The map is (batch, surveys, nodes).
    """

    grid: Grid
    basis: Cosines
    regions: Tensor  # (regions, nodes): each one's share of each node
    log_ratio: float | None  # the prior's mean of the levels; None for the same wave
    level_std: float
    focus: Tensor  # (surveys, nodes), 0..1
    priors: tuple[Matern, ...]
    prior_range: PriorRange
    is_focused: bool = False

    def _parts(self, values: Tensor) -> list[Tensor]:
        """The carry, the levels and the field's coefficients, each (..., surveys, n)."""
        rows = values.unflatten(-1, (len(self.priors), -1))
        return list(rows.split([1, len(self.regions), self.basis.size], -1))

    def _varying(self, values: Tensor) -> Tensor:
        """All but the levels."""
        carry, _, coefficients = self._parts(values)
        fields = self.basis(coefficients.flatten(0, 1)).view(len(values), *self.focus.shape)
        changes = list((fields * self.focus).unbind(1))
        for survey in range(1, len(changes)):
            carried = (USUAL_CARRY + carry[:, survey]) * changes[survey - 1]
            changes[survey] = changes[survey] + carried
        return torch.stack(changes, 1)

    def map(self, values: Tensor) -> Tensor:
        if self.log_ratio is None:
            return self._varying(values)
        log_ratio = self.log_ratio + self._parts(values)[1] @ self.regions + self._varying(values)
        floor = math.log(LEAST_RATIO)
        return floor + functional.softplus(log_ratio - floor, beta=1 / FLOOR_WIDTH)

    def prior_std(self) -> Tensor:
        carry, levels, _ = self._parts(torch.ones_like(self.values))
        # The first repeat has no change before it.
        carry[0] = 0
        fields = torch.stack([prior.std(self.basis) for prior in self.priors])
        return torch.cat([CARRY_STD * carry, self.level_std * levels, fields], -1).flatten()

    def longest_step(self, change: Tensor) -> float:
        return share_within(self.map_change(change), LARGEST_CHANGE)

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        # A wider prior would only undo the focus.
        if self.is_focused:
            return self
        fields, resolved = (self._parts(each)[2] for each in (values, resolution))
        priors = tuple(
            self.prior_range.likeliest(prior, self.basis, field, resolution)
            for prior, field, resolution in zip(self.priors, fields, resolved, strict=True)
        )
        return replace(self, priors=priors)

    def focused(self, free: Tensor) -> Self:
        """Drawn in round the present changes, with its fields back at zero.

        `free` : (nodes,), 0..1, says where the ground may change at all.
        """
        changes = self._varying(self.values[None])[0]
        size = blurred(changes**2, self.grid.shape, [FOCUS_WIDTH] * self.grid.ndim).sqrt()
        greatest = size.amax(-1, keepdim=True).clamp(min=TINY)
        focus = (size / greatest).pow(FOCUS_POWER).clamp(min=LEAST_FOCUS) * free
        variations = greatest[:, 0].tolist()
        priors = tuple(
            replace(prior, variation=variation)
            for prior, variation in zip(self.priors, variations, strict=True)
        )
        carry, levels, coefficients = self._parts(self.values)
        values = torch.cat([carry, levels, 0 * coefficients], -1).flatten()
        return replace(self, values=values, focus=focus, priors=priors, is_focused=True)
