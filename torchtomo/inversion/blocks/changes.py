"""How the ground of each further survey differs from the first one's, in log slowness.

    change = uniform part + carry × the change before + focus × a random field

The carry is an unknown too, so changes are as continuous in time as the data favour. The focus is
one everywhere at first. Drawing it in round the changes that were found makes them compact.
"""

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
# The focus and the smoothness were chosen from these same picks, and are not that certain. So the
# deviations allow for a rougher change, with a wider focus.
POSTERIOR_SMOOTHNESS, POSTERIOR_POWER = 1.0, 0.6


@dataclass(frozen=True, kw_only=True)
class Changes(Block):
    """For each survey, the values are the uniform part, the carry and the field's coefficients.

    The map is (batch, surveys, nodes).
    """

    grid: Grid
    basis: Cosines
    uniform: float  # the prior's mean of the uniform part
    uniform_std: float
    focus: Tensor  # (surveys, nodes), 0..1
    priors: tuple[Matern, ...]
    prior_range: PriorRange
    is_focused: bool = False
    focus_power: float = 1.0

    def _by_survey(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (len(self.priors), -1))

    def map(self, values: Tensor) -> Tensor:
        rows = self._by_survey(values)
        fields = self.basis(rows[..., 2:].flatten(0, 1)).view(len(values), *self.focus.shape)
        changes = list((fields * self.focus**self.focus_power).unbind(1))
        for survey in range(1, len(changes)):
            carry = USUAL_CARRY + rows[:, survey, 1:2]
            changes[survey] = changes[survey] + carry * changes[survey - 1]
        return torch.stack(changes, 1) + self.uniform + rows[..., :1]

    def prior_std(self) -> Tensor:
        fields = torch.stack([prior.std(self.basis) for prior in self.priors])
        stds = functional.pad(fields, (2, 0), value=self.uniform_std)
        stds[0, 1] = 0
        stds[1:, 1] = CARRY_STD
        return stds.flatten()

    def longest_step(self, change: Tensor) -> float:
        return share_within(self.map_change(change), LARGEST_CHANGE)

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        # A wider prior would only undo the focus.
        if self.is_focused:
            return self
        fields, resolved = (self._by_survey(each)[:, 2:] for each in (values, resolution))
        priors = tuple(
            self.prior_range.likeliest(prior, self.basis, field, resolution)
            for prior, field, resolution in zip(self.priors, fields, resolved, strict=True)
        )
        return replace(self, priors=priors)

    def for_posterior(self) -> Self:
        priors = tuple(replace(prior, smoothness=POSTERIOR_SMOOTHNESS) for prior in self.priors)
        return replace(self, focus_power=POSTERIOR_POWER, priors=priors)

    def focused(self, free: Tensor) -> Self:
        """Drawn in round the present changes, with its fields back at zero.

        `free` : (nodes,), 0..1, says where the ground may change at all.
        """
        rows = self._by_survey(self.values)
        changes = self.map(self.values[None])[0] - self.uniform - rows[:, :1]
        size = blurred(changes**2, self.grid.shape, [FOCUS_WIDTH] * self.grid.ndim).sqrt()
        greatest = size.amax(-1, keepdim=True).clamp(min=TINY)
        focus = (size / greatest).pow(FOCUS_POWER).clamp(min=LEAST_FOCUS) * free
        variations = greatest[:, 0].tolist()
        priors = tuple(
            replace(prior, variation=variation)
            for prior, variation in zip(self.priors, variations, strict=True)
        )
        values = functional.pad(rows[:, :2], (0, self.basis.size)).flatten()
        return replace(self, values=values, focus=focus, priors=priors, is_focused=True)
