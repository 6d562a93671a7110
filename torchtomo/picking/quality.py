"""Signal quality after Mackens et al., "Interpretation of seismic tomography results using data quality and
residual error maps"."""

import torch
from torch import Tensor

# Above this ratio picks hardly improve; scripts/study_snr.py measures it.
SATURATION_SNR = 20.0


def signal_to_noise(traces: Tensor, onset: Tensor, period: int) -> Tensor:
    """The first arrival's greatest amplitude over the mean amplitude of the noise before it.

    traces : (n, samples), NaN where unrecorded. onset : (n, k) and `period` are in samples.
    The result, (n, k), is NaN where too little was recorded before the onset.
    """
    index = onset.round().long()[..., None] + torch.arange(
        -3 * period, period + 1, device=traces.device
    )
    window = traces.gather(1, index.clamp(0, traces.shape[1] - 1).flatten(1)).view_as(index)
    window = torch.where((index >= 0) & (index < traces.shape[1]), window, torch.nan)
    noise, signal = window[..., : 3 * period - 1], window[..., 3 * period :]
    baseline = noise.nanmean(-1, keepdim=True)
    peak = (signal - baseline).abs().nan_to_num().amax(-1)
    ratio = peak / torch.maximum((noise - baseline).abs().nanmean(-1), 1e-5 * peak + 1e-30)
    return torch.where(noise.isfinite().sum(-1) >= 3, ratio, torch.nan)


def quality_weight(snr: Tensor) -> Tensor:
    """The ratio saturated, then normalised to the survey's highest. An unknown ratio gets the median weight."""
    saturated = snr.clamp(max=SATURATION_SNR)
    saturated = torch.where(snr.isnan(), saturated.nanmedian().nan_to_num(1.0), saturated)
    return saturated / saturated.max().clamp(min=1e-30)
