"""Layers whose interfaces and velocities vary along a line, or over the columns of a volume."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.numerics.interpolation import interpolate

# Tracing compares every node of an interface with every other, so a line gets no more than these.
MOST_NODES = 800
# Of sensors within this share of the nodes' spacing, only one gets a node under it.
SAME_NODE = 0.25
# A point within this share of the line's length of an interface counts as above it.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Strata:
    """Layers over a half-space, which is the last of them.

    In each, velocity = (1 + gradient × depth below the layer's top) / slowness. Positions are
    metres from a grid's first node. All but `x` may have leading axes over a batch of models.
    """

    x: Tensor  # (nodes,), which rise along a line
    tops: Tensor  # (layers, nodes): the ground and then each interface, none above an earlier one
    slowness: Tensor  # (layers, nodes), s/m: at each layer's top
    gradient: Tensor  # (layers,), 1/m

    @property
    def layers(self) -> int:
        return self.tops.shape[-2]

    @property
    def thickness(self) -> Tensor:
        """(layers - 1, nodes), m."""
        return -self.tops.diff(dim=-2)

    @property
    def slowness_at_base(self) -> Tensor:
        """(layers - 1, nodes), s/m."""
        return self.slowness[..., :-1, :] / (1 + self.gradient[..., :-1, None] * self.thickness)

    def flattened(self) -> tuple[Tensor, Tensor]:
        """Each layer's typical slowness halfway down it, and each one's typical thickness."""
        halfway = (self.slowness[:-1] + self.slowness_at_base) / 2
        slowness = torch.cat([halfway, self.slowness[-1:]])
        return slowness.median(-1).values, self.thickness.median(-1).values

    def at(self, x: Tensor) -> "Strata":
        """On other nodes. Beyond the ends, everything stays level."""
        return replace(
            self,
            x=x,
            tops=interpolate(x, self.x, self.tops),
            slowness=interpolate(x, self.x, self.slowness),
        )

    def with_nodes_under(self, x: Tensor) -> "Strata":
        """With a node at each `x` that is far from any, if there is room for them."""
        distance = (x - self.x[self.nearest_node(x)]).abs()
        wanted = x[distance > SAME_NODE * self.x.diff().median()].unique()
        if not 0 < len(wanted) <= MOST_NODES:
            return self
        return self.at(torch.cat([self.x, wanted]).sort().values)

    def nearest_node(self, x: Tensor) -> Tensor:
        """The index for each `x`."""
        return torch.bucketize(x.contiguous(), (self.x[1:] + self.x[:-1]) / 2)

    def layer_at(self, x: Tensor, z: Tensor) -> Tensor:
        """The layer that holds each point. One in the air counts as in the first."""
        margin = ROUNDING * (self.x[-1] - self.x[0])
        return (z + margin < interpolate(x, self.x, self.tops[1:])).sum(0)


def line_nodes(x: Tensor, spacing: float, margin: float, most: int = MOST_NODES) -> Tensor:
    """Nodes about `spacing` apart that reach `margin` beyond the sensors at `x`.

    There is one under each sensor if there is room, so that a ray can cross a thin layer upright.
    """
    ends = torch.stack([x.min() - margin, x.max() + margin])
    spacing = max(spacing, float(ends[1] - ends[0]) / (most - 1))
    knots = torch.cat([ends, x]).unique()
    cell = ((knots - ends[0]) / (SAME_NODE * spacing)).floor()
    knots = knots[cell.diff(prepend=cell[:1] - 1) > 0]
    steps = (knots.diff() / spacing).round().clamp(min=1).long()
    if steps.sum() >= most:
        knots = ends
        steps = steps.new_tensor([most - 1])
    node_of_knot = torch.cat([steps.new_zeros(1), steps.cumsum(0)]).to(x.dtype)
    every_node = torch.arange(int(steps.sum()) + 1, dtype=x.dtype, device=x.device)
    return interpolate(every_node, node_of_knot, knots)
