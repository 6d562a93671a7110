"""The waves that reach each trace, for batches of training gathers.

Closed forms stand in for the eikonal solver, because training needs new ground for every gather.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw, Range

# Of a gather being unevenly spaced, and by how much; and of a gap after a channel, and its width.
UNEVEN_CHANCE, JITTER = 0.3, (-0.5, 0.5)
GAP_CHANCE, GAP = 0.015, (1, 6)


@dataclass(frozen=True)
class _Statics:
    size: Range = (0.003, 0.1)
    bad_planting_chance: float = 0.02
    bad_planting_excess: float = 3
    fault_chance: float = 0.006  # between two channels
    fault: Range = (-0.5, 0.5)
    trigger_error_chance: float = 0.25
    trigger_error: Range = (-0.25, 0.4)


STATICS = _Statics()


@dataclass(frozen=True)
class Arrivals:
    """The later waves have the shape (gathers, waves, traces), and the rest (gathers, traces)."""

    position: Tensor  # along the spread or the hole
    offset: Tensor  # distance from the source
    first: Tensor  # first-arrival time
    strength: Tensor  # its signed amplitude
    later: Tensor  # times of the other waves; the first of them is the shear or surface wave
    later_strength: Tensor  # their amplitudes over the first arrival's
    later_period: Tensor  # their periods over the first arrival's


def channel_positions(draw: Draw, gathers: int, traces: int) -> Tensor:
    """Even or uneven spacing, with gaps, starting at zero."""
    jitter = draw.chance(UNEVEN_CHANCE, gathers, 1) * draw.uniform(*JITTER, gathers, traces)
    gaps = draw.chance(GAP_CHANCE, gathers, traces) * draw.uniform(*GAP, gathers, traces)
    position = (1 + jitter + gaps).cumsum(-1)
    return position - position[:, :1]


def statics(draw: Draw, first: Tensor) -> Tensor:
    """How late each whole trace is, from its planting, faults and the trigger."""
    one = (len(first), 1)
    each = first.shape
    is_badly_planted = draw.chance(STATICS.bad_planting_chance, *each)
    size = draw.log_uniform(*STATICS.size, *one)
    planting = size * draw.normal(*each) * (1 + STATICS.bad_planting_excess * is_badly_planted)
    steps = draw.chance(STATICS.fault_chance, *each) * draw.uniform(*STATICS.fault, *each)
    is_mistimed = draw.chance(STATICS.trigger_error_chance, *one)
    trigger = is_mistimed * draw.uniform(*STATICS.trigger_error, *one)
    # A static cannot be larger than the time itself.
    return (planting + steps.cumsum(-1)) * first.clamp(max=1) + trigger


def after_zero(values: Tensor) -> Tensor:
    """With a zero put first along the last axis."""
    return torch.nn.functional.pad(values, (1, 0))
