"""Mateeva's features, the peaks and troughs of a trace, each with a quality factor and an onset."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.signal import local_maxima
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.network.inference import NEGLIGIBLE, Onsets
from torchtomo.picking.traces.quality import signal_to_noise

KEPT = 6
# The lengths below are in samples. Features are found on a trace that is smoothed by this much, or
# every ripple of noise would be one.
FEATURE_SMOOTHING = 0.14 * SAMPLES_PER_PERIOD
# An onset belongs to the feature that is nearest to this long after it.
USUAL_RISE = round(0.3 * SAMPLES_PER_PERIOD)
# The onset's probability within this distance of its centre describes the same feature.
REACH = 0.3 * SAMPLES_PER_PERIOD
CENTRING_ROUNDS = 2


class Candidates(NamedTuple):
    """Each trace's best features, best first: (traces, KEPT) unless noted. Times are in s."""

    peak: Tensor  # the time of the peak or trough
    onset: Tensor  # the time of the onset that leads to it
    onset_std: Tensor  # if this is the right feature
    p_ratio: Tensor  # Mateeva's: the feature's quality factor over their sum along the trace
    share: Tensor  # the same in the light of the neighbouring traces
    lag: Tensor  # from the onset to the point that the user picks
    snr: Tensor
    arrival: Tensor  # (traces,): the probability that there is an arrival, which is also that sum
    elsewhere: Tensor  # (traces,): the chance, however thinly spread, of a quite different onset

    @property
    def quality_factor(self) -> Tensor:
        return self.share * self.arrival[:, None]

    def reordered(self, order: Tensor) -> "Candidates":
        """With each trace's features in the `order` : (traces, KEPT)."""
        return Candidates(*(part.gather(1, order) if part.ndim == 2 else part for part in self))


def _owners(traces: Tensor) -> Tensor:
    """For an onset at each sample, the sample of the feature that it would lead to."""
    samples = traces.shape[-1]
    sample = torch.arange(samples, device=traces.device)
    smoothed = smooth(traces.nan_to_num(), FEATURE_SMOOTHING)
    is_feature = local_maxima(smoothed) | local_maxima(-smoothed)
    next_feature = torch.where(is_feature, sample, samples - 1).flip(-1).cummin(-1).values.flip(-1)
    last_feature = torch.where(is_feature, sample, -samples).cummax(-1).values

    expected = (sample + USUAL_RISE).clamp(max=samples - 1)
    later = next_feature[:, expected]
    earlier = last_feature[:, expected]
    is_earlier = (expected - earlier < later - expected) & (earlier > sample)
    return torch.where(is_earlier, earlier, later)


def _centred(onset: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of the probability near each `onset`, whichever feature owns it."""
    samples = density.shape[-1]
    span = round(2 * REACH)
    near = onset.round().long()[..., None] + torch.arange(-span, span + 1, device=onset.device)
    mass = density.gather(1, near.clamp(0, samples - 1).flatten(1)).view_as(near)
    mass = mass * ((near >= 0) & (near < samples)) + NEGLIGIBLE
    for _ in range(CENTRING_ROUNDS):
        weight = mass * (1 + REACH - (near - onset[..., None]).abs()).clamp(0, 1)
        weight = weight / weight.sum(-1, keepdim=True)
        onset = (weight * near).sum(-1)
    return onset, (weight * (near - onset[..., None]) ** 2).sum(-1).sqrt()


def find_candidates(onsets: Onsets) -> Candidates:
    """Share the probability of an onset out among the features of each trace."""
    density = onsets.density
    sample = torch.arange(density.shape[-1], device=density.device)
    owner = _owners(onsets.traces)
    p_ratio, peak = torch.zeros_like(density).scatter_add_(1, owner, density).topk(KEPT)
    moment = torch.zeros_like(density).scatter_add_(1, owner, density * sample).gather(1, peak)
    mean = torch.where(
        p_ratio > NEGLIGIBLE, moment / p_ratio.clamp(min=NEGLIGIBLE), peak - USUAL_RISE
    )
    onset, onset_std = _centred(mean.clamp(min=0), density)
    clock = onsets.clock
    return Candidates(
        peak=clock.start + clock.step * peak.double(),
        onset=clock.start + clock.step * onset.double(),
        onset_std=clock.step * onset_std.double(),
        p_ratio=p_ratio.clamp(max=1),
        share=p_ratio.clamp(max=1),
        lag=torch.zeros_like(onset).double(),
        snr=signal_to_noise(onsets.traces, onset, SAMPLES_PER_PERIOD),
        arrival=onsets.arrival,
        elsewhere=onsets.elsewhere,
    )
