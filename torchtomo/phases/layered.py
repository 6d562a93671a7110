"""Traveltimes in flat layers, for a source and receivers on the surface.

N thicknesses and N + 1 slownesses give 2 N + 1 phases, in this order: the waves that run along the top of layers
0 to N (the direct wave, then the head waves), and the reflections from the bases of layers 0 to N - 1.
"""

import torch
from torch import Tensor

NEWTON_STEPS = 6


def phase_names(layers: int) -> list[tuple[str, int]]:
    return [
        ("direct", 0),
        *(("refraction", k) for k in range(1, layers + 1)),
        *(("reflection", k) for k in range(layers)),
    ]


def _vertical(slowness: Tensor, horizontal: Tensor) -> Tensor:
    return (slowness**2 - horizontal**2).clamp(min=1e-14 * slowness.detach() ** 2).sqrt()


def ray_parameter(slowness: Tensor, thickness: Tensor, offset: Tensor) -> Tensor:
    """The horizontal slowness, (..., offsets), of the ray reflected below the layers `thickness` : (..., n).

    In the tangent u of the ray's angle in the fastest layer, the offset is concave and rising, so Newton's method
    climbs to the answer from u = 0 without overshooting.
    """
    least = torch.where(thickness > 0, slowness, torch.inf).amin(-1, keepdim=True)
    ratio = (least / slowness).clamp(max=1)[..., None]
    reach, flattening = 2 * thickness[..., None] * ratio, 1 - ratio**2
    u = offset / reach.sum(-2)
    for _ in range(NEWTON_STEPS):
        stretch = (1 + flattening * u[..., None, :] ** 2).rsqrt()
        u = u + (offset - u * (reach * stretch).sum(-2)) / (reach * stretch**3).sum(-2)
    return least * u * (1 + u**2).rsqrt()


def reflection_times(slowness: Tensor, thickness: Tensor, offset: Tensor) -> Tensor:
    """(..., offsets): from the base of the layers given, both (..., n).

    The time p x + 2 Σ h √(s² - p²) is stationary in p, so its derivatives are exact with p held fixed.
    """
    p = ray_parameter(slowness.detach(), thickness.detach(), offset)
    return p * offset + 2 * (
        thickness[..., None] * _vertical(slowness[..., None], p[..., None, :])
    ).sum(-2)


def head_wave_times(
    slowness: Tensor, thickness: Tensor, refractor: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """Along a `refractor` : (..., 1) under the layers given: times, and where the wave exists, both (..., offsets).

    It exists only beyond the critical distance, and only if every layer above is slower.
    """
    vertical = _vertical(slowness, refractor)
    critical = 2 * (thickness * refractor / vertical).sum(-1, keepdim=True)
    slower = ((slowness > refractor) | (thickness == 0)).all(-1, keepdim=True)
    return refractor * offset + 2 * (thickness * vertical).sum(-1, keepdim=True), slower & (
        offset >= critical
    )


def layered_times(slowness: Tensor, thickness: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Every phase's times, s, and where it exists: both (..., phases, offsets).

    slowness : (..., N + 1), s/m, the last being the half-space's. thickness : (..., N), m. offset : (offsets,), m.
    """
    count = thickness.shape[-1]
    # Row k keeps the layers above layer k; the others get no thickness.
    above = torch.ones(count + 1, count, dtype=thickness.dtype, device=thickness.device).tril(-1)
    layers, crossed = slowness[..., None, :-1], thickness[..., None, :] * above
    along, exists = head_wave_times(layers, crossed, slowness[..., None], offset)
    reflected = reflection_times(layers, crossed[..., 1:, :], offset)
    return torch.cat([along, reflected], -2), torch.cat(
        [exists, torch.ones_like(reflected, dtype=torch.bool)], -2
    )
