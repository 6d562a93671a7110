"""The point of the first arrival that is picked, if it is not the onset. Lengths are in samples."""

import torch
from torch import Tensor

from torchtomo.numerics.signal import local_maxima, vertex, windows_at
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.options import Convention

# The point is sought for so long after the onset, on a trace that is smoothed by this much.
REACH = 5 * SAMPLES_PER_PERIOD // 4
SMOOTHING = 0.06 * SAMPLES_PER_PERIOD
# A narrow band rings for so many lobes more before its peak. Each is within this of the last.
RINGING, NEXT_LOBE = 3, 3 * SAMPLES_PER_PERIOD // 4
# The wave swings about the level of the half period before its onset.
LEVEL = SAMPLES_PER_PERIOD // 2
WEAKEST_LOBE = 0.15  # of the strongest


def _main_lobe(lobes: Tensor, start: Tensor) -> Tensor:
    """From the lobe at `start`, on to each next one for as long as that is higher."""
    sample = torch.arange(lobes.shape[-1], device=lobes.device)
    for _ in range(RINGING):
        ahead = sample - start[..., None]
        start = (lobes * ((ahead >= 0) & (ahead <= NEXT_LOBE))).argmax(-1)
    return start


def convention_lag(traces: Tensor, onset: Tensor, convention: Convention) -> Tensor:
    """How long after each `onset` : (traces, candidates) its point comes; NaN if it has none."""
    if convention == "onset":
        return torch.zeros_like(onset)
    length = REACH + (RINGING * NEXT_LOBE if convention == "zero-phase" else 0)
    waves = windows_at(smooth(traces.nan_to_num(), SMOOTHING), onset - LEVEL, LEVEL + length)
    waves = waves[..., LEVEL:] - waves[..., :LEVEL].mean(-1, keepdim=True)
    strongest = waves[..., :REACH].abs().amax(-1, keepdim=True)

    height = {"peak": waves, "trough": -waves, "zero-phase": waves.abs()}[convention]
    is_lobe = local_maxima(height) & (height > WEAKEST_LOBE * strongest)
    # A zero-phase wavelet arrives at its strongest lobe. The others take the first of their sign.
    if convention == "zero-phase":
        lobes = height * is_lobe
        best = _main_lobe(lobes, lobes[..., :REACH].argmax(-1))
    else:
        best = is_lobe.float().argmax(-1)
    return vertex(height, best).masked_fill(~is_lobe[..., :REACH].any(-1), torch.nan)
