"""A probability function of arrival time for each trace: from the network, from an envelope, or from picks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.numerics.signal import analytic, dominant_period, sample_at, smooth
from torchtomo.picking.blocks import by_blocks
from torchtomo.picking.first_breaks import survey_period
from torchtomo.picking.inference import onset_probabilities
from torchtomo.picking.network import SAMPLES_PER_PERIOD
from torchtomo.picking.panels import Clock, PickOptions, conditioned, resampled
from torchtomo.picking.picker import Picker

Function = Literal["network", "envelope"]
# An envelope this many times the noise's power is surely an arrival; a stronger one behind it gains nothing.
SURE_POWER = 25.0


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
        return self.start[:, None] + self.step * torch.arange(
            self.density.shape[1], device=self.start.device
        )

    @property
    def cumulative(self) -> Tensor:
        """The probability of an arrival by each sample's end."""
        return self.density.cumsum(-1)

    @property
    def median(self) -> Tensor:
        return self.start + self.step * (self.cumulative < 0.5).sum(-1)

    def cumulative_at(self, rows: Tensor, time: Tensor) -> Tensor:
        """At `time` : (rows, m), linear between samples."""
        cumulative = torch.nn.functional.pad(self.density[rows].cumsum(-1), (1, 0))
        position = ((time - self.start[rows, None]) / self.step + 0.5).clamp(
            0, cumulative.shape[1] - 1
        )
        lower = position.floor().long().clamp(max=cumulative.shape[1] - 2)
        return torch.lerp(
            cumulative.gather(1, lower), cumulative.gather(1, lower + 1), (position - lower).float()
        )

    def earlier_by(self, lag: float) -> "Probabilities":
        return replace(self, start=self.start + self.lag - lag, lag=lag)


def from_picks(picks: Picks) -> Probabilities:
    """Normal distributions. A pick with no error gets 1 % of the median time."""
    if not picks.usable.any():
        raise InputError("none of the picks is usable; give accepted picks with times")
    usual = 0.01 * picks.time[picks.usable].median().abs()
    error = torch.full_like(picks.time, torch.nan) if picks.error is None else picks.error
    error = torch.where(error > 0, error, usual)
    step, sample = (
        float(error[picks.usable].median()) / 2,
        torch.arange(-64, 65, device=error.device),
    )
    density = (-0.5 * (step * sample / error[:, None]) ** 2).softmax(-1).float()
    start = picks.time.nan_to_num().double() - 64 * step
    return Probabilities(
        picks.survey,
        [("", k) for k in range(len(picks))],
        start,
        step,
        density,
        picks.usable.float(),
    )


def envelope_probability(traces: Tensor, searched: Tensor) -> tuple[Tensor, Tensor]:
    """Density and weight from `traces` : (n, samples) at the network's sampling, NaN where unrecorded.

    The envelope is that of the arrival's own band, so it takes both energy and the right frequency to raise it.
    Its running maximum is Henley's cumulative function, and the density is where that rises.
    """
    recorded, filled = traces.isfinite(), traces.nan_to_num()
    band = smooth(filled, 0.11 * SAMPLES_PER_PERIOD) - smooth(filled, 0.28 * SAMPLES_PER_PERIOD)
    power = analytic(band).abs() ** 2
    # For noise alone the power is exponential, with 30 % of it below 0.36 of its mean.
    noise = (
        torch.where(recorded, power, torch.nan).nanquantile(0.3, -1, keepdim=True).nan_to_num()
        / 0.36
    )
    power = power * (searched & recorded)
    peak = power.amax(-1, keepdim=True)
    ratio = peak / noise.clamp(min=1e-30)
    # Saturating relative to the peak keeps the lag the same on strong and weak traces.
    level = (
        power / torch.minimum(peak, (SURE_POWER * noise).maximum(0.5 * peak)).clamp(min=1e-30)
    ).clamp(max=1)
    rise = level.cummax(-1).values.pow(4).diff(prepend=torch.zeros_like(peak)) + 1e-12
    cycles = (searched & recorded).sum(-1, keepdim=True) / SAMPLES_PER_PERIOD
    weight = torch.sigmoid(ratio - 3 - (2 * cycles + 1).log()) * (peak > 0)
    return rise / rise.sum(-1, keepdim=True), weight[:, 0]


