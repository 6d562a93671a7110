"""Mateeva's features, the peaks and troughs of a trace, each with a quality factor and an onset."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.signal import local_maxima, smooth
from torchtomo.picking.network import SAMPLES_PER_PERIOD
from torchtomo.picking.quality import signal_to_noise

KEPT = 6
# An onset belongs to the feature nearest to this many samples after it.
USUAL_RISE = round(0.3 * SAMPLES_PER_PERIOD)
# The onset's probability within this many samples of its centre describes the same feature.
REACH = 0.3 * SAMPLES_PER_PERIOD


@dataclass(frozen=True)
class Candidates:
    """Each trace's best features, best first: (traces, KEPT) unless noted. Times are in s."""

    peak: Tensor  # the time of the peak or trough
    onset: Tensor  # the time of the onset that leads to it
    deviation: Tensor  # that onset's standard deviation, if this is the right feature
    share: Tensor  # Mateeva's p-ratio: the feature's quality factor over the sum along the trace
    snr: Tensor
    arrival: Tensor  # (traces,): the probability that there is an arrival, which is also that sum
    doubt: Tensor  # (traces,): the chance, however thinly spread, that the onset is elsewhere

    @property
    def quality_factor(self) -> Tensor:
        return self.share * self.arrival[:, None]


def find_candidates(
    traces: Tensor, density: Tensor, arrival: Tensor, doubt: Tensor, start: float, step: float
) -> Candidates:
    """Share the network's onset `density` out among the features of `traces`, both (n, samples); NaN is unrecorded."""
    samples = traces.shape[-1]
    sample = torch.arange(samples, device=traces.device)
    # Only the dominant band counts, or every ripple of noise would be a feature.
    smoothed = smooth(traces.nan_to_num(), 0.14 * SAMPLES_PER_PERIOD)
    is_feature = local_maxima(smoothed) | local_maxima(-smoothed)
    following = torch.where(is_feature, sample, samples - 1).flip(-1).cummin(-1).values.flip(-1)
    preceding = torch.where(is_feature, sample, -samples).cummax(-1).values
    expected = (sample + USUAL_RISE).clamp(max=samples - 1)
    following, preceding = following[:, expected], preceding[:, expected]
    owner = torch.where(
        (expected - preceding < following - expected) & (preceding > sample), preceding, following
    )
    share, peak = torch.zeros_like(density).scatter_add_(1, owner, density).topk(KEPT)
    moment = torch.zeros_like(density).scatter_add_(1, owner, density * sample).gather(1, peak)
    onset = torch.where(share > 1e-12, moment / share.clamp(min=1e-12), peak - USUAL_RISE).clamp(
        min=0
    )

    # The correction from peak to onset: the centre of the probability nearby, whichever feature owns its flanks.
    near = (onset.round().long()[..., None] + torch.arange(-12, 13, device=traces.device)).flatten(
        1
    )
    mass = (
        density.gather(1, near.clamp(0, samples - 1)) * ((near >= 0) & (near < samples))
    ).unflatten(1, (KEPT, -1))
    near = near.view_as(mass)
    for _ in range(2):
        weight = (mass + 1e-12) * (1 + REACH - (near - onset[..., None]).abs()).clamp(0, 1)
        weight = weight / weight.sum(-1, keepdim=True)
        onset = (weight * near).sum(-1)
    deviation = (weight * (near - onset[..., None]) ** 2).sum(-1).sqrt()
    snr = signal_to_noise(traces, onset, SAMPLES_PER_PERIOD)
    times = (start + step * peak.double(), start + step * onset.double(), step * deviation.double())
    return Candidates(*times, share.clamp(max=1), snr, arrival, doubt)
