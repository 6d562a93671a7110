"""Trace operations that the picker, the moveout fits and the imaging share. Samples are on the last axis."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def normalised(traces: Tensor) -> Tensor:
    """Each trace less its median and over its peak, as float32. Samples that are not finite become NaN."""
    traces = traces if traces.is_floating_point() else traces.double()
    traces = torch.where(traces.isfinite(), traces, torch.nan)
    centred = (
        traces
        - traces.nanmedian(-1, keepdim=True).values / 2
        - (-traces).nanmedian(-1, keepdim=True).values / -2
    )
    peak = centred.abs().nan_to_num().amax(-1, keepdim=True)
    return (centred / torch.where(peak > 0, peak, 1)).float()


def sample_at(traces: Tensor, position: Tensor, *, stride: float = 1.0) -> Tensor:
    """Cubic interpolation of `traces` : (n, samples) at `position` : (n, m), in samples; NaN off the record.

    `stride` is the spacing of the positions. Above one, the kernel widens to keep out aliases.
    """
    width = max(stride, 1.0)
    reach = math.ceil(2 * width)
    # Traces that start together share their weights.
    shared = position[:1] if bool((position == position[:1]).all()) else position
    index = shared.floor().long()[..., None] + torch.arange(
        1 - reach, reach + 1, device=traces.device
    )
    distance = ((index - shared[..., None]).abs() / width).to(traces.dtype)
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    weight = torch.where(distance < 1, near, far * (distance < 2))
    last = (traces.isfinite().cumsum(-1).amax(-1, keepdim=True) - 1).clamp(min=0)
    index = index.clamp(min=0).flatten(1).minimum(last)
    values = traces.gather(-1, index).view(len(traces), position.shape[1], -1)
    inside = (position > -0.01) & (position < last + 0.01)
    return torch.where(inside, (values * weight).sum(-1) / weight.sum(-1), torch.nan)


def smooth(values: Tensor, deviation: float) -> Tensor:
    """Gaussian smoothing, with `deviation` in samples and zeros beyond the ends."""
    reach = math.ceil(3 * deviation)
    kernel = (
        -0.5 * (torch.arange(-reach, reach + 1, device=values.device) / deviation) ** 2
    ).softmax(0)
    rows = functional.conv1d(
        values.reshape(-1, 1, values.shape[-1]), kernel.to(values.dtype)[None, None], padding=reach
    )
    return rows.view(values.shape)


def local_maxima(values: Tensor) -> Tensor:
    """True at each sample above the one before it and not below the one after."""
    inner = (values[..., 1:-1] > values[..., :-2]) & (values[..., 1:-1] >= values[..., 2:])
    return functional.pad(inner, (1, 1))


def analytic(traces: Tensor) -> Tensor:
    """The complex trace, whose modulus is the envelope."""
    samples = traces.shape[-1]
    spectrum = torch.fft.rfft(traces, 2 * samples)
    spectrum[..., 1:-1] *= 2
    return torch.fft.ifft(spectrum, 2 * samples)[..., :samples]


def spectral_peak(power: Tensor, frequency: Tensor, *, octaves: float = 0.25) -> float:
    """The frequency about which `power` is greatest, once smoothed over `octaves`."""
    power, octave = power[frequency > 0], frequency[frequency > 0].log2()
    trial = torch.linspace(
        float(octave[0]), float(octave[-1]), 200, dtype=octave.dtype, device=power.device
    )
    level = (-0.5 * ((trial[:, None] - octave) / octaves) ** 2).softmax(-1) @ power.to(octave.dtype)
    # A soft maximum moves smoothly with the data, where a hard one would jump between two near-equal peaks.
    weight = (level / level.max().clamp(min=1e-30)) ** 6 + 1e-30
    return float(2 ** ((weight * trial).sum() / weight.sum()))


def dominant_period(traces: Tensor, interval: float) -> float:
    """The period, s, at which normalised `traces` : (n, samples) hold most power. Steady hum and drift count little."""
    traces = traces.nan_to_num()
    samples = traces.shape[-1]
    taper = torch.linspace(0, 20, samples, device=traces.device).flip(0).clamp(max=1)
    power = torch.fft.rfft((traces - traces.mean(-1, keepdim=True)) * taper).abs() ** 2
    power = (power / power.sum(-1, keepdim=True).clamp(min=1e-30)).sqrt().mean(0)[3:]
    if len(power) < 8:
        return 4 * interval
    # A running median removes spectral lines.
    power = (
        functional.pad(power[None], (3, 3), mode="replicate")[0].unfold(0, 7, 1).median(-1).values
        ** 2
    )
    frequency = torch.fft.rfftfreq(samples, dtype=torch.float64, device=traces.device)[3:]
    return interval / spectral_peak(power * frequency.sqrt(), frequency)
