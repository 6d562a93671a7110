"""Layers on a section's grid, whose boundaries have a width and whose cover is not uniform.

At a depth d below its top, a layer's velocity follows a power law, as soil under its own weight
does:

    velocity = (1 + d / knee) ^ exponent / slowness.

The knee is set so that velocity rises as much across the layer as its gradient would make it. Log
velocity passes from one layer to the next along a logistic curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.blocks.layers import Gradients, Interfaces, LayerSlowness, LogNormal
from torchtomo.inversion.blocks.profiles import Profiles
from torchtomo.inversion.solver.parts import Block, Parts, Term, share_within
from torchtomo.numerics.interpolation import interpolate
from torchtomo.strata.model import Strata
from torchtomo.strata.on_grid import in_cells, local_axes

# In cells. Rays that are traced on a grid lose their way along a sharper boundary.
SHARPEST = 1 / 2
# In widths. The curve's tails would go on to denormal numbers, which a CPU handles very slowly.
FARTHEST = 12


@dataclass(frozen=True, kw_only=True)
class Texture(Profiles):
    """The map is the amount of each cosine in depth that is added to the cover's log slowness."""

    def map(self, values: Tensor) -> Tensor:
        level, amounts = self.split(values)
        return level + amounts @ self.waves.shapes

    def slopes(self) -> Tensor:
        nodes = self.waves.shapes.shape[1]
        return self._slopes_of_own_rows(self.values.new_ones(len(self.variation), nodes))

    def longest_step(self, change: Tensor) -> float:
        return share_within(self.map(change), LayerSlowness.largest_change)

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        """Cover that is found to vary widely along the line may well do so on average too."""
        block = super().refitted(values, resolution, terms)
        return replace(block, level_std=self.level_std.maximum(block.variation[:, None]))


def _on_the_grid(changes: Tensor, slopes: Tensor) -> Tensor:
    """(batch, nodes), from `changes` of profiles and their `slopes` : (profiles, rows, columns)."""
    return torch.einsum("bpx,pzx->bzx", changes, slopes).flatten(1)


class GradedParts(NamedTuple):
    """The blocks that a graded ground is made of."""

    interfaces: Interfaces
    slowness: LayerSlowness
    gradients: Gradients
    widths: LogNormal  # of each boundary, as a share of its depth
    texture: Texture


