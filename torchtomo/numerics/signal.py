"""Operations on traces that the picker, the moveout fits and the imaging share.

Samples are on the last axis.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY, middle_pair

# A position this far off either end of a record, in samples, is only rounding.
END_SLACK = 0.01
# No wave is taken to have fewer samples in a period than this.
FEWEST_SAMPLES_A_PERIOD = 4

# The search for a spectrum's peak: how many frequencies are tried, how widely the power is
# smoothed in octaves, and the power to which it is then raised to stand for a maximum.
TRIAL_FREQUENCIES = 200
SPECTRAL_SMOOTHING = 0.25
SOFT_MAXIMUM = 6

# A record's last twentieth is tapered. Its start is not, since the arrival may be there.
TAPERED_PARTS = 20
# The lowest frequencies hold drift, and a running median removes the lines of hum.
DRIFT_FREQUENCIES = 3
LINE_FILTER = 7


def normalised(traces: Tensor) -> Tensor:
    """Each trace less its median and over its peak, as float32. What is not finite becomes NaN."""
    traces = traces if traces.is_floating_point() else traces.double()
    traces = traces.nan_to_num(torch.nan, torch.nan, torch.nan)
    # torch's median is the lower of the two middle values, which would depend on the polarity.
    lower_median, upper_median = middle_pair(traces)
    centred = traces - lower_median / 2 - upper_median / 2
    peak = centred.abs().nan_to_num().amax(-1, keepdim=True)
    return (centred / torch.where(peak > 0, peak, 1)).float()


def _cubic_kernel(distance: Tensor) -> Tensor:
    """Keys' cubic convolution, at distances of zero or more."""
    near = (3 * distance - 5) / 2 * distance**2 + 1
    far = ((5 - distance) / 2 * distance - 4) * distance + 2
    return torch.where(distance < 1, near, far * (distance < 2))


def sample_at(traces: Tensor, position: Tensor, *, stride: float = 1.0) -> Tensor:
    """Interpolate `traces` : (n, samples) at `position` : (n, m), in samples; NaN off the record.

    `stride` is the spacing of the positions. Above one, the kernel widens to keep out aliases.
    """
    width = max(stride, 1.0)
    reach = math.ceil(2 * width)
    # Traces that start together have the same weights.
    common = position[:1] if bool((position == position[:1]).all()) else position
    taps = torch.arange(1 - reach, reach + 1, device=traces.device)
    index = common.floor().long()[..., None] + taps
    weight = _cubic_kernel(((index - common[..., None]).abs() / width).to(traces.dtype))

    last = index.new_full((len(traces), 1), traces.shape[-1] - 1)
    # Few records end early, and a sum finds that out more quickly than a count.
    if not traces.sum().isfinite():
        last = (traces.isfinite().sum(-1, keepdim=True) - 1).clamp(min=0)
    index = index.clamp(min=0).flatten(1).minimum(last)
    values = traces.gather(-1, index).view(len(traces), position.shape[1], -1)
    is_recorded = (position > -END_SLACK) & (position < last + END_SLACK)
    return torch.where(is_recorded, (values * weight).sum(-1) / weight.sum(-1), torch.nan)


def windows_at(traces: Tensor, start: Tensor, length: int) -> Tensor:
    """(n, m, length), from each fractional `start` : (n, m). It is level beyond the record.

    The interpolation is linear, which is quick and serves finely sampled traces.
    """
    index = start.floor().long()[..., None] + torch.arange(length + 1, device=traces.device)
    values = traces.gather(1, index.clamp(0, traces.shape[-1] - 1).flatten(1)).view(index.shape)
    return torch.lerp(values[..., :-1], values[..., 1:], (start % 1)[..., None].to(values))


def local_maxima(values: Tensor) -> Tensor:
    """True at each sample above the one before it and not below the one after."""
    inner = (values[..., 1:-1] > values[..., :-2]) & (values[..., 1:-1] >= values[..., 2:])
    return functional.pad(inner, (1, 1))


def vertex(values: Tensor, index: Tensor) -> Tensor:
    """The fractional place of each maximum at `index`, by a parabola through three samples."""
    inner = index.clamp(1, values.shape[-1] - 2)
    before, top, after = values.gather(-1, inner[..., None] + inner.new_tensor([-1, 0, 1])).unbind(
        -1
    )
    return inner + ((after - before) / (2 * (2 * top - before - after) + TINY)).clamp(-1, 1)


def analytic(traces: Tensor) -> Tensor:
    """The complex trace, whose modulus is the envelope."""
    samples = traces.shape[-1]
    spectrum = torch.fft.rfft(traces, 2 * samples)
    spectrum[..., 1:-1] *= 2
    return torch.fft.ifft(spectrum, 2 * samples)[..., :samples]


def spectral_peak(
    power: Tensor, frequency: Tensor, *, octaves: float = SPECTRAL_SMOOTHING
) -> float:
    """The frequency about which `power` is greatest, once smoothed over `octaves`."""
    octave = frequency[frequency > 0].log2()
    power = power[frequency > 0].to(octave.dtype)
    trial = torch.linspace(
        float(octave[0]),
        float(octave[-1]),
        TRIAL_FREQUENCIES,
        dtype=octave.dtype,
        device=power.device,
    )
    level = (-0.5 * ((trial[:, None] - octave) / octaves) ** 2).softmax(-1) @ power
    # A soft maximum moves smoothly with the data. A hard one would jump between two similar peaks.
    weight = (level / level.max().clamp(min=TINY)) ** SOFT_MAXIMUM + TINY
    return float(2 ** ((weight * trial).sum() / weight.sum()))


def dominant_period(traces: Tensor, interval: float) -> float:
    """The period, s, at which normalised `traces` : (n, samples) hold most power.

    Steady hum and drift count little.
    """
    traces = traces.nan_to_num()
    samples = traces.shape[-1]
    taper = torch.linspace(0, TAPERED_PARTS, samples, dtype=traces.dtype, device=traces.device)
    tapered = (traces - traces.mean(-1, keepdim=True)) * taper.flip(0).clamp(max=1)
    power = torch.fft.rfft(tapered).abs() ** 2
    power = power / power.sum(-1, keepdim=True).clamp(min=TINY)
    amplitude = power.sqrt().mean(0)[DRIFT_FREQUENCIES:]
    if len(amplitude) <= LINE_FILTER:
        return FEWEST_SAMPLES_A_PERIOD * interval

    padded = functional.pad(amplitude[None], (LINE_FILTER // 2,) * 2, mode="replicate")[0]
    power = padded.unfold(0, LINE_FILTER, 1).median(-1).values ** 2
    frequency = torch.fft.rfftfreq(samples, dtype=torch.float64, device=traces.device)
    frequency = frequency[DRIFT_FREQUENCIES:]
    # First arrivals are higher in frequency than the surface waves that hold most of the power.
    return interval / spectral_peak(power * frequency.sqrt(), frequency)
