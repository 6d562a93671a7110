"""The loose numbers of layered ground, which the picks hardly fix. Each family draws its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.random import Range, seeded

# The share by which velocity rises across a layer. Soil may be uniform, or its own weight may
# double its velocity. A buried layer is already under load. Rock grows fresher with depth.
SOIL_RISE = (0.015, 1.2)
BURIED_RISE = (0.015, 0.3)
ROCK_RISE = (0.03, 0.8)
# Most of the cover's layers are nearly uniform, so the prior density of each one's log rise falls
# as this power of the rise.
UNIFORM_COVER_POWER = 1 / 2
# Of a boundary, over its depth: from sharper than a cell to a change that spans the cover.
WIDTH = (0.015, 0.3)
# Of depth, in velocity's power law: from a quarter, as in loose sand, to an even gradient.
EXPONENT = (0.25, 1.0)
# The variation of the cover's log velocity: from well-sorted soil to till with boulders.
TEXTURE = (0.02, 0.2)
# A hidden layer has up to this share of the jump in log velocity. A faster one would pass for rock.
FASTEST_HIDDEN = 0.8
# It has at least this share of the greatest thickness that can hide. A thinner one hardly matters.
THINNEST_HIDDEN = 0.4


class Traits(NamedTuple):
    """One draw. Each tensor has a value for each layer or boundary below any water."""

    chance: float  # its share of the prior, among those that were drawn with it
    rise: Tensor
    width: Tensor
    exponent: Tensor
    texture: float
    hidden_speed: float
    hidden_thickness: float


def drawn_traits(
    count: int, interfaces: int, device: torch.device, *, ends_in_rock: bool = True
) -> list[Traits]:
    """A Latin hypercube: each number takes the middle of each of `count` equal parts of its range.

    It is a rule of quadrature, so it does not follow the user's seed. Unless the ground
    `ends_in_rock`, its deepest layer is a bed like the others.
    """
    generator = seeded(interfaces)

    def uniform() -> Tensor:
        order = torch.randperm(count, generator=generator, device="cpu")
        return ((order + 1 / 2) / count).to(device, torch.float32)

    def log_uniform(ranges: list[Range]) -> Tensor:
        columns = [low * (high / low) ** uniform() for low, high in ranges]
        return torch.stack(columns, -1) if columns else uniform()[:, None][:, :0]

    beds = interfaces if ends_in_rock else interfaces + 1
    ranges = [SOIL_RISE, *[BURIED_RISE] * interfaces][:beds] + [ROCK_RISE] * ends_in_rock
    rise = log_uniform(ranges)
    density = rise[:, :beds].prod(-1) ** -UNIFORM_COVER_POWER
    columns = (
        (density / density.sum()).tolist(),
        rise,
        log_uniform([WIDTH] * interfaces),
        log_uniform([EXPONENT] * (interfaces + 1)),
        log_uniform([TEXTURE])[:, 0].tolist(),
        (FASTEST_HIDDEN * uniform()).tolist(),
        (THINNEST_HIDDEN + (1 - THINNEST_HIDDEN) * uniform()).tolist(),
    )
    traits = [Traits(*row) for row in zip(*columns, strict=True)]
    # The first shows whether the others are worth fitting, so it has the most middling soil.
    rank = rise[:, 0].argsort().tolist()
    traits.insert(0, traits.pop(rank[(count - 1) // 2]))
    return traits
