"""The user's band-pass and notch, built so that neither moves an onset."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.errors import InputError

# Hum is fitted robustly, so that the arrivals do not pull it. The half weight is in median misses.
HUM_ROUNDS = 12
HALF_WEIGHT_AT = 2
# These keep the fit finite on a dead trace.
RIDGE, LEAST_MISFIT = 1e-9, 1e-12


def _check(frequency: float, interval: float, option: str) -> None:
    nyquist = 1 / (2 * interval)
    if not 0 <= frequency < nyquist:
        raise InputError(
            f"`{option}` has {frequency:g} Hz, which is not between 0 and the Nyquist frequency, "
            f"{nyquist:g} Hz"
        )


def band_pass(traces: Tensor, interval: float, low: float, high: float) -> Tensor:
    """Keep `low` to `high` Hz.

    A zero-phase low cut would spread each arrival far ahead of its onset, and a causal high cut
    would delay it. So the low cut is a causal Butterworth filter of two poles, and the high cut is
    a zero-phase Gaussian, which cannot ring.
    """
    _check(low, interval, "band")
    if not high > low:
        raise InputError(f"`band` is {low:g} to {high:g} Hz; give the low frequency first")
    samples = traces.shape[-1]
    length = 4 * samples
    frequency = torch.fft.rfftfreq(length, interval, dtype=traces.dtype, device=traces.device)
    gain = 2 ** (-((frequency / high) ** 2) / 2)
    if low:
        s = 1j * frequency
        gain = gain * (s**2 / (s**2 + math.sqrt(2) * low * s + low**2))

    filled = traces.nan_to_num()
    # Mirroring both ends keeps the filter from seeing a step there.
    mirrored = torch.cat([filled.flip(-1), filled, filled.flip(-1)], -1)
    filtered = torch.fft.irfft(torch.fft.rfft(mirrored, length) * gain)
    return torch.where(traces.isfinite(), filtered[..., samples : 2 * samples], torch.nan)


def remove_hum(traces: Tensor, interval: float, frequencies: Sequence[float]) -> Tensor:
    """Fit a steady sine at each frequency and subtract it.

    A notch filter would ring before or after every arrival. This fit leans on the quiet parts of
    the trace instead, and leaves the arrivals as they were.
    """
    for frequency in frequencies:
        _check(frequency, interval, "notch")
    time = interval * torch.arange(traces.shape[-1], dtype=torch.float64, device=traces.device)
    angle = 2 * torch.pi * time[:, None] * time.new_tensor(list(frequencies))
    basis = torch.cat([angle.sin(), angle.cos(), torch.ones_like(time)[:, None]], -1)
    ridge = RIDGE * torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    data = traces.nan_to_num().double()
    recorded = traces.isfinite()
    weight = recorded.double()
    for _ in range(HUM_ROUNDS):
        normal = torch.einsum("ns,si,sj->nij", weight, basis, basis) + ridge
        amplitudes = torch.linalg.solve(normal, (weight * data) @ basis)
        misfit = (data - amplitudes @ basis.T).abs()
        limit = HALF_WEIGHT_AT * misfit.median(-1, keepdim=True).values + LEAST_MISFIT
        weight = recorded / (1 + (misfit / limit) ** 2)
    hum = amplitudes[:, :-1] @ basis[:, :-1].T
    return traces - hum.to(traces.dtype)
