"""Lift a weak arrival out of the noise, by adding its neighbours along the local slope.

Lengths are in samples.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import windows_at
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.network.neighbours import Chain, local_slope
from torchtomo.picking.traces.quality import signal_to_noise

# A trace is stacked below this signal-to-noise ratio. A stack blurs statics, so no others are.
WEAK_SNR = 8
# Neighbours on each side, whose weights fall steadily.
REACH = 2
# All traces get one level, as measured from so long before the onset to so long after it.
BEFORE, AFTER = 3 * SAMPLES_PER_PERIOD, SAMPLES_PER_PERIOD // 2


def _balanced(traces: Tensor, onset: Tensor) -> Tensor:
    lag = torch.arange(traces.shape[-1], device=traces.device) - onset[:, None]
    near = traces.masked_fill((lag < -BEFORE) | (lag > AFTER), torch.nan)
    mean = near.nanmean(-1, keepdim=True)
    level = (near - mean).square().nanmean(-1, keepdim=True).sqrt()
    return ((traces - mean) / (level + TINY**0.5)).nan_to_num()


def stacked(traces: Tensor, onset: Tensor, chain: Chain) -> Tensor:
    """`traces` are NaN where nothing was recorded, and `onset` is a first idea of each one's."""
    if not chain.is_linked.any():
        return traces
    onset = onset[chain.rows]
    live = traces[chain.rows]
    snr = signal_to_noise(live, onset[:, None], SAMPLES_PER_PERIOD)[:, 0]
    weak = (snr < WEAK_SNR).nonzero()[:, 0]
    if not len(weak):
        return traces
    slope = local_slope(onset, chain.is_linked).nan_to_num().double()
    moveout = functional.pad(slope.cumsum(0), (1, 0))
    gather = functional.pad((~chain.is_linked).cumsum(0), (1, 0))
    balanced = _balanced(live, onset)

    total = balanced[weak]
    for step in (*range(-REACH, 0), *range(1, REACH + 1)):
        other = (weak + step).clamp(0, len(live) - 1)
        counts = (other == weak + step) & (gather[other] == gather[weak])
        shift = (moveout[other] - moveout[weak]).float()
        aligned = windows_at(balanced[other], shift[:, None], traces.shape[-1])[:, 0]
        total += (1 - abs(step) / (REACH + 1)) * aligned * counts[:, None]
    return traces.index_copy(0, chain.rows[weak], total.masked_fill(live[weak].isnan(), torch.nan))
