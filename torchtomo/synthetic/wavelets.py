"""Causal wavelets, from a sharp hammer blow to an emergent, nearly symmetric pulse.

Time is counted in dominant periods throughout the synthetics, so nothing here has a time scale.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw

# An emergent wavelet has no sharp start, so it arrives when it reaches this share of its first lobe.
ONSET_LEVEL = 0.0004


@dataclass(frozen=True)
class Wavelet:
    """A chirped sine under a gamma envelope. The fields broadcast against each other."""

    rise: Tensor  # cycles from the start to the envelope's peak
    decay: Tensor  # the tail's decay rate, per cycle
    chirp: Tensor  # how much shorter the first lobe is than the later ones
    phase: Tensor  # radians at the start

    def __call__(self, cycles: Tensor) -> Tensor:
        """The amplitude at `cycles` : (..., samples) after the start."""
        rise, decay, chirp, phase = (
            field[..., None] for field in (self.rise, self.decay, self.chirp, self.phase)
        )
        age = cycles.clamp(min=1e-6)
        # The floor keeps the tails clear of denormal numbers, which are slow.
        envelope = (decay * (rise * (age / rise).log() + rise - age)).clamp(min=-30).exp()
        return (
            envelope
            * torch.sin(2 * math.pi * (age + chirp * age / (1 + 2 * age)) + phase)
            * (cycles > 0)
        )

    def first_lobe(self, level: Tensor | float = ONSET_LEVEL) -> tuple[Tensor, Tensor]:
        """When the first lobe reaches the share `level` of its height, in cycles after the start; and that height."""
        cycles = torch.linspace(0, 0.5, 64, device=self.rise.device)
        reached = self(cycles).cummax(-1).values
        height = reached[..., -1]
        return (reached < (level * height)[..., None]).sum(-1) * cycles[1] - cycles[1] / 2, height


def random_wavelet(draw: Draw, position: Tensor) -> Wavelet:
    """Wavelets that change gradually along `position` : (..., traces), in channel spacings."""
    shape = (*position.shape[:-1], 1)

    def drift(size: float) -> Tensor:
        return (
            size
            * draw.uniform(0, 1, *shape)
            * (draw.smooth(position, 6, 80) + 0.3 * draw.normal(*position.shape))
        )

    rise = (draw.uniform(0.15, 1.05, *shape) * drift(0.25).exp()).clamp(max=1.2)
    decay = (draw.log_uniform(0.9, 6, *shape) * drift(0.2).exp()).clamp(0.3 / rise, 4.2 / rise)
    chirp = (draw.uniform(0, 1, *shape) ** 2 * 1.4 - 0.3 + drift(0.2)).clamp(min=-0.3)
    return Wavelet(rise, decay, chirp, (draw.uniform(-0.5, 0.6, *shape) + drift(0.2)).clamp(min=0))
