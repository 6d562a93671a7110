"""The layered model's unknowns: its interfaces, its layers' slownesses, and their gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.inversion.blocks.profiles import Profiles
from torchtomo.inversion.solver.parts import Block, share_within
from torchtomo.numerics.arrays import TINY

# No step changes a depth by more than this share of its start, or a slowness by that share.
LARGEST_DEEPENING = 0.6
LARGEST_SLOWING = 0.4
# Across one layer, velocity usually rises by this share. The logarithm of that has this deviation,
# so a rise of a quarter, which deepens an interface by a tenth, needs clear support from the picks.
USUAL_RISE, RISE_STD = 0.05, 0.75
# Loose soil is another kind of layer. Its own weight compacts it, and velocity then rises by about
# this share over the thickness that uniform soil would have.
COMPACTING_RISE, COMPACTING_STD = 0.7, 0.25
LARGEST_STEEPENING = 1.0


@dataclass(frozen=True, kw_only=True)
class Interfaces(Profiles):
    """The map is `Strata.tops`. An interface that would rise through another merges with it.

    Each one's first level is the logarithm of its mean depth over the start's. The others say how
    far it fails to follow the ground's `relief`.
    """

    smoothness = 1.0
    usual_variation = 0.15

    ground: Tensor  # (nodes,), m
    water_depth: Tensor  # (nodes,), m
    depth: Tensor  # (interfaces, 1), m below any water, at the start
    relief: Tensor  # (interfaces, levels - 1, nodes), m

    def map(self, values: Tensor) -> Tensor:
        levels, amounts = self.split(values)
        depth = self.depth * levels[..., :1].exp() * (1 + amounts @ self.waves.shapes)
        depth = depth + self.water_depth + (levels[..., 1:, None] * self.relief).sum(-2)
        tops = [self.ground.expand(len(values), -1)]
        for each in depth.unbind(1):
            tops.append((self.ground - each).minimum(tops[-1]))
        return torch.stack(tops, 1)

    def longest_step(self, change: Tensor) -> float:
        before, after = self.map(torch.stack([self.values, self.values + change]))[:, 1:]
        usual_depth = (self.ground - before).mean(-1).maximum(self.depth[:, 0]) + TINY
        return share_within((after - before).abs().mean(-1) / usual_depth, LARGEST_DEEPENING)


@dataclass(frozen=True, kw_only=True)
class LayerSlowness(Profiles):
    """The map is `Strata.slowness`. Its logarithm is the start's plus a level plus the waves."""

    smoothness = 0.5
    usual_variation = 0.06

    start: Tensor  # (layers, 1), s/m
    bounds: tuple[float, float]  # m/s

    def _change(self, values: Tensor) -> Tensor:
        level, amounts = self.split(values)
        return level + amounts @ self.waves.shapes

    def map(self, values: Tensor) -> Tensor:
        slowest, fastest = self.bounds
        return (self.start * self._change(values).exp()).clamp(1 / fastest, 1 / slowest)

    def longest_step(self, change: Tensor) -> float:
        return share_within(self._change(change), LARGEST_SLOWING)


@dataclass(frozen=True, kw_only=True)
class Gradients(Block):
    """The map is `Strata.gradient`, which is never negative."""

    per_metre: Tensor  # (layers,): one over each layer's thickness at the start; zero for water
    std: float = RISE_STD
    is_compacting: bool = False  # whether the first layer is

    def map(self, values: Tensor) -> Tensor:
        usual = torch.full_like(self.values, USUAL_RISE)
        if self.is_compacting:
            usual[0] = COMPACTING_RISE
        return usual * values.exp() * self.per_metre

    def prior_std(self) -> Tensor:
        std = torch.full_like(self.values, self.std)
        if self.is_compacting:
            std[0] = COMPACTING_STD
        return std

    def longest_step(self, change: Tensor) -> float:
        return share_within(change, LARGEST_STEEPENING)
