"""Blocks whose map is the logarithm of slowness at a grid's nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Block, share_within

# No step changes log slowness by more than this: the rays move, and the linearisation fails.
LARGEST_CHANGE = 0.6
INVALID_STEP = 0.1


@dataclass(frozen=True, kw_only=True)
class Ground(Block):
    """`map` gives (batch, nodes), before any bounds."""

    bounds: tuple[float, float] | None = None  # m/s, which the terms apply

    def drawn(self, values: Tensor) -> Tensor:
        """`map`, for values that may be far from the present ones."""
        return self.map(values)

    def longest_step(self, change: Tensor) -> float:
        of_the_map = self.map_change(change).nan_to_num(LARGEST_CHANGE / INVALID_STEP)
        return share_within(of_the_map, LARGEST_CHANGE)


@dataclass(frozen=True, kw_only=True)
class Nodes(Ground):
    """Log slowness node by node, with no prior: a model that SIRT or a back-projection made."""

    def map(self, values: Tensor) -> Tensor:
        return values

    def prior_std(self) -> Tensor:
        return torch.full_like(self.values, torch.inf)
