"""How far a wave that runs under an interface must go round the hollows in it."""

import torch
from torch import Tensor


def detours(x: Tensor, z: Tensor) -> Tensor:
    """(nodes, nodes), m: the shortest way below the curve between two nodes, less the straight one.

    That way is a string pulled taut, or the lower convex hull of the nodes in between.
    """
    run = x[:, None] - x
    rise = z[:, None] - z
    straight = run.hypot(rise)
    node = torch.arange(len(x), device=x.device)
    is_before = node < node[:, None]

    # On the way from a to b, the last corner is the node from which b lies most steeply upwards.
    slope = torch.where(is_before, rise / run, -torch.inf)
    corner = len(x) - 1 - slope.flip(1).cummax(1).indices.flip(1)
    corner = torch.where(is_before, corner, node)  # [b, a]
    length = straight.gather(1, corner) * is_before
    # Each round doubles the number of corners that are followed back towards a.
    while (corner != node).any():
        length = length + length.gather(0, corner)
        corner = corner.gather(0, corner)
    return (length + length.T - straight).clamp(min=0)
