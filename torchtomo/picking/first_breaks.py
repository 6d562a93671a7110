"""From gathers to picks: candidates for every trace, then a choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.matching import at_rows, matching_rows
from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, warn
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct
from torchtomo.picking.checks.air_wave import on_the_air_wave
from torchtomo.picking.checks.later_waves import latest_times
from torchtomo.picking.checks.moveout import moveout_times
from torchtomo.picking.checks.reciprocity import error_factor
from torchtomo.picking.network.inference import onset_probabilities
from torchtomo.picking.onsets import uncertainty
from torchtomo.picking.onsets.features import Candidates
from torchtomo.picking.onsets.refinement import joint_candidates
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.traces.chunks import by_chunks
from torchtomo.picking.traces.conditioning import FAULTS, SOUND, UNOPPOSED
from torchtomo.picking.traces.quality import quality_weight
from torchtomo.picking.traces.shear import ShearGathers, for_the_wave

REASONS = (*FAULTS, "no arrival", "ambiguous", "later wave", "air wave", "no such lobe")
NO_ARRIVAL, AMBIGUOUS, LATER_WAVE, AIR_WAVE, NO_LOBE = range(len(FAULTS), len(REASONS))

# An expected time weighs a candidate by Student's distribution, with a floor. So it can tip a close
# choice, and cannot overrule a clear one.
DEGREES_OF_FREEDOM = 4
LEAST_LIKELIHOOD = 0.03
# A reciprocal pick or a moveout curve tells the time to this share of a period.
EXPECTED_WITHIN = 0.2
SURE_RECIPROCAL = 0.7
# A candidate is a later wave if it comes this share of a period after the latest possible time.
TOO_LATE = 0.35
# The shift is a median, which needs three picks. No convention is over two periods from the onset.
FEWEST_MATCHED = 3
LONGEST_SHIFT = 2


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
    calibration: uncertainty.Calibration
    rows: Tensor | None = None  # each trace's index as it was given, if the order here is another
    moveout: ExpectedTimes | None = None
    has_window: bool = False  # whether the user's window may have selected a later wave
    has_sound: bool = True  # the difference of opposite blows has no air wave

    def _by_reciprocity(self) -> ExpectedTimes:
        other = self.survey.reciprocals()
        is_sure = self.candidates.quality_factor[other, 0] > SURE_RECIPROCAL
        counts = (other >= 0) & is_sure & (self.fault[other] == SOUND)
        time = torch.where(counts, self.candidates.onset[other, 0], torch.nan)
        return ExpectedTimes(time, EXPECTED_WITHIN * self.period)

    def _other_waves(self) -> Tensor:
        """Each candidate's reason to be rejected if it is chosen, or SOUND."""
        found = self.candidates
        is_sure = (self.fault == SOUND) & (found.quality_factor[:, 0] >= uncertainty.REJECT_BELOW)
        time = found.onset[:, 0].masked_fill(~is_sure, torch.nan)
        is_air = (
            on_the_air_wave(self.survey.offset, found.onset, time, self.period) & self.has_sound
        )
        latest = latest_times(self.survey, time.masked_fill(is_air[:, 0], torch.nan))
        is_late = (found.onset > latest[:, None] + TOO_LATE * self.period) & (not self.has_window)
        return torch.where(is_late, LATER_WAVE, SOUND).masked_fill(is_air, AIR_WAVE)

    def _reweighed(self, other_waves: Tensor, expected: ExpectedTimes | None) -> Tensor:
        """The candidates' shares in the light of the whole survey, with the same sum."""
        found = self.candidates
        likelihood = torch.where(other_waves == SOUND, 1, LEAST_LIKELIHOOD)
        for other in filter(None, (self._by_reciprocity(), self.moveout)):
            likelihood = likelihood * other.likelihood(found.onset)
        if expected is not None:
            likelihood = likelihood * expected.likelihood(found.onset + found.lag)
        share = found.share * likelihood
        return share * (found.share.sum(-1) / share.sum(-1).clamp(min=TINY))[:, None]

    def _errors(self, share: Tensor, choice: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """The whole error, and its shared part. `time` is NaN where it is not accepted."""
        found = self.candidates
        alone = uncertainty.error_terms(found, found.share, torch.zeros_like(choice), self.period)
        reweighed = uncertainty.error_terms(found, share, choice, self.period)
        # The reweighing is no new measurement, so it never lowers an error.
        error = torch.maximum(self.calibration.error(reweighed), self.calibration.error(alone))
        shared = self.calibration.shared_error(reweighed)
        own = (error**2 - shared**2).sqrt()
        return shared.hypot(own * error_factor(self.survey, time, own)), shared

    def matched_to(self, theirs: Picks) -> "FirstBreaks":
        """With every pick shifted by its median difference from `theirs`."""
        theirs = theirs[theirs.usable]
        rows = matching_rows(self.survey, self.origin if self.origin[0][0] else (), theirs)
        gap = at_rows(theirs.time, rows) - self._best_features(None).usable_time
        if (count := int(gap.isfinite().sum())) < FEWEST_MATCHED:
            raise InputError(
                f"only {count} picks of `match` are on traces that were picked, and "
                f"{FEWEST_MATCHED} are needed; check their file and trace columns, or positions"
            )
        shift = float(gap.nanmedian())
        if abs(shift) > LONGEST_SHIFT * self.period:
            raise InputError(
                f"the picks of `match` are {abs(shift) / self.period:.0f} periods from the first "
                "arrivals, which is no convention; check their unit and their time zero"
            )
        return replace(self, candidates=self.candidates._replace(lag=self.candidates.lag + shift))

    def picks(self, expected: ExpectedTimes | None = None) -> Picks:
        """In the order in which the traces were given, as `expected` is."""
        if self.rows is None:
            return self._best_features(expected)
        if expected is not None:
            expected = replace(expected, time=expected.time[self.rows])
        return self._best_features(expected)[self.rows.argsort()]

    def _best_features(self, expected: ExpectedTimes | None) -> Picks:
        """Take each trace's best feature. The time is always a measured one."""
        found = self.candidates
        other_waves = self._other_waves()
        share = self._reweighed(other_waves, expected)
        best_share, choice = share.max(-1)
        trace = torch.arange(len(choice), device=choice.device)
        onset = found.onset[trace, choice]
        time = onset + found.lag[trace, choice]
        snr = found.snr[trace, choice]
        p = found.p_ratio.amax(-1)

        is_sound = self.fault == SOUND
        reason = torch.where(best_share < uncertainty.REJECT_BELOW, AMBIGUOUS, SOUND)
        reason = reason.masked_fill(time.isnan(), NO_LOBE).maximum(other_waves[trace, choice])
        reason = reason.masked_fill(found.arrival < uncertainty.REJECT_BELOW, NO_ARRIVAL)
        reason = torch.where(is_sound, reason, self.fault)
        accepted = reason == SOUND
        arrival = found.arrival * is_sound
        quality = torch.zeros_like(snr)
        spread = self.period
        if accepted.any():
            quality[accepted] = quality_weight(snr[accepted])
            spread = max(float(onset[accepted].std(correction=0)), self.period)

        def where_timed(values: Tensor) -> Tensor:
            return torch.where(is_sound & (reason != NO_ARRIVAL), values, torch.nan)

        # Peaks and troughs both count, so features lie half a period apart.
        wrong_feature = uncertainty.tau(p, self.period / 2)
        columns: dict[str, Column] = {
            "file": [file for file, _ in self.origin],
            "trace": reason.new_tensor([index for _, index in self.origin]),
            "reason": [REASONS[code] for code in reason.tolist()],
            "max_qf": p * arrival,
            "normalized_qf": torch.where(is_sound, p.double(), torch.nan),
            "tau_s": torch.where(is_sound, wrong_feature, torch.nan),
            "tau_a4_s": where_timed(uncertainty.tau_with_absence(wrong_feature, arrival, spread)),
            "p_no_arrival": 1 - arrival,
            "snr": where_timed(snr),
            "peak_s": where_timed(found.peak[trace, choice]),
            "period_s": torch.full_like(onset, self.period),
        }
        error, shared = self._errors(share, choice, onset.masked_fill(~accepted, torch.nan))
        return Picks(
            self.survey,
            where_timed(time),
            where_timed(error),
            quality,
            accepted,
            columns,
            picker_quality=quality.clone(),
            shared_error=where_timed(shared),
        )


def first_breaks(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> FirstBreaks:
    """Run the network over a survey."""
    options = options or PickOptions()
    gathers = for_the_wave(as_gathers(gathers), options)
    picker = picker or Picker.load()
    period = survey_period(gathers, picker, options)

    def candidates_in(chunk: list[Gather]) -> Candidates:
        network = picker.for_picking(chunk[0].traces.device)
        onsets = onset_probabilities(network, chunk, period, options)
        return joint_candidates(onsets, [len(gather) for gather in chunk], options.convention)

    survey, origin, fault, parts, rows = by_chunks(candidates_in, gathers, options, "picking")
    if isinstance(gathers, ShearGathers):
        fault = fault.masked_fill(gathers.is_unopposed(fault.device)[rows], UNOPPOSED)
    candidates = Candidates(*map(torch.cat, parts))
    found = FirstBreaks(survey, origin, candidates, fault, period, picker.calibration, rows)
    has_sound = not isinstance(gathers, ShearGathers)
    found = replace(found, has_window=options.velocity_range is not None, has_sound=has_sound)
    if options.moveout:
        width = EXPECTED_WITHIN * period
        times = moveout_times(candidates, survey, width, options.seed)
        found = replace(found, moveout=ExpectedTimes(times, width))
    return found if options.match is None else found.matched_to(options.match)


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
