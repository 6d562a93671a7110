"""From gathers to picks: candidates for every trace, then a choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import warn
from torchtomo.picking.blocks import by_blocks
from torchtomo.picking.consistency import moveout_times
from torchtomo.picking.features import Candidates, find_candidates
from torchtomo.picking.inference import Onsets, first_arrival_period, onset_probabilities
from torchtomo.picking.panels import FAULTS, PickOptions, conditioned
from torchtomo.picking.picker import Picker
from torchtomo.picking.quality import quality_weight
from torchtomo.picking.uncertainty import (
    REJECT_BELOW,
    Calibration,
    error_terms,
    tau,
    tau_with_absence,
)

REASONS = (*FAULTS, "no arrival", "ambiguous: normalized_qf is below 0.5")
_NO_ARRIVAL, _AMBIGUOUS = len(FAULTS), len(FAULTS) + 1


@dataclass(frozen=True)
class Prior:
    """Where each trace's arrival is expected, s; NaN for no expectation."""

    time: Tensor
    width: Tensor | float

    def likelihood(self, onset: Tensor) -> Tensor:
        """Heavy-tailed and floored, so that it can tip a close choice but cannot overrule a clear measurement."""
        distance = ((onset.T - self.time) / self.width).T
        return (0.03 + (1 + distance**2 / 4) ** -2.5).nan_to_num(1.0).float()


@dataclass(frozen=True)
class FirstBreaks:
    """Everything that the network found in a survey, from which `picks` chooses."""

    survey: Survey
    origin: Sequence[tuple[str, int]]
    candidates: Candidates
    fault: Tensor
    period: float
    calibration: Calibration
    moveout: Prior | None = None

    def _reciprocal_prior(self) -> Prior:
        other = self.survey.reciprocals()
        sure = (
            (other >= 0)
            & (self.candidates.quality_factor[other, 0] > 0.7)
            & (self.fault[other] == 0)
        )
        return Prior(
            torch.where(sure, self.candidates.onset[other, 0], torch.nan), 0.2 * self.period
        )

    def picks(self, prior: Prior | None = None) -> Picks:
        """Take each trace's best feature, reweighed by its reciprocal's time and by `prior`.

        The time is always a measured onset, and the error is never less than it is without the reweighing.
        """
        found = self.candidates
        likelihood = self._reciprocal_prior().likelihood(found.onset)
        for other in filter(None, (self.moveout, prior)):
            likelihood = likelihood * other.likelihood(found.onset)
        share = found.share * likelihood
        share = share * (found.share.sum(-1) / share.sum(-1).clamp(min=1e-30))[:, None]
        p, choice = share.clamp(max=1).max(-1)
        alone = self.calibration.error(
            error_terms(found, found.share, torch.zeros_like(choice), self.period)
        )
        error = self.calibration.error(error_terms(found, share, choice, self.period)).maximum(
            alone
        )
        onset, peak, snr = (
            values.gather(1, choice[:, None])[:, 0]
            for values in (found.onset, found.peak, found.snr)
        )

        reason = torch.where(found.arrival < 0.5, _NO_ARRIVAL, (p < REJECT_BELOW) * _AMBIGUOUS)
        reason = torch.where(self.fault > 0, self.fault, reason)
        accepted, timed = reason == 0, (reason == 0) | (reason == _AMBIGUOUS)
        arrival = found.arrival * (self.fault == 0)
        quality = torch.zeros_like(snr)
        if accepted.any():
            quality[accepted] = quality_weight(snr[accepted])

        def where_timed(values: Tensor) -> Tensor:
            return torch.where(timed, values, torch.nan)

        # Peaks and troughs both count, so features lie half a period apart.
        wrong_feature = tau(p, self.period / 2)
        spread = (
            onset[accepted].std(correction=0).clamp(min=self.period)
            if accepted.any()
            else self.period
        )
        columns: dict[str, Column] = {
            "file": [file for file, _ in self.origin],
            "trace": reason.new_tensor([trace for _, trace in self.origin]),
            "reason": [REASONS[code] for code in reason.tolist()],
            "max_qf": p * arrival,
            "normalized_qf": torch.where(self.fault > 0, torch.nan, p.double()),
            "tau_s": torch.where(self.fault > 0, torch.nan, wrong_feature),
            "tau_a4_s": where_timed(tau_with_absence(wrong_feature, arrival, spread)),
            "p_no_arrival": 1 - arrival,
            "snr": where_timed(snr),
            "peak_s": where_timed(peak),
            "period_s": torch.full_like(onset, self.period),
        }
        return Picks(
            self.survey, where_timed(onset), where_timed(error), quality, accepted, columns
        )


def survey_period(gathers: Sequence[Gather], picker: Picker, options: PickOptions) -> float:
    """The first arrival's dominant period, s, from about 300 traces spread through the survey."""
    count = min(len(gathers), max(3, 300 // len(gathers[0])))
    sample = [
        conditioned(gathers[(2 * k + 1) * len(gathers) // (2 * count)], options)[0]
        for k in range(count)
    ]
    sample = [gather for gather in sample if gather.traces.nan_to_num().any()] or sample
    return first_arrival_period(picker.network_on(sample[0].traces.device), sample, options)


def candidates_of(onsets: Onsets) -> Candidates:
    return find_candidates(
        onsets.traces,
        onsets.density,
        onsets.arrival,
        onsets.doubt,
        onsets.clock.start,
        onsets.clock.step,
    )


def first_breaks(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> FirstBreaks:
    gathers, options, picker = (
        as_gathers(gathers),
        options or PickOptions(),
        picker or Picker.load(),
    )
    period = survey_period(gathers, picker, options)

    def candidates_in(block: list[Gather]) -> list[Tensor]:
        network = picker.network_on(block[0].traces.device)
        return list(
            vars(candidates_of(onset_probabilities(network, block, period, options))).values()
        )

    survey, origin, fault, parts = by_blocks(candidates_in, gathers, options, "picking")
    candidates = Candidates(*map(torch.cat, parts))
    moveout = (
        Prior(moveout_times(candidates, survey, period, options.seed), 0.2 * period)
        if options.moveout
        else None
    )
    return FirstBreaks(survey, origin, candidates, fault, period, picker.calibration, moveout)


def warn_of_empty_shots(picks: Picks) -> None:
    sources, source = picks.survey.sources.unique(dim=0, return_inverse=True)
    empty = sources[source[picks.usable].bincount(minlength=len(sources)) == 0]
    if len(empty):
        warn(
            f"{len(empty)} of {len(sources)} shots gave no usable picks, the first at {position(empty[0])}"
        )


def pick(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Picks:
    """First breaks with calibrated errors and quality, one row for each trace, on the gathers' device."""
    picks = first_breaks(gathers, options, picker=picker).picks()
    warn_of_empty_shots(picks)
    return picks