@dataclass(frozen=True, kw_only=True)
class Graded(Ground):
    """Its values are those of its `parts`, one after another.

    A node's slowness depends only on a few profiles at its own column. So one backward pass gives
    all the derivatives, and `map` is the tangent at the present values. `drawn` is exact.
    """

    parts: GradedParts
    exponent: Tensor  # (layers,)
    cover: float  # m: the depth that the texture's cosines span
    has_water: bool  # as its first layer, which has no texture
    x: Tensor  # of the parts' nodes
    grid: Grid

    @property
    def strata(self) -> Strata:
        """Its present layers, with sharp boundaries and even gradients."""
        return Strata(self.x, *(part.map(part.values[None])[0] for part in self.parts[:3]))

    def _each(self, values: Tensor) -> Iterator[tuple[Block, Tensor]]:
        sizes = [len(part.values) for part in self.parts]
        return zip(self.parts, values.split(sizes, -1), strict=True)

    def at_columns(self, values: Tensor) -> Tensor:
        """A part's map as (batch, profiles, columns). One number holds all along the line."""
        columns = local_axes(self.grid, self.x)[1]
        if values.ndim == 2:
            return values[..., None].expand(-1, -1, len(columns))
        return interpolate(columns, self.x, values)

    def _profiles(self, values: Tensor) -> list[Tensor]:
        return [self.at_columns(part.map(own)) for part, own in self._each(values)]

    def _log_slowness(self, profiles: list[Tensor]) -> Tensor:
        """(batch, rows, columns), from profiles that are (batch, profiles, rows or 1, columns)."""
        tops, slowness, gradient, width, texture = profiles
        below_top = tops - local_axes(self.grid, self.x)[0][:, None]
        exponent = self.exponent[:, None, None]
        thickness = self.parts.gradients.thickness[:, None, None]
        per_knee = ((1 + gradient * thickness) ** (1 / exponent) - 1) / thickness
        in_layers = slowness.log() - exponent * (per_knee * below_top.clamp(min=0)).log1p()

        depth = tops[:, :1] - tops[:, 1:]
        width = (width * depth).hypot(depth.new_tensor(SHARPEST * self.grid.spacing[0]))
        is_below = (below_top[:, 1:] / width).clamp(-FARTHEST, FARTHEST).sigmoid()
        if self.has_water:
            # Its bed is sharp, so only the cells that the bed runs through are mixed.
            bed = (below_top[:, 1:2] / self.grid.spacing[0] + 1 / 2).clamp(0, 1)
            is_below = torch.cat([bed, is_below[:, 1:] * bed], 1)
        log_slowness = in_layers[:, 0]
        for below, share in zip(in_layers[:, 1:].unbind(1), is_below.unbind(1), strict=True):
            log_slowness = torch.lerp(log_slowness, below, share)

        way_down = (below_top[:, :1] / self.cover).clamp(0, 1)
        order = texture.new_ones(texture.shape[1], 1, 1).cumsum(0)
        cosines = (torch.pi * order * way_down).cos()
        is_cover = (is_below[:, 0] if self.has_water else 1) - is_below[:, -1]
        return log_slowness + (texture * cosines).sum(1) * is_cover

    @property
    def regions(self) -> Tensor:
        """(layers, nodes): each layer's share of each node's cell."""
        return in_cells(self.strata, self.grid)[0].flatten(1)

    def drawn(self, values: Tensor) -> Tensor:
        return self._log_slowness([each[:, :, None] for each in self._profiles(values)]).flatten(1)

    def raised(self, shares: Tensor) -> Tensor:
        """(batch, rows, columns), with each interface higher by `shares` of its depth.

        Those are (batch, interfaces, rows or 1, columns).
        """
        tops, *others = (each[:, :, None] for each in self._profiles(self.values[None]))
        rise = functional.pad(shares * (tops[:, :1] - tops[:, 1:]), (0, 0, 0, 0, 1, 0))
        return self._log_slowness([tops + rise, *others])

    @cached_property
    def _tangent(self) -> tuple[Tensor, list[Tensor]]:
        """The present map, and its slopes by each part's profiles: (profiles, rows, columns)."""
        rows = self.grid.shape[0]
        profiles = self._profiles(self.values[None])
        with torch.enable_grad():
            copies = [each[:, :, None].repeat(1, 1, rows, 1).requires_grad_() for each in profiles]
            present = self._log_slowness(copies)
            slopes = torch.autograd.grad(present.sum(), copies)
        return present.detach().flatten(1), [each[0] for each in slopes]

    def map(self, values: Tensor) -> Tensor:
        present, slopes = self._tangent
        before, after = (torch.cat(self._profiles(each), 1) for each in (self.values[None], values))
        return present + _on_the_grid(after - before, torch.cat(slopes))

    def present_map(self) -> Tensor:
        return self.drawn(self.values[None])

    def slopes(self) -> Tensor:
        """Part by part, since each unknown moves only its own part's profiles."""
        # The values lie innermost in memory, as sparse products need them.
        slopes = self.values.new_empty(*self.grid.shape, len(self.values))
        by_column = self._each(slopes.transpose(0, 1))
        for (part, own), by_profile in zip(by_column, self._tangent[1], strict=True):
            by_value = self.at_columns(part.slopes()).permute(2, 1, 0).contiguous()
            torch.bmm(by_profile.permute(2, 1, 0).contiguous(), by_value, out=own)
        return slopes.flatten(0, 1).T

    def prior_std(self) -> Tensor:
        return torch.cat([part.prior_std() for part in self.parts])

    def longest_step(self, change: Tensor) -> float:
        return min(part.longest_step(own) for part, own in self._each(change))

    def refitted(self, values: Tensor, resolution: Tensor, terms: Parts[Term]) -> Self:
        each = zip(self._each(values), self._each(resolution), strict=True)
        parts: list[Any] = [
            part.refitted(own, resolved, terms) for (part, own), (_, resolved) in each
        ]
        return replace(self, parts=GradedParts(*parts))

    def with_values(self, values: Tensor) -> Self:
        parts: list[Any] = [part.with_values(own) for part, own in self._each(values)]
        return replace(self, values=values, parts=GradedParts(*parts))
