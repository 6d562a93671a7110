"""A probability function of arrival time for each trace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.numerics.arrays import LEAST_EXPONENT
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.traces.quality import quality_weight, signal_to_noise

# A trace that is less likely than this to hold an arrival carries no weight.
SURE = 0.7
# No arrival time is better known than this share of a period.
BANDWIDTH = 0.04
# Under a window, a distribution is taken as no wider than the window itself: then the product has
# this share of the window's variance.
WIDEST_PRODUCT = 0.5
# A trace is half trusted if this much of its probability lies in the window. It is used above the
# second trust, and its error stops growing at the third.
HALF_TRUST_AT = 0.03
USABLE_TRUST, LEAST_TRUST = 0.2, 0.01

# A pick with no error gets this share of the median time. Its distribution is sampled at half the
# median error, out to the reach on either side.
USUAL_PICK_ERROR = 0.01
PICK_REACH = 64


@dataclass(frozen=True)
class Probabilities:
    """Each trace's arrival time as a distribution over `start + step * sample`, s."""

    survey: Survey
    origin: Sequence[tuple[str, int]]
    start: Tensor  # (traces,)
    step: float
    density: Tensor  # (traces, samples), summing to one
    weight: Tensor  # (traces,), 0..1: the probability that there is an arrival at all
    traces: Tensor | None = None  # on the same clock, from `start` before any lag was taken off
    lag: float = 0.0

    @property
    def period(self) -> float:
        return self.step * SAMPLES_PER_PERIOD

    @property
    def times(self) -> Tensor:
        sample = torch.arange(
            self.density.shape[1], dtype=self.start.dtype, device=self.start.device
        )
        return self.start[:, None] + self.step * sample

    @property
    def median(self) -> Tensor:
        return self.start + self.step * (self.density.cumsum(-1) < 1 / 2).sum(-1).to(self.start)

    def trace_sample(self, time: Tensor) -> Tensor:
        """The fractional index among `traces` of each trace's `time`, before the lag."""
        return (time - self.start - self.lag) / self.step

    def cumulative_at(self, rows: Tensor, time: Tensor) -> Tensor:
        """The probability of an arrival by `time` : (rows, m), linear between samples."""
        cumulative = functional.pad(self.density[rows].cumsum(-1), (1, 0))
        last = cumulative.shape[1] - 1
        position = ((time - self.start[rows, None]) / self.step + 1 / 2).clamp(0, last)
        lower = position.floor().long().clamp(max=last - 1)
        fraction = (position - lower).to(cumulative.dtype)
        return torch.lerp(cumulative.gather(1, lower), cumulative.gather(1, lower + 1), fraction)

    def earlier_by(self, lag: float) -> "Probabilities":
        return replace(self, start=self.start + self.lag - lag, lag=lag)

    def summarised(self, centre: Tensor, width: float) -> Picks:
        """Each distribution as a normal one, where it comes near `centre`.

        It is multiplied by a normal window, and the window is then divided out of the product's
        mean and variance. So `centre` selects among the trace's own peaks without pulling on them.
        """
        distance = (self.times - centre[:, None]).float() / width
        mass = self.density * (-distance.square() / 2).clamp(min=LEAST_EXPONENT).exp()
        evidence = mass.sum(-1)
        mean = (mass * distance).sum(-1) / evidence
        variance = (mass * (distance - mean[:, None]) ** 2).sum(-1) / evidence
        variance = variance.clamp(max=WIDEST_PRODUCT)
        time = centre + width * mean / (1 - variance)
        own_variance = width**2 * variance / (1 - variance) + (BANDWIDTH * self.period) ** 2

        trust = self.weight * evidence / (evidence + HALF_TRUST_AT)
        error = (own_variance / trust.clamp(min=LEAST_TRUST)).sqrt().double()
        accepted = (self.weight > SURE) & (trust > USABLE_TRUST) & time.isfinite()
        quality = trust
        if self.traces is not None and accepted.any():
            onset = self.trace_sample(time).nan_to_num()[:, None]
            snr = signal_to_noise(self.traces, onset, SAMPLES_PER_PERIOD)[:, 0]
            quality = quality_weight(snr) * accepted
        columns: dict[str, Column] = {
            "file": [file for file, _ in self.origin],
            "trace": torch.tensor([trace for _, trace in self.origin], device=time.device),
            "reason": ["" if kept else "no arrival" for kept in accepted.tolist()],
            "p_no_arrival": 1 - self.weight,
            "period_s": torch.full_like(time, self.period),
        }
        time = time.masked_fill(~accepted, torch.nan)
        return Picks(
            self.survey, time, error, quality, accepted, columns, picker_quality=quality.clone()
        )


def from_picks(picks: Picks) -> Probabilities:
    """Normal distributions."""
    usable = picks.usable
    if not usable.any():
        raise InputError("none of the picks is usable; give accepted picks with times")
    usual = USUAL_PICK_ERROR * picks.time[usable].median().abs()
    error = usual.expand(len(picks))
    if picks.error is not None:
        error = torch.where(picks.error > 0, picks.error, usual)
    step = float(error[usable].median()) / 2
    lag = step * torch.arange(-PICK_REACH, PICK_REACH + 1, dtype=error.dtype, device=error.device)
    return Probabilities(
        survey=picks.survey,
        origin=[("", row) for row in range(len(picks))],
        start=picks.time.nan_to_num().double() - PICK_REACH * step,
        step=step,
        density=(-((lag / error[:, None]) ** 2) / 2).softmax(-1).float(),
        weight=usable.float(),
    )
