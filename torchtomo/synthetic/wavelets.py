"""Causal wavelets, from a sharp hammer blow to an emergent pulse; and zero-phase ones."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.arrays import LEAST_EXPONENT
from torchtomo.numerics.random import Draw, Range

# An emergent wavelet has no sharp start, so it arrives at this share of its first lobe's height.
ONSET_LEVEL = 0.01
LOBE_POINTS = 64
# A zero-phase wavelet has no start, so it arrives with the lobe before its peak. Both are in
# cycles.
PEAK_AFTER_ONSET = 0.75
SIDE_LOBES = 1.6
YOUNGEST = 1e-6  # cycles, under a logarithm


@dataclass(frozen=True)
class _Shapes:
    """Each of a wavelet's four numbers, and how far it may drift along the spread."""

    rise: Range = (0.15, 1.05)
    rise_drift: float = 0.25
    longest_rise: float = 1.2
    decay: Range = (0.9, 6)
    decay_drift: float = 0.2
    sharpness: Range = (0.3, 4.2)  # decay times rise: the power by which the envelope starts
    chirp: Range = (-0.3, 1.1)
    chirp_drift: float = 0.2
    phase: Range = (-0.5, 0.6)  # those below zero become zero, as most causal wavelets have
    phase_drift: float = 0.2
    drift_wavelengths: Range = (6, 80)
    jitter_over_drift: float = 0.3
    bandwidth: Range = (0.9, 1.4)  # of a zero-phase wavelet, over its central frequency


SHAPES = _Shapes()


class Wavelet(NamedTuple):
    """A chirped sine under a gamma envelope. The fields broadcast against each other."""

    rise: Tensor  # cycles from the start to the envelope's peak
    decay: Tensor  # the tail's decay rate, per cycle
    chirp: Tensor  # how much shorter the first lobe is than the later ones
    phase: Tensor  # radians at the start
    bandwidth: Tensor  # above zero, the wavelet is a zero-phase one of this bandwidth instead

    def __call__(self, cycles: Tensor) -> Tensor:
        """The amplitude at `cycles` : (..., samples) after the start."""
        rise, decay, chirp, phase, bandwidth = (values[..., None] for values in self)
        age = cycles.clamp(min=YOUNGEST)
        envelope = (
            (decay * (rise * (age / rise).log() + rise - age)).clamp(min=LEAST_EXPONENT).exp()
        )
        turns = age + chirp * age / (1 + 2 * age)
        causal = envelope * torch.sin(2 * math.pi * turns + phase) * (cycles > 0)
        if not bandwidth.any():
            return causal
        lag = cycles - PEAK_AFTER_ONSET
        taper = (-((lag / SIDE_LOBES) ** 2)).clamp(min=LEAST_EXPONENT).exp()
        symmetric = -torch.cos(2 * math.pi * lag) * torch.sinc(bandwidth * lag) * taper
        return torch.where(bandwidth > 0, symmetric, causal)

    def first_lobe(self) -> tuple[Tensor, Tensor]:
        """The cycles until the first lobe reaches `ONSET_LEVEL` of its height; and that height."""
        cycles = torch.linspace(
            0, 1 / 2, LOBE_POINTS, dtype=self.rise.dtype, device=self.rise.device
        )
        step = cycles[1]
        reached = self(cycles).cummax(-1).values
        height = reached[..., -1]
        points_below = (reached < (ONSET_LEVEL * height)[..., None]).sum(-1)
        return points_below * step - step / 2, height


def random_wavelet(draw: Draw, position: Tensor, is_zero_phase: Tensor | None = None) -> Wavelet:
    """Wavelets that change gradually along `position` : (gathers, ..., traces)."""
    one = (*position.shape[:-1], 1)

    def drift(most: float) -> Tensor:
        size = most * draw.uniform(0, 1, *one)
        gradual = draw.smooth(position, *SHAPES.drift_wavelengths)
        return size * (gradual + SHAPES.jitter_over_drift * draw.normal(*position.shape))

    rise = draw.uniform(*SHAPES.rise, *one) * drift(SHAPES.rise_drift).exp()
    rise = rise.clamp(max=SHAPES.longest_rise)
    decay = draw.log_uniform(*SHAPES.decay, *one) * drift(SHAPES.decay_drift).exp()
    decay = decay.clamp(SHAPES.sharpness[0] / rise, SHAPES.sharpness[1] / rise)
    least, most = SHAPES.chirp
    # Squared, since a strong chirp is rare.
    chirp = draw.uniform(0, 1, *one) ** 2 * (most - least) + least + drift(SHAPES.chirp_drift)
    phase = draw.uniform(*SHAPES.phase, *one) + drift(SHAPES.phase_drift)
    bandwidth = torch.zeros_like(rise)
    if is_zero_phase is not None:
        each_gather = is_zero_phase.view(-1, *[1] * (position.ndim - 1))
        bandwidth += each_gather * draw.uniform(*SHAPES.bandwidth, *each_gather.shape)
    return Wavelet(rise, decay, chirp.clamp(min=least), phase.clamp(min=0), bandwidth)
