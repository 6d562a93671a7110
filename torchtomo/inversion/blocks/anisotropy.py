"""Elliptical anisotropy: first one ellipse, and then random fields about it.

The unknown is the ellipse's elongation, which `traveltime.ellipse` defines. Under a tilted axis it
has two parts. The fields are held along the uniform elongation, where they change the ratio, and
across it, where they turn the dip. Each has its own fitted prior, so the dip stays nearly one
number unless the picks ask for more.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.blocks.matern import Matern, PriorRange
from torchtomo.inversion.solver.parts import Block, Parts, Term, share_within
from torchtomo.traveltime.ellipse import dip_of

# An elongation is about the share by which the fast direction is faster. Clay, shale and foliated
# rock have 5 to 30 %, so the uniform part has this deviation.
UNIFORM_STD = 0.2
# The fields are expected to vary by these shares of the uniform part, in ratio and in dip. So where
# there is no anisotropy, none is expected to come and go either.
USUAL_SHARES = (0.6, 0.3)
LEAST_USUAL_VARIATION = 0.004
# They start from the first share of it. They grow to at most the second, or to that variation.
FIRST_SHARE, GREATEST_SHARE = 0.5, 0.8
ALWAYS_ALLOWED = 0.05
# Anisotropy belongs to beds, which reach far along themselves. Fields that were as free as the
# velocity's would take its anomalies for their own. The lengths are shares of the grid's.
USUAL_LENGTH, LENGTH_LIMITS = 1.0, (0.5, 2.0)
USUAL_RATIO, RATIO_LIMITS = 6.0, (3.0, 20.0)
# The ratio may step from bed to bed, and the dip turns slowly.
SMOOTHNESS = (0.5, 1.5)
# Beds can be told apart only by rays that run along them. Steeper ones would be drawn at random, so
# the fields then have no grain.
ALONG_THE_BEDS, WITHIN_DEGREES = 0.05, 15
# Rays hardly see a fold or a lens of anisotropic rock, so the picks cannot rule one out. The
# deviations allow for a further field with no grain: this share of the anisotropy, over that share
# of the grid.
UNBEDDED_SHARE, UNBEDDED_LENGTH = 0.7, 0.15
# No step changes the elongation by more than this: the rays move, and the linearisation fails.
LARGEST_CHANGE = 0.25


@dataclass(frozen=True, kw_only=True)
class Anisotropy(Block):
    """For each part, the values are the uniform one and then any field's coefficients.

    The map is the elongation, (batch, nodes, parts).
    """

    grid: Grid
    axes: Tensor  # (parts, parts): each row is the elongation that one unit of a part makes
    free: Tensor | None  # (nodes,), 0..1: how far each may be anisotropic, which water may not
    basis: Cosines | None = None
    priors: tuple[Matern, ...] = ()
    has_beds: bool = True
    unbedded: Matern | None = None

    @classmethod
    def uniform(cls, grid: Grid, free: Tensor | None, parts: int, like: Tensor) -> Self:
        """One ellipse for all the ground, which starts as a circle."""
        axes = torch.eye(parts, dtype=like.dtype, device=like.device)
        return cls(values=like.new_zeros(parts), grid=grid, axes=axes, free=free)

    def _by_part(self, values: Tensor) -> Tensor:
        return values.reshape(-1, len(self.values) // len(self.axes))

    def _prior_range(self, part: int, strength: float) -> PriorRange:
        """For one part's field, about a uniform elongation of this `strength`."""
        size = max(self.grid.lengths)
        variation = max(USUAL_SHARES[part] * strength, LEAST_USUAL_VARIATION)
        usual = Matern(variation, USUAL_LENGTH * size, 1.0, SMOOTHNESS[part])
        shortest, longest = (share * size for share in LENGTH_LIMITS)
        limits = {"correlation_length": (shortest, longest)}
        if self.has_beds:
            usual = replace(usual, smoothing_ratio=USUAL_RATIO)
            limits["smoothing_ratio"] = RATIO_LIMITS
        return PriorRange(usual, max(GREATEST_SHARE * strength, ALWAYS_ALLOWED), limits)

    def varying(self, bearings: Tensor) -> Self:
        """The same uniform ellipse, now with fields. `bearings` : (picks, 2) are the rays'."""
        strength = float(self.values.norm())
        axes = self.axes
        has_beds = True
        dip = 0.0
        if len(axes) == 2 and strength:
            level, tilt = fast = self.values / strength
            axes = torch.stack([level, tilt, -tilt, level]).view(2, 2)
            off_the_beds = (bearings @ fast).clamp(-1, 1).acos().rad2deg() / 2
            has_beds = bool((off_the_beds < WITHIN_DEGREES).float().mean() >= ALONG_THE_BEDS)
            dip = float(dip_of(fast)) if has_beds else 0.0
        basis = Cosines(self.grid, axes.device, dip=dip)
        values = functional.pad((axes @ self.values)[:, None], (0, basis.size)).flatten()
        laid_out = replace(self, values=values, axes=axes, basis=basis, has_beds=has_beds)
        ranges = [laid_out._prior_range(part, FIRST_SHARE * strength) for part in range(len(axes))]
        return replace(laid_out, priors=tuple(each.usual for each in ranges))

    def map(self, values: Tensor) -> Tensor:
        rows = self._by_part(values)
        fields = rows[:, :1].expand(-1, self.grid.size)
        if self.basis is not None:
            fields = fields + self.basis(rows[:, 1:])
        if self.free is not None:
            fields = fields * self.free
        return fields.view(len(values), len(self.axes), -1).mT @ self.axes

    def prior_std(self) -> Tensor:
        if self.basis is None:
            return torch.full_like(self.values, UNIFORM_STD)
        stds = torch.stack([prior.std(self.basis) for prior in self.priors])
        if self.unbedded is not None:
            stds = stds.hypot(self.unbedded.std(self.basis))
        return functional.pad(stds, (1, 0), value=UNIFORM_STD).flatten()

    def longest_step(self, change: Tensor) -> float:
        return share_within(self.map(change[None]), LARGEST_CHANGE)

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        if self.basis is None:
            return self
        rows = self._by_part(values)
        strength = float(rows[:, 0].norm())
        each = zip(self.priors, rows[:, 1:], self._by_part(resolution)[:, 1:], strict=True)
        priors = tuple(
            self._prior_range(part, strength).likeliest(prior, self.basis, field, resolved)
            for part, (prior, field, resolved) in enumerate(each)
        )
        return replace(self, priors=priors)

    def for_posterior(self) -> Self:
        uniform = float(self._by_part(self.values)[:, 0].norm())
        variation = UNBEDDED_SHARE * math.hypot(uniform, self.priors[0].variation)
        length = UNBEDDED_LENGTH * max(self.grid.lengths)
        return replace(self, unbedded=Matern(variation, length, 1.0, max(SMOOTHNESS)))

    def settings(self) -> dict[str, Any]:
        return {"ratio_variation": self.priors[0].variation}


@dataclass(frozen=True, kw_only=True)
class Anellipticity(Block):
    """The share by which rays halfway between the axes are slower than the ellipse says.

    No ray is traced through such ground, so it is held at zero. The map is each pick's delay, s.
    """

    delays: Tensor  # (picks,), s, for a share of one
    size: float

    def map(self, values: Tensor) -> Tensor:
        return values * self.delays

    def prior_std(self) -> Tensor:
        return torch.zeros_like(self.values)

    def held_std(self) -> Tensor:
        return torch.full_like(self.values, self.size)
