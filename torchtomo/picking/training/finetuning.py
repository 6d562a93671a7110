"""Adapt a picker to a few gathers that the user has picked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchtomo.data.gather import Gather, on_the_picks_clock
from torchtomo.data.matching import at_rows, matching_rows, origin_of
from torchtomo.data.order import sorted_gathers
from torchtomo.data.picks import Picks
from torchtomo.errors import InputError, warn
from torchtomo.numerics.random import Draw, seeded
from torchtomo.picking.comparison import HIT_TOLERANCE
from torchtomo.picking.first_breaks import first_breaks
from torchtomo.picking.network.architecture import Panel, Scores
from torchtomo.picking.network.inference import HORIZON_FACTOR
from torchtomo.picking.network.panels import Clock, make_panel
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.picking.training.checkpoints import LogRow
from torchtomo.picking.training.examples import SEED_STRIDE, Example, SyntheticGathers
from torchtomo.picking.training.fitting import Schedule, fit
from torchtomo.picking.training.from_synthetics import Trial

FINE_TUNING_STEPS = 150
LEARNING_RATE = 1.5e-3
REPORT_EVERY = 25
FEWEST_LABELS = 10
# If more than this share of the picks come after their records' end, their unit is wrong.
MOST_BEYOND_THE_END = 0.1
# Each batch shows a gather at some multiple of its period, and ends some periods after its picks.
STRETCH = (0.75, 1.35)
TRAILING_PERIODS = (3, 7)
# Synthetic batches guard against forgetting, and left-out gathers measure the gain.
SYNTHETIC_EVERY = 3
LEFT_OUT_EVERY = 3

Labelled = Sequence[tuple[Gather, Tensor]]


@dataclass(frozen=True)
class FineTuning:
    """What `fine_tune` returns.

    Attributes
    ----------
    picker : Picker
        The adapted picker.
    log : list of dict
        The `step`, `training_loss` and `validation_loss` at each report.
    trial : Trial
        Its picks on the gathers that were left out.
    left_out : int
        How many those are. If none, the figures are on the training gather.
    tolerance : float
        A pick this near to the user's is a hit, s.
    hits_before, hits_after : float
        As shares of the user's picks.
    is_kept : bool
        False if `adapt` found no gain, and gave back the picker that it started from.
    """

    picker: Picker
    log: list[LogRow]
    trial: Trial
    left_out: int
    tolerance: float
    hits_before: float
    hits_after: float
    is_kept: bool = True


def labels_for(gather: Gather, picks: Picks) -> Tensor:
    """The user's time for each trace, or NaN."""
    if gather.survey is None and not (gather.origin and origin_of(picks)):
        return torch.full_like(gather.starts, torch.nan)
    return at_rows(picks.time, matching_rows(gather.placed[0], gather.origin or (), picks))


def _presence(onset: Tensor) -> Tensor:
    """A pick shows an arrival. Its absence shows nothing."""
    return torch.ones_like(onset).masked_fill(onset.isnan(), torch.nan)


