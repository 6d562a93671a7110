"""The layered model's unknowns: its interfaces, its layers' slownesses, and their gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.blocks.profiles import Profiles, chained
from torchtomo.inversion.solver.parts import Block, share_within
from torchtomo.numerics.arrays import TINY

# No step changes a depth by more than this share of its start, or a positive number by more than
# a factor of e.
LARGEST_DEEPENING = 0.6
LARGEST_LOG_CHANGE = 1.0


@dataclass(frozen=True, kw_only=True)
class Interfaces(Profiles):
    """The map is `Strata.tops`. An interface that would rise through another merges with it.

    Each one's first level is the logarithm of its mean depth over the start's. The others say how
    much of each shape in `relief` is added to its depth.
    """

    orders = (1.0, 0.5, 1.5)

    ground: Tensor  # (nodes,), m
    water_depth: Tensor  # (nodes,), m
    depth: Tensor  # (interfaces, 1), m below any water, at the start
    relief: Tensor  # (interfaces, levels - 1, nodes), m

    def _depths(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each interface's before any merge, and the part of it that its mean depth scales."""
        levels, amounts = self.split(values)
        scaled = self.depth * levels[..., :1].exp() * (1 + amounts @ self.waves.shapes)
        return scaled + self.water_depth + (levels[..., 1:, None] * self.relief).sum(-2), scaled

    def map(self, values: Tensor) -> Tensor:
        tops = [self.ground.expand(len(values), -1)]
        for each in self._depths(values)[0].unbind(1):
            tops.append((self.ground - each).minimum(tops[-1]))
        return torch.stack(tops, 1)

    def slopes(self) -> Tensor:
        depth, scaled = self._depths(self.values)
        mean_depth = self.depth * self.split(self.values)[0][:, :1].exp()
        by_waves = mean_depth[..., None] * self.waves.shapes
        by_value = torch.cat([scaled[:, None], self.relief, by_waves], 1)
        # Each top follows the deepest of the ground and the interfaces down to its own.
        followed = functional.pad(depth, (0, 0, 1, 0)).cummax(0).indices
        number = torch.arange(1, len(depth) + 1, device=depth.device)
        return chained(-(followed[..., None] == number).to(depth), by_value.permute(2, 0, 1))

    def longest_step(self, change: Tensor) -> float:
        before, after = self.map(torch.stack([self.values, self.values + change]))[:, 1:]
        usual_depth = (self.ground - before).mean(-1) + TINY
        usual_depth[: len(self.depth)].clamp_(min=self.depth[:, 0])
        return share_within((after - before).abs().mean(-1) / usual_depth, LARGEST_DEEPENING)


@dataclass(frozen=True, kw_only=True)
class InterfacesWithBase(Interfaces):
    """The lowest part of the cover's deepest layer is a layer of its own.

    It takes one share of that layer all along the line. The last value is that share's log odds,
    about the usual one's.
    """

    usual_share: Tensor
    share_std: float

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return super().split(values[..., :-1])

    def _share(self, values: Tensor) -> Tensor:
        return (self.usual_share.logit() + values[..., -1:]).sigmoid()

    def map(self, values: Tensor) -> Tensor:
        tops = super().map(values)
        base = torch.lerp(tops[:, -1:], tops[:, -2:-1], self._share(values)[..., None])
        return torch.cat([tops[:, :-1], base, tops[:, -1:]], 1)

    def slopes(self) -> Tensor:
        share = self._share(self.values)
        # The values stay innermost in memory. The last one moves only the base.
        of_tops = functional.pad(super().slopes().permute(1, 2, 0), (0, 1))
        of_base = torch.lerp(of_tops[-1], of_tops[-2], share)
        above, below = super().map(self.values[None])[0, -2:]
        of_base[:, -1] = share * (1 - share) * (above - below)
        return torch.cat([of_tops[:-1], of_base[None], of_tops[-1:]]).permute(2, 0, 1)

    def prior_std(self) -> Tensor:
        return functional.pad(super().prior_std(), (0, 1), value=self.share_std)


@dataclass(frozen=True, kw_only=True)
class LayerSlowness(Profiles):
    """The map is `Strata.slowness`. Its logarithm is the start's plus a level plus the waves."""

    # Of log slowness in one step, beyond which other waves arrive first.
    largest_change = 0.4

    start: Tensor  # (layers, 1), s/m
    bounds: tuple[float, float]  # m/s

    def _change(self, values: Tensor) -> Tensor:
        level, amounts = self.split(values)
        return level + amounts @ self.waves.shapes

    def map(self, values: Tensor) -> Tensor:
        slowest, fastest = self.bounds
        return (self.start * self._change(values).exp()).clamp(1 / fastest, 1 / slowest)

    def slopes(self) -> Tensor:
        """A node that is held at a bound has none."""
        slowest, fastest = self.bounds
        slowness = self.start * self._change(self.values).exp()
        is_within = slowness == slowness.clamp(1 / fastest, 1 / slowest)
        return self._slopes_of_own_rows(slowness * is_within)

    def longest_step(self, change: Tensor) -> float:
        return share_within(self._change(change), self.largest_change)


@dataclass(frozen=True, kw_only=True)
class LogNormal(Block):
    """The map is a few positive numbers. The values are their logarithms, about the `usual`."""

    usual: Tensor
    std: float

    def map(self, values: Tensor) -> Tensor:
        return self.usual * values.exp()

    def slopes(self) -> Tensor:
        return self.map(self.values).diag()

    def prior_std(self) -> Tensor:
        return torch.full_like(self.values, self.std)

    def longest_step(self, change: Tensor) -> float:
        return share_within(change, LARGEST_LOG_CHANGE)


@dataclass(frozen=True, kw_only=True)
class Gradients(LogNormal):
    """The map is `Strata.gradient`. Each number is the share by which a layer's velocity rises."""

    thickness: Tensor  # (layers,), m, at the start

    def map(self, values: Tensor) -> Tensor:
        return super().map(values) / self.thickness
