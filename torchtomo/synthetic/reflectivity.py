"""The whole wavefield of a blow on flat elastic layers, by integration over wavenumber.

It holds what closed forms leave out: guided and shingling waves, ground roll, and head waves with
their true shape and decay. Time is in periods, and distance in wavelengths of the top layer's first
arrival. Small matrices are on the first two axes, ahead of frequency and wavenumber.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# The response repeats after this time. It is damped on the way, in nepers, so that slow waves do
# not wrap round ahead of the first arrival, and only its earlier part is then accurate.
REPEAT_TIME = 16
DAMPING = 10.0
ACCURATE_TIME = 13
# The sums end at these limits, and are tapered about these corners over these widths.
HIGHEST_FREQUENCY, FREQUENCY_CORNER, FREQUENCY_WIDTH = 9, 5.5, 1.2
HIGHEST_WAVENUMBER, WAVENUMBER_CORNER, WAVENUMBER_WIDTH = 80, 45, 11
# The sum over wavenumbers repeats in offset, so it serves only a limited range.
WAVENUMBERS = 1100
LONGEST_OFFSET = 30
# A batch fits a CPU's cache.
FREQUENCY_BATCH = 12


class ElasticLayers(NamedTuple):
    """Each tensor is (layers,) in float64, and the last layer is a half-space."""

    thickness: Tensor  # the last is not used
    vp: Tensor  # at high frequency, which is the speed of the onset
    vs: Tensor
    density: Tensor
    q: Tensor  # the least quality factor, which a standard linear solid has at one frequency
    lossiest_frequency: float


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[None]).sum(1)


def _matrix(*rows: list[Tensor]) -> Tensor:
    return torch.stack([torch.stack(torch.broadcast_tensors(*row)) for row in rows])


def _inverse(matrix: Tensor) -> Tensor:
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return _matrix([d, -b], [-c, a]) * (1 / (a * d - b * c))


class _Waves(NamedTuple):
    """The downgoing waves of one layer, a column for each."""

    motion: Tensor
    traction: Tensor
    decay: Tensor  # (waves, ...): the vertical wavenumber, as the rate at which each dies away

    def upgoing(self) -> tuple[Tensor, Tensor]:
        """Their mirror images' motion and traction."""
        mirror = 2 * torch.eye(len(self.decay), device=self.decay.device)[..., None, None] - 1
        return mirror * self.motion, -mirror * self.traction


def _waves(layers: ElasticLayers, number: int, omega: Tensor, k: Tensor, *, is_sh: bool) -> _Waves:
    relaxing = 1 + 1j * omega / (2 * math.pi * layers.lossiest_frequency)
    softening = 1 - 2 / (layers.q[number] * relaxing)
    rigidity = layers.density[number] * layers.vs[number] ** 2 * softening
    s_decay = (k**2 - omega**2 / (layers.vs[number] ** 2 * softening)).sqrt()
    if is_sh:
        traction = -rigidity * s_decay[None, None]
        return _Waves(torch.ones_like(traction), traction, s_decay[None])
    p_decay = (k**2 - omega**2 / (layers.vp[number] ** 2 * softening)).sqrt()
    coupling = k**2 + s_decay**2
    motion = _matrix([k + 0j, -s_decay], [-p_decay, k + 0j])
    traction = _matrix([-2 * k * p_decay, coupling], [coupling, -2 * k * s_decay])
    return _Waves(motion, rigidity * traction, torch.stack([p_decay, s_decay]))


def _compliance(layers: ElasticLayers, omega: Tensor, k: Tensor, *, is_sh: bool) -> Tensor:
    """The surface's motion along a unit force. The impedance is carried up from the half-space."""
    deepest = len(layers.vs) - 1
    waves = _waves(layers, deepest, omega, k, is_sh=is_sh)
    impedance = _product(waves.traction, _inverse(waves.motion))
    for number in reversed(range(deepest)):
        waves = _waves(layers, number, omega, k, is_sh=is_sh)
        up_motion, up_traction = waves.upgoing()
        reflection = _product(
            _inverse(_product(impedance, up_motion) - up_traction),
            waves.traction - _product(impedance, waves.motion),
        )
        crossing = (-waves.decay * layers.thickness[number]).exp()
        reflection = crossing[:, None] * crossing[None] * reflection
        impedance = _product(
            waves.traction + _product(up_traction, reflection),
            _inverse(waves.motion + _product(up_motion, reflection)),
        )
    return -_inverse(impedance)[-1, -1]


def _taper(values: Tensor, corner: float, width: float) -> Tensor:
    """From one to zero, so smoothly that its ringing dies away like a normal curve."""
    return torch.erfc((values - corner) / width) / 2


@dataclass(frozen=True)
class Response:
    """Of the ground to a sharp blow, ready to be summed at any offset."""

    omega: Tensor  # (frequencies, 1): complex, for the damping
    k: Tensor  # (wavenumbers,)
    integrand: Tensor  # (frequencies, wavenumbers)

    @classmethod
    def of(cls, layers: ElasticLayers, *, is_sh: bool = False) -> "Response":
        """Vertical motion from a vertical blow; or if `is_sh`, the shear waves across the line."""
        device = layers.vs.device
        frequency = torch.arange(HIGHEST_FREQUENCY * REPEAT_TIME, device=device)[:, None].double()
        frequency = frequency / REPEAT_TIME
        omega = 2 * math.pi * frequency - 1j * DAMPING / REPEAT_TIME
        # Fast waves have small wavenumbers, and need them closer together.
        root = torch.arange(1, WAVENUMBERS + 1, device=device).double() / WAVENUMBERS
        k = HIGHEST_WAVENUMBER * root**2
        step = 2 * HIGHEST_WAVENUMBER * root / WAVENUMBERS
        batches = omega.split(FREQUENCY_BATCH)
        compliance = torch.cat([_compliance(layers, some, k, is_sh=is_sh) for some in batches])
        taper = _taper(frequency, FREQUENCY_CORNER, FREQUENCY_WIDTH)
        taper = taper * _taper(k, WAVENUMBER_CORNER, WAVENUMBER_WIDTH)
        return cls(omega, k, compliance * (taper * k * step / (2 * math.pi)))

    def spectra(self, offset: Tensor) -> Tensor:
        """(offsets, frequencies): of the displacement, still damped."""
        bessel = torch.special.bessel_j0(offset.double()[:, None] * self.k)
        return torch.complex(bessel @ self.integrand.real.T, bessel @ self.integrand.imag.T)


def damped_spectrum(signal: Tensor, time: Tensor) -> Tensor:
    """At a response's frequencies, of a `signal` at even `time`s that fill the repeat time."""
    spectrum = torch.fft.rfft(signal * (-DAMPING / REPEAT_TIME * time).exp())
    return spectrum[..., : HIGHEST_FREQUENCY * REPEAT_TIME]


def undamped_signal(spectrum: Tensor, time: Tensor) -> Tensor:
    """The inverse of `damped_spectrum`."""
    return torch.fft.irfft(spectrum, len(time)) * (DAMPING / REPEAT_TIME * time).exp()