class PickedGathers(Dataset[Example]):
    """The user's gathers, stretched, cut and reversed at random, among some synthetic ones."""

    def __init__(
        self, labelled: Labelled, period: float, options: PickOptions, batches: int, seed: int
    ) -> None:
        self.labelled = [(conditioned(gather, options)[0], times) for gather, times in labelled]
        self.period = period
        self.options = options
        self.seed = seed
        self.synthetic = SyntheticGathers(batches, seed=seed + 1, device=labelled[0][1].device)

    def __len__(self) -> int:
        return len(self.synthetic)

    def __getitem__(self, index: int) -> Example:
        if (index + 1) % SYNTHETIC_EVERY == 0:
            return self.synthetic[index]
        gather, times = self.labelled[(index - index // SYNTHETIC_EVERY) % len(self.labelled)]
        draw = Draw(seeded(self.seed * SEED_STRIDE + index, times.device))
        period = self.period * float(draw.log_uniform(*STRETCH))
        trailing = float(draw.uniform(*TRAILING_PERIODS)) * period
        until = HORIZON_FACTOR * float(times.nan_to_num().max()) + trailing
        clock = Clock.covering([gather], self.options, period, until)
        clock = replace(clock, start=clock.start + float(draw.uniform(0, 1)) * clock.step)

        onset = clock.sample(times).float()[None]
        onset = torch.where(onset < clock.samples, onset.clamp(min=0), torch.nan)
        parts = (*make_panel([gather], clock, self.options), onset)
        traces, *others, onset = (torch.cat([part, part.flip(1)]) for part in parts)
        return Example(Panel(traces * draw.sign(2, 1, 1), *others), onset, _presence(onset))


class _KeepingStatistics(nn.Module):
    """Trains the weights but not the batch statistics, which one small gather would spoil."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, panel: Panel) -> Scores:
        return self.network.eval()(panel)


def _trial(picker: Picker, labelled: Labelled, options: PickOptions) -> Trial:
    found = first_breaks([gather for gather, _ in labelled], options, picker=picker)
    times = torch.cat([times for _, times in labelled])
    return Trial(found.candidates, times, _presence(times), found.period)


def _hits(trial: Trial) -> float:
    is_hit = trial.kept & (trial.miss.abs() <= HIT_TOLERANCE * trial.period)
    return float(is_hit.sum() / trial.onset.isfinite().sum())


def _labelled(gathers: Sequence[Gather], picks: Picks) -> Labelled:
    in_order = (gathers[index] for index in sorted_gathers(gathers))
    every = ((on_the_picks_clock(each, picks), labels_for(each, picks)) for each in in_order)
    labelled = [(gather, times) for gather, times in every if times.isfinite().any()]
    if sum(int(times.isfinite().sum()) for _, times in labelled) < FEWEST_LABELS:
        raise InputError(
            f"fewer than {FEWEST_LABELS} picks match a trace of the records; "
            "check their file, trace and positions"
        )
    too_late = sum(int((times > gather.end).sum()) for gather, times in labelled)
    if too_late > MOST_BEYOND_THE_END * len(picks):
        raise InputError(
            "many picks lie beyond the end of their records; are they in milliseconds? "
            "See `time_unit`"
        )
    return labelled


def fine_tune(
    gathers: Sequence[Gather],
    picks: Picks,
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
    steps: int = FINE_TUNING_STEPS,
    seed: int = 0,
) -> FineTuning:
    """Train a picker further on your own picks.

    Every third gather that has picks is left out, to recalibrate the errors and to count hits.

    Parameters
    ----------
    gathers : sequence of Gather
        The records. The work is done on their device.
    picks : Picks
        On some of them. They are matched by the columns `file` and `trace`, or else by position.
    options : PickOptions, optional
        The filters and the window that will be used for picking. Your picks set the convention.
    picker : Picker, optional
        To start from, in place of the shipped one. It is not changed.
    steps : int
        Of the optimiser.
    seed : int
        Of the random stretches and cuts.

    Returns
    -------
    FineTuning
        The new `picker`, with the shares `hits_before` and `hits_after`.

    Examples
    --------
    >>> records = tt.read_records("shots")
    >>> tuned = tt.fine_tune(records, tt.pick(records[:2]), steps=2)
    >>> tuned.left_out
    1
    """
    options = options or PickOptions()
    picker = picker or Picker.load()
    labelled = _labelled(gathers, picks[picks.usable])
    left_out = labelled[1::LEFT_OUT_EVERY]
    taught = [pair for index, pair in enumerate(labelled) if index % LEFT_OUT_EVERY != 1]
    if not left_out:
        warn(
            "only one gather has picks, so none is left out and the hits flatter the result; "
            "pick two or more"
        )
    checked = left_out or taught
    period = survey_period(gathers, picker, options)
    options = replace(options, period=period, convention="onset", match=None, repeats=False)
    before = _trial(picker, checked, options)

    network = picker.network_on(taught[0][1].device)
    log = fit(
        _KeepingStatistics(network),
        PickedGathers(taught, period, options, steps, seed),
        PickedGathers(checked, period, options, SYNTHETIC_EVERY - 1, seed),
        Schedule(steps, LEARNING_RATE, REPORT_EVERY),
    )
    after = _trial(Picker(network), checked, options)
    if left_out and _hits(after) < _hits(before):
        warn(
            f"the new weights hit {_hits(after):.1%} of the picks on the left-out gathers, and the "
            f"old ones {_hits(before):.1%}; keep to the old ones, or pick more gathers"
        )
    calibration = after.calibrate(picker.calibration) if left_out else picker.calibration
    notes = {**picker.notes, "fine_tuned_on_gathers": len(taught), "fine_tuning_steps": steps}
    return FineTuning(
        picker=Picker(network, calibration, notes),
        log=log,
        trial=after,
        left_out=len(left_out),
        tolerance=HIT_TOLERANCE * period,
        hits_before=_hits(before),
        hits_after=_hits(after),
    )
