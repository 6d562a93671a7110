"""Candidate arrivals: the strongest maxima of each trace's correlation. Times are in samples."""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import analytic, local_maxima, sample_at
from torchtomo.ransac.search import Peaks

MOST_CANDIDATES = 6
# Below this share of a trace's first peak, what is left may be the ripple of a removed event.
QUIETEST = 0.02
SIDE_LOBE = 0.75  # periods
# An event is muted outright this near, and that mute ramps off over the next distance. Its coda is
# turned down out to the last.
MUTE, MUTE_RAMP, CODA = 0.4, 0.3, 12
# A power above one turns the coda down to less than the noise.
SUPPRESSION = 1.3


def find_peaks(
    strength: Tensor, period: float, threshold: float, most: int = MOST_CANDIDATES
) -> Peaks:
    """Maxima of `strength` : (gathers, traces, samples) above `threshold` of a trace's highest."""
    samples = strength.shape[-1]
    reach = max(1, round(SIDE_LOBE * period))
    highest_nearby = functional.max_pool1d(strength, 2 * reach + 1, 1, reach)
    is_peak = local_maxima(strength) & (strength >= highest_nearby)
    height, index = (strength * is_peak).topk(min(most, samples))

    # The top of a parabola through three samples.
    before = strength.gather(-1, (index - 1).clamp(min=0))
    after = strength.gather(-1, (index + 1).clamp(max=samples - 1))
    fraction = (after - before) / 2 / (2 * height - before - after).clamp(min=TINY)
    relative = height / height[..., :1].clamp(min=TINY)
    kept = (relative >= threshold) & (height > 0)
    return Peaks(torch.where(kept, index + fraction.double(), torch.nan), relative * kept)


def without_event(correlation: Tensor, time: Tensor, period: float) -> Tensor:
    """Quieten one gather's `correlation` : (traces, samples) round an event at `time`.

    The event's own envelope, stacked over the traces, says how far its side lobes and coda reach.
    """
    envelope = analytic(correlation).abs()
    least_noise = QUIETEST / 2 * envelope.amax(-1, keepdim=True)
    noise = envelope.median(-1, keepdim=True).values.maximum(least_noise).clamp(min=TINY)
    reach = round(CODA * period)
    lag = torch.arange(-reach, reach + 1, device=time.device)
    level = sample_at(envelope / noise, time[:, None] + lag).nanmedian(0).values.nan_to_num()
    # Only what falls away from the event is its own. A later rise is another event.
    before = level[:reach].flip(0).cummin(0).values.flip(0)
    level = torch.cat([before, level[reach:].cummin(0).values])

    mute = (lag.abs().to(level) / period - MUTE).clamp(0, MUTE_RAMP) / MUTE_RAMP
    gain = mute / level.clamp(min=1) ** SUPPRESSION
    gain[0] = gain[-1] = 1
    sample = torch.arange(correlation.shape[-1], device=time.device)
    distance = (sample - time[:, None]).round().clamp(-reach, reach)
    return correlation * gain[distance.long() + reach]
