"""Signal quality, after Mackens et al.

The paper is "Interpretation of seismic tomography results using data quality and residual error
maps".
"""

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY

# Above this ratio picks hardly improve; scripts/study_snr.py measures it.
SATURATION_SNR = 20.0
# Just before the onset, where the noise is that which the pick had to stand out from.
NOISE_PERIODS = 3
FEWEST_NOISE_SAMPLES = 3
# The ratio of a noise-free synthetic.
GREATEST_SNR = 1e5


def signal_to_noise(traces: Tensor, onset: Tensor, period: int) -> Tensor:
    """The first arrival's greatest amplitude over the mean amplitude of the noise before it.

    `traces` is (n, samples), with NaN where nothing was recorded. `onset` : (n, k) and `period` are
    in samples. The result, (n, k), is NaN where too little was recorded before the onset.
    """
    samples = traces.shape[1]
    lead = NOISE_PERIODS * period
    index = onset.round().long()[..., None] + torch.arange(-lead, period + 1, device=traces.device)
    window = traces.gather(1, index.clamp(0, samples - 1).flatten(1)).view_as(index)
    window = torch.where((index >= 0) & (index < samples), window, torch.nan)
    noise = window[..., : lead - 1]
    baseline = noise.nanmean(-1, keepdim=True)
    peak = (window[..., lead:] - baseline).abs().nan_to_num().amax(-1)
    noise_level = torch.maximum((noise - baseline).abs().nanmean(-1), peak / GREATEST_SNR + TINY)
    return torch.where(
        noise.isfinite().sum(-1) >= FEWEST_NOISE_SAMPLES, peak / noise_level, torch.nan
    )


def quality_weight(snr: Tensor) -> Tensor:
    """The ratio saturated, and over the survey's highest. An unknown one gets the median weight."""
    saturated = snr.clamp(max=SATURATION_SNR)
    saturated = torch.where(snr.isnan(), saturated.nanmedian().nan_to_num(1.0), saturated)
    return saturated / saturated.max().clamp(min=TINY)
