"""Adapt the picker to a survey on labels that the survey itself gives."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.gather import Gather, LazyGathers, shapes_of
from torchtomo.data.matching import at_rows
from torchtomo.data.picks import BLOW_LAG, Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, muted_warnings, warn
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.numerics.neighbours import distinct
from torchtomo.picking.checks.reciprocity import FEWEST_PAIRS, reciprocity
from torchtomo.picking.comparison import HIT_TOLERANCE
from torchtomo.picking.first_breaks import first_breaks
from torchtomo.picking.options import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.picking.training.finetuning import (
    FINE_TUNING_STEPS,
    LEFT_OUT_EVERY,
    FineTuning,
    fine_tune,
)
from torchtomo.workflow import guided_picks

# In standard errors. A smaller gain is as likely to be luck as to be learning.
SIGNIFICANT = 2


def _labels(gathers: Sequence[Gather], options: PickOptions, picker: Picker) -> Picks:
    """The mean of each pick and its reciprocal, of those that a draft model bears out."""
    found = first_breaks(gathers, options, picker=picker)
    picks, expected = guided_picks(found, with_reading(InvertOptions(), gathers))
    assert picks.error is not None
    time, other = picks.usable_time, picks.survey.reciprocals()
    trigger = reciprocity(picks.survey, time, picks.error).trigger
    reverse = at_rows(time - trigger, other) + trigger
    fits, reverse_fits = ((each - expected.time).abs() < expected.width for each in (time, reverse))
    times = torch.stack([time, reverse])
    weight = torch.stack([fits / picks.error**2, reverse_fits / at_rows(picks.error, other) ** 2])
    label = (weight * times).nansum(0) / weight.nansum(0)
    return replace(picks, time=label, accepted=None)


def _pairs(survey: Survey) -> Tensor:
    """(pairs, 2): the rows that should have one time, as reciprocals or as repeated blows."""
    sensor = distinct(torch.cat([survey.sources, survey.receivers]))[1].view(2, -1)
    path = distinct(sensor.sort(0).values.T)[1]
    rows = path.argsort(stable=True)
    return rows.unfold(0, 2, 1)[path[rows].diff() == 0]


def _agreement(picks: Picks, lag: Tensor, pairs: Tensor, tolerance: float) -> Tensor:
    time = picks.usable_time - lag
    return time[pairs].diff()[:, 0].abs() <= tolerance


def adapt(
    gathers: Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
    steps: int = FINE_TUNING_STEPS,
    seed: int = 0,
) -> FineTuning:
    """Try to train a picker further on a survey alone, and keep the result only if it is better.

    The labels are the picker's own picks, where a draft model bears them out, improved by stacks
    and reciprocals. Every third source position is left out of all that. The new weights are kept
    if clearly more of those shots' picks agree with their reciprocals and their repeats.

    Parameters
    ----------
    gathers : sequence of Gather
        With geometry, and with reciprocal pairs or repeated blows.
    options : PickOptions, optional
        The filters and the window that will be used for picking.
    picker : Picker, optional
        To start from, in place of the shipped one. It is not changed.
    steps : int
        Of the optimiser.
    seed : int
        Of the random stretches and cuts.

    Returns
    -------
    FineTuning
        Its hits are the shares of the left-out pairs that agree. Its `picker` is the one that was
        given, unless `is_kept`.

    Examples
    --------
    >>> tt.adapt(tt.read_records("repeated.sgy"), steps=1).is_kept
    False
    """
    options = replace(options or PickOptions(), convention="onset", match=None)
    picker = picker or Picker.load()
    found = first_breaks(gathers, options, picker=picker)
    picks = found.picks()
    options = replace(options, period=found.period)
    shot = distinct(picks.survey.sources)[1]
    is_left_out = shot % LEFT_OUT_EVERY == 1
    pairs = _pairs(picks.survey)
    pairs = pairs[is_left_out[pairs].any(-1)]
    if len(pairs) < FEWEST_PAIRS:
        raise InputError(
            f"only {len(pairs)} reciprocal pairs or repeated traces could be left out, and "
            f"{FEWEST_PAIRS} are needed to judge the result; fine-tune on your own `picks`"
        )
    by_gather = is_left_out.split([count for count, _ in shapes_of(gathers)])
    taught = LazyGathers(gathers, [k for k, rows in enumerate(by_gather) if not rows.any()])
    tolerance = HIT_TOLERANCE * found.period
    lag = picks.numbers(BLOW_LAG) if BLOW_LAG in picks.columns else torch.zeros_like(picks.time)
    with muted_warnings():
        labels = _labels(taught, options, picker)
        tuned = fine_tune(taught, labels, options, picker=picker, steps=steps, seed=seed)
        # Its own labels would flatter its errors, so those keep their calibration.
        adapted = replace(tuned.picker, calibration=picker.calibration)
        alone = replace(options, repeats=False)
        before, after = (
            _agreement(first_breaks(gathers, alone, picker=each).picks(), lag, pairs, tolerance)
            for each in (picker, adapted)
        )
    # McNemar's test: only the pairs that changed say anything.
    is_kept = bool(after.sum() - before.sum() > SIGNIFICANT * (after != before).sum().sqrt())
    if not is_kept:
        warn("the left-out pairs agree no better with the new weights, so the old ones are kept")
    return replace(
        tuned,
        picker=adapted if is_kept else picker,
        left_out=len(gathers) - len(taught),
        hits_before=float(before.float().mean()),
        hits_after=float(after.float().mean()),
        is_kept=is_kept,
    )
