"""The user's band-pass and notch, built so that neither moves an onset."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.errors import InputError


def _check(frequency: float, interval: float, option: str) -> None:
    if not 0 <= frequency < 0.5 / interval:
        raise InputError(
            f"{option} {frequency:g} Hz is not between 0 and the Nyquist frequency, {0.5 / interval:g} Hz"
        )


def band_pass(traces: Tensor, interval: float, low: float, high: float) -> Tensor:
    """Keep `low` to `high` Hz.

    A zero-phase low cut would spread each arrival far ahead of its onset, and a causal high cut would delay it.
    So the low cut is causal (two poles), and the high cut is a zero-phase Gaussian, which cannot ring.
    """
    _check(low, interval, "--band")
    if not high > low:
        raise InputError(f"--band {low:g} {high:g}: give the low frequency first")
    samples = traces.shape[-1]
    frequency = torch.fft.rfftfreq(4 * samples, interval, device=traces.device)
    s = 1j * frequency
    gain = 2 ** (-0.5 * (frequency / high) ** 2) * (
        s**2 / (s**2 + 2**0.5 * low * s + low**2) if low else 1
    )
    filled = traces.nan_to_num()
    # Mirroring both ends keeps the filter from seeing a step there.
    padded = torch.cat([filled.flip(-1), filled, filled.flip(-1)], -1)
    filtered = torch.fft.irfft(torch.fft.rfft(padded, 4 * samples) * gain)[
        ..., samples : 2 * samples
    ]
    return torch.where(traces.isfinite(), filtered, torch.nan)


def remove_hum(traces: Tensor, interval: float, frequencies: Sequence[float]) -> Tensor:
    """Fit a steady sine at each frequency and subtract it.

    A notch filter would ring before or after every arrival. This fit leans on the quiet parts of the trace
    instead, and leaves the arrivals as they were.
    """
    for frequency in frequencies:
        _check(frequency, interval, "--notch")
    time = interval * torch.arange(traces.shape[-1], dtype=torch.float64, device=traces.device)
    angle = 2 * torch.pi * time[:, None] * time.new_tensor(list(frequencies))
    basis = torch.cat([angle.sin(), angle.cos(), torch.ones_like(time)[:, None]], -1)
    data, recorded = traces.nan_to_num().double(), traces.isfinite()
    ridge = 1e-9 * torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    weight = recorded.double()
    for _ in range(12):
        normal = torch.einsum("ns,si,sj->nij", weight, basis, basis) + ridge
        fitted = torch.linalg.solve(normal, (weight * data) @ basis)
        misfit = (data - fitted @ basis.T).abs()
        weight = recorded / (
            1 + (misfit / (2 * misfit.median(-1, keepdim=True).values + 1e-12)) ** 2
        )
    return traces - (fitted[:, :-1] @ basis[:, :-1].T).to(traces.dtype)
