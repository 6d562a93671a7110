"""Elliptical anisotropy: how a ray's speed depends on its direction.

Along the unit vector n, a ray takes  s √(n·A n)  seconds a metre. The slowness s is the geometric
mean of the fast and the slow direction's. With angles counted from +x towards the grid's first
axis, the ellipse is held as its elongation,

    E = sinh(log(fast / slow)) (cos 2·dip, sin 2·dip),

    n·A n = √(1 + |E|²) - E · (cos 2·angle, sin 2·angle).

Unlike a ratio and a dip, E passes smoothly through isotropy, and -E gives the inverse of A. An
elongation is (..., 2); or (..., 1) if it has no tilt, as it must be in a volume.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY


def as_elongation(ratio: Tensor, dip: Tensor) -> Tensor:
    """From the fast velocity over the slow one, and the fast direction in degrees."""
    doubled = 2 * dip.deg2rad()
    strength = (ratio - 1 / ratio) / 2
    return torch.stack([strength * doubled.cos(), strength * doubled.sin()], -1)


def with_tilt(elongation: Tensor) -> Tensor:
    """As (..., 2)."""
    return functional.pad(elongation, (0, 2 - elongation.shape[-1]))


def ratio_of(elongation: Tensor) -> Tensor:
    """The fast velocity over the slow one."""
    return elongation.norm(dim=-1).asinh().exp()


def dip_of(elongation: Tensor) -> Tensor:
    """The fast direction in degrees, above -90 and up to 90."""
    level, tilt = with_tilt(elongation).unbind(-1)
    return torch.atan2(tilt, level).rad2deg() / 2


def metric(elongation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The entries of A: along the first axis, along each other axis, and between the two."""
    level, tilt = with_tilt(elongation).unbind(-1)
    mean = (1 + level**2 + tilt**2).sqrt()
    return mean + level, mean - level, -tilt


def stretched(vectors: Tensor, elongation: Tensor) -> Tensor:
    """A times `vectors` : (..., ndim), whose columns are in the order of the grid's axes."""
    first, other, between = (entry[..., None] for entry in metric(elongation))
    along_axes = torch.cat([first * vectors[..., :1], other * vectors[..., 1:]], -1)
    return along_axes + between * vectors.flip(-1)


def bearing(vectors: Tensor) -> Tensor:
    """The cosine and the sine of twice the angle of `vectors` : (..., ndim), as (..., 2)."""
    rise = vectors[..., 0]
    length2 = vectors.square().sum(-1).clamp(min=TINY)
    return torch.stack([1 - 2 * rise**2 / length2, 2 * rise * vectors[..., -1] / length2], -1)


def slowdown(elongation: Tensor, bearings: Tensor) -> Tensor:
    """√(n·A n): the slowness along rays of these `bearings`, over the mean slowness."""
    mean = (1 + elongation.square().sum(-1)).sqrt()
    return (mean - (elongation * bearings[..., : elongation.shape[-1]]).sum(-1)).sqrt()
