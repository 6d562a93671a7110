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
# The wave swings about the level of the half period before its onset.
LEVEL = SAMPLES_PER_PERIOD // 2
WEAKEST_LOBE = 0.15  # of the strongest


def convention_lag(traces: Tensor, onset: Tensor, convention: Convention) -> Tensor:
    """How long after each `onset` : (traces, candidates) its point comes; NaN if it has none."""
    if convention == "onset":
        return torch.zeros_like(onset)
    waves = windows_at(smooth(traces.nan_to_num(), SMOOTHING), onset - LEVEL, LEVEL + REACH)
    waves = waves[..., LEVEL:] - waves[..., :LEVEL].mean(-1, keepdim=True)
    strongest = waves.abs().amax(-1, keepdim=True)

    height = {"peak": waves, "trough": -waves, "zero-phase": waves.abs()}[convention]
    is_lobe = local_maxima(height) & (height > WEAKEST_LOBE * strongest)
    # A zero-phase wavelet arrives at its strongest lobe. The others take the first of their sign.
    rank = height * is_lobe if convention == "zero-phase" else is_lobe.float()
    return vertex(height, rank.argmax(-1)).masked_fill(~is_lobe.any(-1), torch.nan)
