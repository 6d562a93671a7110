"""The boundaries on which most of an ensemble's weight agrees, as layers.

One layered member says which boundaries there are, and what velocity marks each: the mean of those
above and below it. A boundary then lies where a ground crosses that velocity. So every draw has a
say in its depth, whatever its kind and however many interfaces it has.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.ensemble.description import distinct_boundaries, flaw
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.areas import Area
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import LAYERED
from torchtomo.inversion.options import wants_layers
from torchtomo.numerics.arrays import weighted_quantile
from torchtomo.numerics.interpolation import interpolate
from torchtomo.strata.hidden import hidden_layer
from torchtomo.strata.model import Strata
from torchtomo.strata.on_grid import local_axes
from torchtomo.tomogram.depths import Cells
from torchtomo.tomogram.layers import Layers

# In sensor spacings from the end of a leg on the interface.
SAMPLED_WITHIN = 2
# In cells below its top, which is clear of the cell that the boundary runs through.
IN_THE_HALF_SPACE = 2


def agreed_count(ensemble: Ensemble) -> int:
    """The most boundaries that half of the weight has; or as many as were asked for."""
    frame = ensemble.frame
    if frame is None:
        return 0
    if ensemble.has_phases or frame.options.layers is not None:
        return ensemble.lead.interfaces
    counts = [distinct_boundaries(member, frame) for member in ensemble.members]
    count = int(weighted_quantile(torch.tensor(counts, device="cpu"), ensemble.reported, 1 / 2))
    return max(count, 1) if wants_layers(frame.options) else count


@dataclass(frozen=True)
class Boundaries:
    """Depths are (..., boundaries, columns), m."""

    frame: Frame
    alike: dict[Member, float]  # the layered members with as many interfaces, and their weights

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Boundaries | None":
        """None for smooth ground, and for a volume, whose depths are read from its draws."""
        if not (count := agreed_count(ensemble)) or isinstance(ensemble.frame, Area):
            return None
        assert ensemble.frame is not None
        each = zip(ensemble.members, ensemble.weights.tolist(), strict=True)
        alike = {
            member: weight
            for member, weight in each
            if member.kind is Kind.LAYERED and member.interfaces == count
        }
        sound = {member: alike[member] for member in alike if not flaw(member, ensemble.frame)}
        return cls(ensemble.frame, sound or alike)

    @cached_property
    def member(self) -> Member:
        """The one that names the boundaries, and each pick's phase."""
        return max(self.alike, key=lambda each: self.alike[each])

    @property
    def _strata(self) -> Strata:
        return self.member.fit.terms[LAYERED].traced.strata

    @cached_property
    def _columns(self) -> Tensor:
        """The indices of those that are read. Flat layers are read at their hole."""
        x = local_axes(self.frame.grid, self._strata.x)[1]
        if not self.frame.is_hole:
            return torch.arange(len(x), device=x.device)
        spread = self.frame.spread
        return (x - spread.x[spread.z.argmin()]).abs().argmin()[None]

    @cached_property
    def _x(self) -> Tensor:
        return local_axes(self.frame.grid, self._strata.x)[1][self._columns]

    def _read(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """In grounds : (..., nz, nx), each boundary's depth and the velocity amid each layer."""
        grid = self.frame.grid
        strata = self._strata.at(self._x)
        node_depth = grid.depth(velocity.device).to(velocity)
        cells = Cells(1 / velocity[..., self._columns], node_depth[:, self._columns])
        above = 1 / strata.slowness_at_base
        below = 1 / strata.slowness[1:]
        own_depth = strata.thickness.cumsum(0)
        depths = []
        for marker, sense, near in zip(
            (above + below) / 2, (below - above).sign(), own_depth, strict=True
        ):
            depth = cells.depth_to(marker, sense, near)
            # A ground that lacks this boundary has no say in its depth.
            depths.append(depth.where(depth.isfinite(), near))
        tops = functional.pad(torch.stack(depths, -2), (0, 0, 1, 0))
        lowest = tops[..., -1:, :] + IN_THE_HALF_SPACE * grid.spacing[0]
        amid = torch.cat([(tops[..., 1:, :] + tops[..., :-1, :]) / 2, lowest], -2)
        return tops[..., 1:, :], 1 / cells.at(amid)

    def _gradient(self) -> Tensor:
        gradients = [each.fit.terms[LAYERED].traced.strata.gradient for each in self.alike]
        weights = torch.tensor(list(self.alike.values()), dtype=torch.float64, device="cpu")
        return weighted_quantile(torch.stack(gradients), weights, 1 / 2)

    def _sampled(self) -> Tensor:
        legs = self.member.fit.terms[LAYERED].traced.legs
        strata = self._strata
        if self.frame.is_hole:
            return torch.ones_like(strata.tops, dtype=torch.bool)
        touched = torch.zeros_like(strata.tops)
        for end in (legs.start, legs.end):
            touched[end.level.clamp(min=0), end.node] = 1
        distance = (strata.x[:, None] - strata.x).abs()
        is_near = distance <= SAMPLED_WITHIN * self.frame.site.spacing
        return touched @ is_near.to(touched) > 0

    def layers(self, velocity: Tensor, draws: Tensor) -> Layers:
        """From the ensemble's `velocity` : (nz, nx) and its `draws`, in the user's coordinates.

        The `member`'s own layers are moved by as much as that velocity differs from its own on the
        grid. So the cells' size cancels.
        """
        strata = self._strata
        grid = self.frame.grid
        own_depth, own_speed = self._read(1 / self.member.times.slowness)
        depth, speed = self._read(velocity)
        drawn_depth, drawn_speed = self._read(draws)

        def on_nodes(values: Tensor) -> Tensor:
            return interpolate(strata.x, self._x, values)

        deepening = functional.pad(on_nodes(depth - own_depth), (0, 0, 1, 0))
        top_std = functional.pad(on_nodes((drawn_depth - depth).square().mean(0)), (0, 0, 1, 0))
        # The water's bottom was surveyed.
        deepening[: 1 + self.frame.has_water] = 0
        top_std[: 1 + self.frame.has_water] = 0
        tops = (strata.tops - deepening).cummin(0).values

        def rise_to_the_middle(tops: Tensor, gradient: Tensor) -> Tensor:
            lowest = IN_THE_HALF_SPACE * grid.spacing[0]
            halfway = functional.pad(-tops.diff(dim=0) / 2, (0, 0, 0, 1), value=lowest)
            return 1 + gradient[:, None] * halfway

        gradient = self._gradient()
        amid = rise_to_the_middle(strata.tops, strata.gradient) / strata.slowness
        at_top = amid * on_nodes(speed / own_speed) / rise_to_the_middle(tops, gradient)
        relative_std = on_nodes((drawn_speed / speed - 1).square().mean(0).sqrt())
        bottom, start = grid.origin
        return Layers(
            x=strata.x.double() + start,
            top=tops.double() + bottom,
            top_std=top_std.sqrt().double(),
            velocity=at_top.double(),
            velocity_std=(at_top * relative_std).double(),
            gradient=gradient.double(),
            sampled=self._sampled(),
        )

    def summary(self) -> dict[str, Any]:
        """Whether the first layer is water, and what could hide on the deepest interface."""
        strata = self._strata
        phase = self.member.fit.terms[LAYERED].traced.phase
        reflections = phase.bincount(minlength=2 * strata.layers - 1)[strata.layers :]
        hidden = None
        if self.frame.can_hide_a_layer(strata.layers) and not (reflections > 0).all():
            hidden = hidden_layer(*strata.flattened())
        names = ("velocity_m_s", "thickness_m", "deepening_m")
        return {
            "water": self.frame.has_water,
            "flat": self.frame.is_hole,
            "hidden_layer": hidden and dict(zip(names, hidden, strict=True)),
        }
