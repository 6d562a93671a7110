"""Each first arrival's level and the tilt of its spectrum, with their errors.

    ln |U(f)| = level + tilt (f - f₀) / f₀ + the curvatures of its blow and of its receiver

Absorption takes π f t* off the left side, where t* is the integral of dt / Q along the ray. So it
lowers the level and the tilt alike, each by the loss π f₀ t*. This is the method of spectral ratios
(Tonn, 1991), with the reference spectra fitted too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.absorption.windows import SAMPLES_PER_PERIOD, Pieces, Window
from torchtomo.errors import InputError
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import smooth

# Spectra are taken at this many times the frequencies that the window tells apart.
OVERSAMPLING = 4
# The logarithm of a spectrum is biased below this ratio of signal to noise, in amplitude.
LEAST_SNR = 2
# The window spreads about this share of the spectrum's peak over all frequencies.
LEAKAGE = 0.02
# The band holds the frequencies at which the typical wave has at least this share of its peak.
WEAKEST_FREQUENCY = 0.25
ROUNDS = 4
# A blow's or a receiver's curvature needs several traces, or it would be their own noise.
FEWEST_TRACES = 4
# A tilt that is known to no better than this many nepers says nothing.
USELESS_ERROR = 2.0


class Spectra(NamedTuple):
    """Of the waves and of their noise, (rows, frequencies), in power."""

    frequency: Tensor  # in cycles a period
    signal: Tensor
    noise: Tensor

    @classmethod
    def of(cls, pieces: Pieces, window: Window) -> "Spectra":
        """Over the band in which the typical wave is strong and clear of its noise."""
        length = OVERSAMPLING * window.length
        signal = torch.fft.rfft(window.waves(pieces.samples), length).abs().square()
        samples = window.noise(pieces)
        # A taper keeps the noise's strong frequencies from leaking into its weak ones.
        count = samples.isfinite().sum(-1, keepdim=True)
        place = (samples.isfinite().cumsum(-1) - 1 / 2) / count.clamp(min=1)
        taper = (torch.pi * place).sin() * samples.isfinite()
        scale = window.taper(signal).square().sum() / taper.square().sum(-1, keepdim=True)
        noise = torch.fft.rfft(taper * samples.nan_to_num(), length).abs().square()
        noise = (scale * smooth(noise, OVERSAMPLING)).nan_to_num(0, 0)
        typical = (signal / signal.amax(-1, keepdim=True).clamp(min=TINY)).median(0).values
        is_clear = (signal / noise.clamp(min=TINY)).median(0).values > LEAST_SNR**2
        is_in = is_clear & (typical > WEAKEST_FREQUENCY**2 * typical.max())
        # The run of frequencies round the peak, without that of a constant.
        is_in[0] = False
        run = (~is_in).cumsum(0)
        band = is_in & (run == run[(typical * is_in).argmax()])
        if band.sum() < OVERSAMPLING:
            raise InputError(
                "the first arrivals are hardly stronger than the noise before them, so they have "
                "no band to measure; stack more blows with `stack`"
            )
        frequency = (
            SAMPLES_PER_PERIOD
            * torch.arange(len(band), dtype=signal.dtype, device=signal.device)
            / length
        )
        return cls(frequency[band], signal[:, band], noise[:, band])


@dataclass(frozen=True)
class Measures:
    """In nepers, from those of the typical wave. Each tensor has a row for each trace."""

    centre: float  # f₀, in cycles a period
    values: Tensor  # (rows, 2): the level and the tilt
    errors: Tensor
    projection: Tensor  # (2, frequencies): what takes a typical log spectrum to those two


def _weights(power: Tensor, noise: Tensor) -> Tensor:
    """One over the variance of each log amplitude, given the `power` that is expected there."""
    variance = (noise / 2 + LEAKAGE**2 * power.amax(-1, keepdim=True)) / power
    return (power > LEAST_SNR**2 * noise) / variance / OVERSAMPLING


def _lines(values: Tensor, weight: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's weighted least-squares line, and its two errors."""
    normal = torch.einsum("rf,if,jf->rij", weight, design, design)
    covariance = torch.linalg.inv(
        normal + torch.eye(2, dtype=normal.dtype, device=normal.device) / (10 * USELESS_ERROR) ** 2
    )
    line = covariance @ ((weight * values) @ design.T)[..., None]
    return line[..., 0], covariance.diagonal(dim1=1, dim2=2).sqrt()


def _group_means(values: Tensor, weight: Tensor, group: Tensor) -> Tensor:
    """For each row, its group's; zero for a small group."""
    count = group.bincount()
    sums, weights = (
        values.new_zeros(len(count), values.shape[1]).index_add(0, group, each)
        for each in (weight * values, weight)
    )
    return (sums / (weights + 1) * (count >= FEWEST_TRACES)[:, None])[group]


def measure(spectra: Spectra, blow: Tensor, receiver: Tensor) -> Measures:
    """By alternating least squares. Weights come from the fitted spectra, so noise cannot bias."""
    logs = spectra.signal.clamp(min=TINY).log() / 2
    typical = (logs - logs.mean(-1, keepdim=True)).median(0).values
    weight = _weights(spectra.signal + TINY, spectra.noise)
    usual = (weight / weight.sum(-1, keepdim=True).clamp(min=TINY)).mean(0)
    centre = float(usual @ spectra.frequency / usual.sum())
    design = torch.stack([torch.ones_like(usual), spectra.frequency / centre - 1])
    projection = torch.linalg.solve(usual * design @ design.T, usual * design)

    # The mean is taken off so that no unit of amplitude pulls on the lines.
    logs = logs - typical
    reference = logs.mean(-1, keepdim=True)
    logs = logs - reference
    curvature = torch.zeros_like(logs)
    for _ in range(ROUNDS):
        line, _ = _lines(logs - curvature, weight, design)
        for group in (torch.zeros_like(blow), blow, receiver):
            curvature += _group_means(logs - curvature - line @ design, weight, group)
        curvature -= curvature @ projection.T @ design
        expected = reference + typical + curvature + line @ design
        weight = _weights((2 * expected).exp(), spectra.noise)
    line, errors = _lines(logs - curvature, weight, design)

    # A spectrum with notches is no straight line, and its errors grow with its misfit.
    chi2 = (weight * (logs - curvature - line @ design) ** 2).sum(-1)
    freedom = ((weight > 0).sum(-1) / OVERSAMPLING - 2).clamp(min=1)
    errors = errors * (chi2 / freedom).clamp(min=1).sqrt()[:, None]
    line[:, 0] += reference[:, 0]
    return Measures(centre, line - line.median(0).values, errors, projection)