def _envelope_period(gathers: Sequence[Gather], options: PickOptions) -> float:
    sample = [
        conditioned(gathers[k], options)[0]
        for k in range(0, len(gathers), max(1, len(gathers) // 8))
    ]
    periods = sorted(dominant_period(gather.traces, gather.interval) for gather in sample)
    return options.period or max(periods[len(periods) // 2], 4 * sample[0].interval)


def from_records(
    gathers: Sequence[Gather], function: Function, options: PickOptions, picker: Picker | None
) -> Probabilities:
    if function == "network":
        picker = picker or Picker.load()
        period = survey_period(gathers, picker, options)
    else:
        period = _envelope_period(gathers, options)

    def probabilities_in(block: list[Gather]) -> list[Tensor]:
        offset = torch.cat([gather.offset for gather in block])
        if function == "network" and picker is not None:
            onsets = onset_probabilities(picker.network_on(offset.device), block, period, options)
            return [
                torch.full_like(offset, onsets.clock.start),
                onsets.density,
                onsets.arrival,
                onsets.traces,
            ]
        clock = Clock.covering(block, options, period)
        traces, time = (
            torch.cat([resampled(gather, clock) for gather in block]),
            clock.times(offset.device),
        )
        opens, closes = (edge[:, None] for edge in options.window(offset))
        density, weight = envelope_probability(traces, (time >= opens) & (time <= closes + period))
        return [torch.full_like(offset, clock.start), density, weight, traces]

    survey, origin, fault, (start, densities, weights, waves) = by_blocks(
        probabilities_in, gathers, options, "probabilities"
    )
    samples = max(density.shape[1] for density in densities)

    def joined(rows: Sequence[Tensor], fill: float) -> Tensor:
        return torch.cat(
            [torch.nn.functional.pad(row, (0, samples - row.shape[1]), value=fill) for row in rows]
        )

    step = period / SAMPLES_PER_PERIOD
    return Probabilities(
        survey,
        origin,
        torch.cat(start),
        step,
        joined(densities, 0),
        torch.cat(weights) * (fault == 0),
        joined(waves, torch.nan),
    )


def envelope_lag(found: Probabilities, expected: Tensor) -> float:
    """How far the probability functions lag the onset, s, from the onset of a stack of the aligned traces.

    Times alone cannot tell a lag from slower ground. `expected` is where each trace's function is centred.
    """
    assert found.traces is not None
    rows = (found.weight > 0.5) & found.traces.isfinite().any(-1)
    traces, period = found.traces[rows].nan_to_num(), SAMPLES_PER_PERIOD
    centre = ((expected - found.start - found.lag) / found.step)[rows]
    lag = torch.arange(-4 * period, 2 * period, device=traces.device)

    def windows(at: Tensor) -> Tensor:
        cut = sample_at(traces, at[:, None] + lag).nan_to_num()
        cut = cut - cut.mean(-1, keepdim=True)
        return cut / cut.norm(dim=-1, keepdim=True).clamp(min=1e-20)

    # An envelope is blind to phase, so each trace is first slid and flipped onto the stack.
    aligned = windows(centre)
    stack, moved = torch.linalg.svd(aligned[:2000], full_matrices=False).Vh[0], centre
    for _ in range(3):
        match = torch.nn.functional.conv1d(
            windows(centre)[:, None], stack[None, None], padding=period // 4
        )[:, 0]
        best = match.abs().argmax(-1, keepdim=True)
        moved = centre + best[:, 0] - period // 4
        stack = (windows(moved) * match.gather(1, best)).mean(0)
    stack = stack - stack[: 2 * period].mean()
    size = stack.abs()
    level = torch.maximum(0.25 * size.max(), 5 * stack[: 2 * period].std())
    rising = int((size >= level.minimum(size.max())).int().argmax())
    # The onset is where the tangent to the first lobe's flank meets the baseline.
    slope = (size[rising] - size[rising - 1]).clamp(min=0.02 * float(size.max()))
    return -float(lag[rising] - size[rising] / slope + (moved - centre).median()) * found.step
