"""How far each boundary of a layered baseline has risen in each repeat."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.inversion.blocks.rises import ChangesWithRises
from torchtomo.inversion.ensemble.member import Member
from torchtomo.inversion.keys import CHANGES
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.joint.inversion import Joint
from torchtomo.numerics.arrays import TINY
from torchtomo.tomogram.layers import Layers

# For each member. Each costs an inversion, and together they give a deviation to a tenth.
DRAWS = 16


def _rise_and_variance(member: Member) -> Tensor:
    """(2, repeats, interfaces, nodes), in m and m²."""
    fit = member.fit.for_posterior()
    block = fit.blocks[CHANGES]
    assert isinstance(block, ChangesWithRises)
    departures = fit.part(CHANGES, Linearised(fit).departures(DRAWS)[1])
    return torch.stack([block.rise(block.values[None])[0], block.rise(departures).square().mean(0)])


def with_rises(layers: Layers, joint: Joint) -> tuple[Layers, float]:
    """From the members whose interfaces move, and with the chance that it is those that changed.

    The same delays may come from a change of velocity. Once that is the likelier cause, the rise
    fades to zero, and its deviation takes over what it loses.
    """
    moving = {
        member: weight
        for member, weight in joint.ensemble.counted.items()
        if isinstance(member.fit.blocks[CHANGES], ChangesWithRises)
        and member.interfaces == len(layers.top) - 1
    }
    chance = sum(moving.values())
    if not moving:
        return layers, chance
    rises, variances = torch.stack(list(map(_rise_and_variance, moving)), 1).double()
    weights = rises.new_tensor(list(moving.values())) / chance
    rise = min(2 * chance, 1) * torch.tensordot(weights, rises, 1)
    variance = torch.tensordot(weights, variances + (rises - rise) ** 2, 1)
    # A delay becomes a rise through the same velocities that turn a delay time into a depth.
    of_velocities = rise * layers.top_std[1:] / layers.depth[1:].hypot(layers.top_std[1:] + TINY)
    return replace(layers, rise=rise, rise_std=variance.sqrt().hypot(of_velocities)), chance
