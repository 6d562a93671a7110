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
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct
from torchtomo.picking.chunks import by_chunks
from torchtomo.picking.conditioning import FAULTS, SOUND
from torchtomo.picking.features import Candidates, find_candidates
from torchtomo.picking.inference import onset_probabilities
from torchtomo.picking.moveout_check import moveout_times
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.quality import quality_weight
from torchtomo.picking.uncertainty import (
    REJECT_BELOW,
    Calibration,
    error_terms,
    tau,
    tau_with_absence,
)

REASONS = (*FAULTS, "no arrival", f"ambiguous: normalized_qf is below {REJECT_BELOW}")
NO_ARRIVAL, AMBIGUOUS = range(len(FAULTS), len(REASONS))

# An expected time weighs a candidate by Student's distribution with so many degrees of freedom,
# but never by less than this. So it can tip a close choice, and cannot overrule a clear one.
DEGREES_OF_FREEDOM = 4
LEAST_LIKELIHOOD = 0.03
# A reciprocal pick or a moveout curve tells the time to this share of a period.
EXPECTED_WITHIN = 0.2
# A reciprocal pick counts above this quality factor.
SURE_RECIPROCAL = 0.7


@dataclass(frozen=True)
class ExpectedTimes:
    """When each trace's arrival is expected, and how closely, s. NaN stands for no expectation."""

    time: Tensor
    width: float

    def likelihood(self, onset: Tensor) -> Tensor:
        """Of each candidate `onset` : (traces, candidates)."""
        distance = (onset - self.time[:, None]) / self.width
        density = (1 + distance**2 / DEGREES_OF_FREEDOM) ** (-(DEGREES_OF_FREEDOM + 1) / 2)
        return (LEAST_LIKELIHOOD + density).nan_to_num(1.0).float()


@dataclass(frozen=True)
class FirstBreaks:
    """Everything that the network found in a survey, from which `picks` chooses."""

    survey: Survey
    origin: Sequence[tuple[str, int]]
    candidates: Candidates
    fault: Tensor
    period: float
    calibration: Calibration
    moveout: ExpectedTimes | None = None

    def _by_reciprocity(self) -> ExpectedTimes:
        other = self.survey.reciprocals()
        is_sure = self.candidates.quality_factor[other, 0] > SURE_RECIPROCAL
        counts = (other >= 0) & is_sure & (self.fault[other] == SOUND)
        time = torch.where(counts, self.candidates.onset[other, 0], torch.nan)
        return ExpectedTimes(time, EXPECTED_WITHIN * self.period)

    def _reweighed(self, expected: ExpectedTimes | None) -> Tensor:
        """The candidates' p-ratios in the light of all that is expected, with the same sum."""
        found = self.candidates
        likelihood = self._by_reciprocity().likelihood(found.onset)
        for other in filter(None, (self.moveout, expected)):
            likelihood = likelihood * other.likelihood(found.onset)
        p_ratio = found.p_ratio * likelihood
        return p_ratio * (found.p_ratio.sum(-1) / p_ratio.sum(-1).clamp(min=TINY))[:, None]

    def _error(self, p_ratio: Tensor, choice: Tensor) -> Tensor:
        """Never less than it is without the reweighing, which is no new measurement."""
        found = self.candidates
        alone = error_terms(found, found.p_ratio, torch.zeros_like(choice), self.period)
        reweighed = error_terms(found, p_ratio, choice, self.period)
        return torch.maximum(self.calibration.error(reweighed), self.calibration.error(alone))

    def picks(self, expected: ExpectedTimes | None = None) -> Picks:
        """Take each trace's best feature. The time is always a measured onset."""
        found = self.candidates
        p_ratio = self._reweighed(expected)
        p, choice = p_ratio.clamp(max=1).max(-1)
        trace = torch.arange(len(choice), device=choice.device)
        onset = found.onset[trace, choice]
        snr = found.snr[trace, choice]

        is_sound = self.fault == SOUND
        reason = torch.where(p < REJECT_BELOW, AMBIGUOUS, SOUND)
        reason = reason.masked_fill(found.arrival < REJECT_BELOW, NO_ARRIVAL)
        reason = torch.where(is_sound, reason, self.fault)
        accepted = reason == SOUND
        arrival = found.arrival * is_sound
        quality = torch.zeros_like(snr)
        spread = self.period
        if accepted.any():
            quality[accepted] = quality_weight(snr[accepted])
            spread = max(float(onset[accepted].std(correction=0)), self.period)

        def where_timed(values: Tensor) -> Tensor:
            return torch.where(accepted | (reason == AMBIGUOUS), values, torch.nan)

        # Peaks and troughs both count, so features lie half a period apart.
        wrong_feature = tau(p, self.period / 2)
        columns: dict[str, Column] = {
            "file": [file for file, _ in self.origin],
            "trace": reason.new_tensor([index for _, index in self.origin]),
            "reason": [REASONS[code] for code in reason.tolist()],
            "max_qf": p * arrival,
            "normalized_qf": torch.where(is_sound, p.double(), torch.nan),
            "tau_s": torch.where(is_sound, wrong_feature, torch.nan),
            "tau_a4_s": where_timed(tau_with_absence(wrong_feature, arrival, spread)),
            "p_no_arrival": 1 - arrival,
            "snr": where_timed(snr),
            "peak_s": where_timed(found.peak[trace, choice]),
            "period_s": torch.full_like(onset, self.period),
        }
        error = where_timed(self._error(p_ratio, choice))
        return Picks(
            self.survey,
            where_timed(onset),
            error,
            quality,
            accepted,
            columns,
            picker_quality=quality.clone(),
        )


def first_breaks(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> FirstBreaks:
    """Run the network over a survey."""
    gathers = as_gathers(gathers)
    options = options or PickOptions()
    picker = picker or Picker.load()
    period = survey_period(gathers, picker, options)

    def candidates_in(chunk: list[Gather]) -> Candidates:
        network = picker.network_on(chunk[0].traces.device)
        return find_candidates(onset_probabilities(network, chunk, period, options))

    survey, origin, fault, parts = by_chunks(candidates_in, gathers, options, "picking")
    candidates = Candidates(*map(torch.cat, parts))
    moveout = None
    if options.moveout:
        width = EXPECTED_WITHIN * period
        moveout = ExpectedTimes(moveout_times(candidates, survey, width, options.seed), width)
    return FirstBreaks(survey, origin, candidates, fault, period, picker.calibration, moveout)


def warn_of_empty_shots(picks: Picks) -> None:
    """Name the first shot that has no usable pick."""
    shots, shot = distinct(picks.survey.sources)
    empty = shots[shot[picks.usable].bincount(minlength=len(shots)) == 0]
    if len(empty):
        warn(
            f"{len(empty)} of {len(shots)} shots gave no usable picks, "
            f"the first at {position(empty[0])}"
        )


def pick(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Picks:
    """Pick first breaks, with calibrated errors and quality.

    Parameters
    ----------
    gathers : Gather or sequence of Gather
        The work is done on their device.
    options : PickOptions, optional
        Filters, a search window, and traces to leave out.
    picker : Picker, optional
        In place of the shipped one.

    Returns
    -------
    Picks
        One row for each trace. The column `reason` says why a pick is not accepted.

    Examples
    --------
    >>> picks = tt.pick(tt.read_records("shots"))
    >>> bool(picks.usable.float().mean() > 0.9)
    True
    """
    picks = first_breaks(gathers, options, picker=picker).picks()
    warn_of_empty_shots(picks)
    return picks
