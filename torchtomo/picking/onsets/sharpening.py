"""Sharpen the times of neighbouring picks against each other, by cross-correlation.

A wave's start is faint, but its first lobes say closely how much later one trace is than the next.
Those lags and the onsets are joined by least squares. Lengths are in samples.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import vertex
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.network.neighbours import Chain, waves_at

# Lags are sought this far each way, which is too little to reach another lobe.
LONGEST_LAG = SAMPLES_PER_PERIOD // 5
# A lag between like waves is good to the first deviation. As they differ, it worsens by the second
# for each unit of noise over signal.
LAG_STD, LAG_STD_FROM_NOISE = 0.3, 3.0
# Each sweep spreads the correction by one trace along the gather.
SWEEPS = 30


def _lags(traces: Tensor, onset: Tensor) -> tuple[Tensor, Tensor]:
    """How much later each wave is than the one before, beyond their onsets; and its weight."""
    trials = torch.arange(-LONGEST_LAG, LONGEST_LAG + 1, device=traces.device)
    waves = functional.normalize(waves_at(traces, onset[:, None] + trials), dim=-1)
    ahead = (waves[:-1, LONGEST_LAG, None] * waves[1:]).sum(-1)
    behind = (waves[1:, LONGEST_LAG, None] * waves[:-1]).sum(-1).flip(-1)
    correlation = (ahead + behind) / 2

    peak, best = correlation.max(-1)
    noise = (1 - peak).clamp(min=0) / peak.clamp(min=TINY**0.5)
    is_inside = trials[best].abs() < LONGEST_LAG
    weight = is_inside / (LAG_STD**2 + LAG_STD_FROM_NOISE**2 * noise)
    return vertex(correlation, best) - LONGEST_LAG, weight


def sharpen_onsets(traces: Tensor, onset: Tensor, std: Tensor, chain: Chain) -> Tensor:
    """Each trace's `onset`, moved as far as its deviation `std` allows."""
    rows = chain.rows
    if not chain.is_linked.any():
        return onset
    lag, weight = _lags(traces[rows], onset[rows])
    weight = weight * chain.is_linked
    total = 1 / (std[rows] ** 2 + TINY) + functional.pad(weight, (1, 0))
    total = total + functional.pad(weight, (0, 1))
    move = torch.zeros_like(total)
    for _ in range(SWEEPS):
        from_before = functional.pad(weight * (move[:-1] + lag), (1, 0))
        from_after = functional.pad(weight * (move[1:] - lag), (0, 1))
        move = (from_before + from_after) / total
    return onset.index_add(0, rows, move.to(onset))
