"""Candidate arrivals: the strongest local maxima of each trace's correlation. Times are in samples."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.signal import analytic, local_maxima, sample_at

MOST_CANDIDATES = 6
# What is left below this share of a trace's first peak may be only the ripple of an event that was removed.
QUIETEST = 0.02


class Peaks(NamedTuple):
    """(gathers, traces, candidates), strongest first."""

    time: Tensor  # NaN where a trace has fewer
    strength: Tensor  # as a share of the trace's strongest; 0 where it has fewer


def find_peaks(
    strength: Tensor, period: float, threshold: float, most: int = MOST_CANDIDATES
) -> Peaks:
    """Maxima of `strength` : (gathers, traces, samples) above `threshold` of each trace's highest.

    A maximum with a higher one within three quarters of a period is that one's side lobe.
    """
    reach = max(1, round(0.75 * period))
    highest = functional.max_pool1d(strength, 2 * reach + 1, 1, reach)
    peaks = strength * (local_maxima(strength) & (strength >= highest))
    height, index = peaks.topk(min(most, strength.shape[-1]))
    before, after = (
        strength.gather(-1, (index + side).clamp(0, strength.shape[-1] - 1)) for side in (-1, 1)
    )
    between = 0.5 * (after - before) / (2 * height - before - after).clamp(min=1e-30)
    share = height / height[..., :1].clamp(min=1e-30)
    kept = (share >= threshold) & (height > 0)
    return Peaks(torch.where(kept, index + between.double(), torch.nan), share * kept)


def without_event(correlation: Tensor, time: Tensor, period: float) -> Tensor:
    """Quieten one gather's `correlation` : (traces, samples) around an event at `time`, side lobes and coda included.

    The event's own envelope, stacked over the traces, says how far those reach.
    """
    envelope = analytic(correlation).abs()
    samples, reach = correlation.shape[-1], round(12 * period)
    noise = (
        envelope.median(-1, keepdim=True)
        .values.maximum(QUIETEST / 2 * envelope.amax(-1, keepdim=True))
        .clamp(min=1e-30)
    )
    lag = torch.arange(-reach, reach + 1, device=time.device)
    level = sample_at(envelope / noise, time[:, None] + lag).nanmedian(0).values.nan_to_num()
    # Only what falls away from the event is its own; a later rise is another event.
    level = torch.cat(
        [level[:reach].flip(0).cummin(0).values.flip(0), level[reach:].cummin(0).values]
    )
    gain = (lag.abs() / period - 0.4).clamp(0, 0.3) / 0.3 / level.clamp(min=1) ** 1.3
    gain[0] = gain[-1] = 1
    distance = (
        (torch.arange(samples, device=time.device) - time[:, None]).round().clamp(-reach, reach)
    )
    return correlation * gain[distance.long() + reach]
