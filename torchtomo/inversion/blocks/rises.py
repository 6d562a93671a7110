"""Changes between surveys in which the interfaces move too, as a water table does."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchtomo.inversion.blocks.changes import Changes
from torchtomo.inversion.blocks.graded import Graded, Texture
from torchtomo.inversion.blocks.profiles import USUAL_LENGTH
from torchtomo.inversion.solver.parts import Parts, Term

# As shares of an interface's depth: the deviation of its mean rise, and how much that usually
# varies along the line.
RISE_STD, RISE_VARIATION = 0.2, 0.1
# The rest of the change starts as this share of its usual size, or it would take the rise up.
FIRST_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class ChangesWithRises(Changes):
    """After those of `Changes`, its values say how far each interface has risen in each repeat.

    The map of the rises is their tangent at the present values.
    """

    ground: Graded
    rises: Texture  # as shares of the depth

    @classmethod
    def of(cls, changes: Changes, ground: Graded) -> Self:
        """Neither has changed yet. The bed of any water may move too."""
        waves = ground.parts.slowness.waves
        each = ground.values.new_ones(len(changes.priors) * (ground.strata.layers - 1))
        rises = Texture(
            values=each.new_zeros(len(each) * (1 + len(waves.shapes))),
            waves=waves,
            usual_variation=RISE_VARIATION,
            level_std=RISE_STD * each[:, None],
            variation=RISE_VARIATION * each * ground.parts.interfaces.variation.any(),
            correlation_length=USUAL_LENGTH * each,
            smoothness=Texture.orders[0] * each,
        )
        own = {field.name: getattr(changes, field.name) for field in fields(Changes)}
        own["values"] = torch.cat([changes.values, rises.values])
        usual = replace(changes.priors[0], variation=FIRST_SHARE * changes.priors[0].variation)
        own["priors"] = (usual,) * len(changes.priors)
        own["prior_range"] = replace(changes.prior_range, usual=usual)
        return cls(**own, ground=ground, rises=rises)

    def _of_rises(self, values: Tensor) -> Tensor:
        return values[..., -len(self.rises.values) :]

    def _parts(self, values: Tensor) -> list[Tensor]:
        return super()._parts(values[..., : -len(self.rises.values)])

    def rise(self, values: Tensor) -> Tensor:
        """(batch, surveys, interfaces, nodes), m, on the layers' own nodes. It is linear."""
        shares = self.rises.map(self._of_rises(values)).unflatten(1, (len(self.priors), -1))
        return shares * self.ground.strata.thickness.cumsum(0)

    def _shares(self, values: Tensor) -> Tensor:
        """(batch, surveys, interfaces, columns)."""
        shares = self.ground.at_columns(self.rises.map(self._of_rises(values)))
        return shares.unflatten(1, (len(self.priors), -1))

    @cached_property
    def _tangent(self) -> tuple[Tensor, Tensor, Tensor]:
        """The present shares, what they add to log slowness, and its slopes by them."""
        shares = self._shares(self.values[None])[0]
        with torch.enable_grad():
            copies = shares[:, :, None].repeat(1, 1, self.grid.shape[0], 1).requires_grad_()
            added = self.ground.raised(copies) - self.ground.raised(0 * shares[:, :, None])
            (slopes,) = torch.autograd.grad(added.sum(), copies)
        return shares, added.detach(), slopes

    def map(self, values: Tensor) -> Tensor:
        shares, added, slopes = self._tangent
        moved = added + torch.einsum("bsix,sizx->bszx", self._shares(values) - shares, slopes)
        return super().map(values) + moved.flatten(2)

    def prior_std(self) -> Tensor:
        return torch.cat([super().prior_std(), self.rises.prior_std()])

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        rises = self.rises.refitted(self._of_rises(values), self._of_rises(resolution), terms)
        return replace(super().refitted(values, resolution, terms), rises=rises)
