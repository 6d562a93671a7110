"""From gathers to picks: the stacks, the network's candidates, and then a choice among them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from torchtomo.data.gather import Gather, LazyGathers, as_gathers
from torchtomo.data.order import sorted_gathers
from torchtomo.data.picks import Picks
from torchtomo.picking.checks.moveout import moveout_times
from torchtomo.picking.checks.reciprocity import warn_of_triggers
from torchtomo.picking.checks.steps import StepCheck, Waves
from torchtomo.picking.checks.sweeps import warn_of_a_sweep
from torchtomo.picking.network.inference import onset_probabilities
from torchtomo.picking.network.neighbours import line_lengths
from torchtomo.picking.onsets.features import Candidates
from torchtomo.picking.onsets.refinement import joint_candidates
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.repeats import Repeats
from torchtomo.picking.selection import EXPECTED_WITHIN, ExpectedTimes, FirstBreaks
from torchtomo.picking.traces.chunks import by_chunks
from torchtomo.picking.traces.conditioning import UNOPPOSED
from torchtomo.picking.traces.shear import ShearGathers, for_the_wave, opposite_blows
from torchtomo.picking.traces.stacks import StackedGathers, with_repeats_stacked


def _candidates_in(
    network: nn.Module, period: float, options: PickOptions, chunk: list[Gather]
) -> list[Tensor]:
    onsets = onset_probabilities(network, chunk, period, options)
    lengths = line_lengths(chunk)
    found = joint_candidates(onsets, lengths, options.convention)
    place = torch.cat([torch.arange(count, device=found.onset.device) for count in lengths])
    waves = Waves.around(found.onset[:, 0], onsets.traces, onsets.clock.start, onsets.clock.step)
    return [*found, *waves, place == 0]


def _network_on(
    gathers: Sequence[Gather], options: PickOptions, picker: Picker, period: float
) -> FirstBreaks:
    work = partial(_candidates_in, picker.for_picking(gathers[0].traces.device), period, options)
    survey, origin, fault, parts, rows = by_chunks(work, gathers, options, "picking")
    is_shear = isinstance(gathers, ShearGathers)
    if isinstance(gathers, ShearGathers):
        fault = fault.masked_fill(gathers.is_unopposed(fault.device)[rows], UNOPPOSED)
    *features, samples, start, starts_a_line = map(torch.cat, parts)
    candidates = Candidates(*features)
    line = starts_a_line.cumsum(0) - 1
    steps = StepCheck(survey, line, Waves(samples, start), period, is_shear)
    found = FirstBreaks(survey, origin, candidates, fault, period, picker.calibration, rows, steps)
    found = replace(found, has_window=options.velocity_range is not None, has_sound=not is_shear)
    found = replace(found, convention=options.convention)
    if options.moveout:
        width = EXPECTED_WITHIN * period
        times = moveout_times(candidates, survey, width, options.seed)
        found = replace(found, moveout=ExpectedTimes(times, width))
    return found


def _picked_alone(
    stacked: StackedGathers, options: PickOptions, picker: Picker, found: FirstBreaks
) -> dict[int, Tensor]:
    """The times that each repeated gather gives by itself, by its index."""
    indices = [blow.gather for stack in stacked.stacks for blow in stack]
    blows: LazyGathers = LazyGathers(stacked.gathers, indices)
    if not found.has_sound:
        blows = ShearGathers(blows, opposite_blows(blows))
    times = _network_on(blows, options, picker, found.period).picks().usable_time
    return dict(zip(indices, times.split([count for count, _ in blows.shapes]), strict=True))


def first_breaks(
    gathers: Gather | Sequence[Gather],
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
) -> FirstBreaks:
    """Run the network over a survey."""
    gathers = as_gathers(gathers)
    options = options or PickOptions()
    first = gathers[sorted_gathers(gathers)[0]]
    if options.convention == "onset" and first.zero_phase:
        options = replace(options, convention="zero-phase")
    picker = picker or Picker.load()
    warn_of_a_sweep(first)
    stacked = with_repeats_stacked(gathers, options)
    waves = for_the_wave(stacked, options)
    found = _network_on(waves, options, picker, survey_period(waves, picker, options))
    if getattr(gathers, "is_subtracted", False):
        found = replace(found, steps=replace(found.steps, wants_shear=True))
    if isinstance(stacked, StackedGathers):
        repeats = Repeats.of(stacked, _picked_alone(stacked, options, picker, found))
        repeats.warn_of_false_blows()
        found = replace(found, repeats=repeats)
    return found if options.match is None else found.matched_to(options.match)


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
    found = first_breaks(gathers, options, picker=picker)
    picks = found.picks()
    found.warn_of_faults(picks)
    warn_of_triggers(picks, found.steps.slack)
    return picks
