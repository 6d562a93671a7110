"""Traveltimes in flat layers, for a source and receivers on the surface.

N thicknesses and N + 1 slownesses give 2 N + 1 phases, in this order: the waves that run along the
top of layers 0 to N, which are the direct wave and then the head waves; and the reflections from
the bases of layers 0 to N - 1.
"""

import torch
from torch import Tensor

from torchtomo.numerics.arrays import ArrayLike, as_floats

NEWTON_STEPS = 6
# The least squared cosine of a ray's angle, which keeps a level ray's derivatives finite.
LEAST_COSINE2 = 1e-14


def _vertical_slowness(slowness: Tensor, horizontal: Tensor) -> Tensor:
    return (slowness**2 - horizontal**2).clamp(min=LEAST_COSINE2 * slowness.detach() ** 2).sqrt()


def ray_parameter(slowness: Tensor, thickness: Tensor, offset: Tensor) -> Tensor:
    """The horizontal slowness, (..., offsets), of the reflection from below the layers (..., n).

    The offset is concave and rising in the tangent of the ray's angle in the fastest layer. So
    Newton's method climbs to the answer from a tangent of zero without overshooting.
    """
    least = torch.where(thickness > 0, slowness, torch.inf).amin(-1, keepdim=True)
    sine_ratio = (least / slowness).clamp(max=1)[..., None]
    reach = 2 * thickness[..., None] * sine_ratio
    flattening = 1 - sine_ratio**2
    tangent = offset / reach.sum(-2)
    for _ in range(NEWTON_STEPS):
        stretch = (1 + flattening * tangent[..., None, :] ** 2).rsqrt()
        shortfall = offset - tangent * (reach * stretch).sum(-2)
        tangent = tangent + shortfall / (reach * stretch**3).sum(-2)
    return least * tangent * (1 + tangent**2).rsqrt()


def reflection_times(slowness: Tensor, thickness: Tensor, offset: Tensor) -> Tensor:
    """(..., offsets): from the base of the layers, which are (..., n).

    The time p x + 2 Σ h √(s² - p²) is stationary in p, so its derivatives are exact with p fixed.
    """
    p = ray_parameter(slowness.detach(), thickness.detach(), offset)
    vertical = _vertical_slowness(slowness[..., None], p[..., None, :])
    return p * offset + 2 * (thickness[..., None] * vertical).sum(-2)


def head_wave_times(
    slowness: Tensor, thickness: Tensor, refractor: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """Along a `refractor` : (..., 1) under the layers: times, and where the wave exists.

    It exists only beyond the critical distance, and only if every layer above is slower.
    """
    vertical = _vertical_slowness(slowness, refractor)
    intercept = 2 * (thickness * vertical).sum(-1, keepdim=True)
    critical = 2 * (thickness * refractor / vertical).sum(-1, keepdim=True)
    is_fastest = ((slowness > refractor) | (thickness == 0)).all(-1, keepdim=True)
    return refractor * offset + intercept, is_fastest & (offset >= critical)


def layered_times(
    slowness: ArrayLike, thickness: ArrayLike, offset: ArrayLike
) -> tuple[Tensor, Tensor]:
    """The times of every phase in N flat layers over a half-space. They are differentiable.

    Parameters
    ----------
    slowness : array_like, shape (..., N + 1)
        From the top down, s/m. The last is the half-space's.
    thickness : array_like, shape (..., N)
        m.
    offset : array_like, shape (offsets,)
        From the source along the surface, m.

    Returns
    -------
    time : Tensor, shape (..., 2 N + 1, offsets)
        Seconds: the direct wave, the N head waves, and then the N reflections.
    exists : Tensor of bool, the same shape
        False inside a head wave's critical distance, and under a faster layer.

    Examples
    --------
    >>> time, exists = tt.layered_times([1 / 600, 1 / 1000], [15], [40])
    >>> time.flatten().round(decimals=4).tolist()
    [0.0667, 0.08, 0.0833]
    """
    slowness = as_floats(slowness, "slowness")
    thickness = as_floats(thickness, "thickness", slowness.device)
    offset = as_floats(offset, "offset", slowness.device)
    count = thickness.shape[-1]
    # Row k keeps the layers above layer k, and gives the others no thickness.
    is_above = torch.ones(count + 1, count, dtype=thickness.dtype, device=thickness.device).tril(-1)
    crossed = thickness[..., None, :] * is_above
    layers = slowness[..., None, :-1]
    along, exists = head_wave_times(layers, crossed, slowness[..., None], offset)
    reflected = reflection_times(layers, crossed[..., 1:, :], offset)
    always = torch.ones_like(reflected, dtype=torch.bool)
    return torch.cat([along, reflected], -2), torch.cat([exists, always], -2)
