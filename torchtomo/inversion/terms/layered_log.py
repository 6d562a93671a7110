"""Velocities that were measured in place, as data on layers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.terms.layered_term import LayeredTerm
from torchtomo.inversion.terms.logged_velocities import LoggedVelocities
from torchtomo.strata.model import Strata

# A point is taken to be in the layer that needs the least change to hold it. These count alike: a
# change of the layer's velocity by the first share, and of its depth by the second.
SPEED_CHANGE, DEPTH_CHANGE = 0.15, 0.3


@dataclass(frozen=True, kw_only=True)
class LayeredLog(LayeredTerm):
    """Each point has three rows: its log slowness, and how far it lies above and below its layer.

    The last two pull an interface from any distance, which the jump in velocity could not.
    """

    log: LoggedVelocities
    entries: tuple[Tensor, Tensor] | None = None  # each point's layer and node
    factors: Tensor | None = None  # (4, points): the derivatives that `prediction` applies

    @property
    def depth_std(self) -> float:
        """m. A point stands for the cell that it is in."""
        return self.log.grid.spacing[0] / 2

    def _in_each_layer(self, strata: Strata, node: Tensor) -> Tensor:
        """(4, layers, points): each point's three residuals, and its depth in the layer."""
        z = self.log.places[:, 0]
        top = strata.tops[:, node]
        base = torch.nn.functional.pad(top[1:], (0, 0, 0, 1), value=-torch.inf)
        depth = (top - z.maximum(base)).clamp(min=0)
        slowness = strata.slowness[:, node] / (1 + strata.gradient[:, None] * depth)
        above = (z.minimum(top[0]) - top).clamp(min=0)
        below = (z - base).clamp(max=0)
        return torch.stack([self.log.log_slowness - slowness.log(), above, below, depth])

    def at(self, maps: Maps) -> Self:
        strata = self.keys.strata(self.x, maps)
        node = strata.nearest_node(self.log.places[:, 1])
        each = self._in_each_layer(strata, node)
        scale = (strata.tops[0, node] - self.log.places[:, 0]).clamp(min=self.depth_std)
        change = (each[0] / SPEED_CHANGE).hypot((each[1] + each[2]) / (DEPTH_CHANGE * scale))
        layer = change.argmin(0)
        misfit, above, below, depth = each[:, layer, torch.arange(len(node), device=node.device)]
        by_slowness = 1 / strata.slowness[layer, node]
        by_gradient = -depth / (1 + strata.gradient[layer] * depth)
        return replace(
            self,
            residual=torch.cat([misfit, above, below]),
            entries=(layer, node),
            factors=torch.stack([by_slowness, by_gradient, above > 0, below < 0]),
        )

    def prediction(self, maps: Maps) -> Tensor:
        assert self.entries is not None and self.factors is not None
        layer, node = self.entries
        by_slowness, by_gradient, is_above, is_below = self.factors
        tops, slowness, gradient = (maps[key] for key in self.keys)
        rows = (
            by_slowness * slowness[:, layer, node] + by_gradient * gradient[:, layer],
            is_above * tops[:, layer, node],
            is_below * tops[:, (layer + 1) % tops.shape[1], node],
        )
        return torch.cat(torch.broadcast_tensors(*rows), -1)

    @property
    def weight(self) -> Tensor:
        of_depths = torch.full_like(self.log.std, 1 / self.depth_std)
        return torch.cat([self.log.weight, of_depths, of_depths])

    def summary(self) -> dict[str, Any]:
        return self.log.summary()
