"""From a baseline and its repeats to the changes of velocity."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.picks import Picks
from torchtomo.drawing.units import show_time
from torchtomo.errors import InputError, collected_warnings, warn
from torchtomo.inversion.invert import for_inversion
from torchtomo.inversion.keys import CHANGES
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.survey.observations import FEWEST_PICKS
from torchtomo.joint.delays import Recorded, with_delays
from torchtomo.joint.inversion import Joint, invert_together
from torchtomo.joint.pairs import require_shared_ground
from torchtomo.joint.parts import REPEATS, Kind, repeat_keys
from torchtomo.joint.rises import with_rises
from torchtomo.joint.sensitivity import detectable_changes, patch_width
from torchtomo.numerics.ranks import on_first_rank
from torchtomo.picking.first_breaks import pick
from torchtomo.picking.options import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.tomogram.types import Tomogram

Given = Picks | Sequence[Gather] | tuple[Picks, Sequence[Gather]]

# Delays are used if every repeat has them on this share of its picks. With fewer than that share of
# its pairs in earlier surveys, little of a repeat's error cancels.
LEAST_MATCHED = 0.5
# Below this median correlation, a change of the wave's shape would pass for a delay.
LEAST_ALIKE = 0.9
# In units of the other statics and the picks' own error. Noise hardly ever gets so far.
MOVED = 6


def _picked(given: Given, options: PickOptions, picker: Picker | None) -> Recorded:
    """A survey that is given as picks alone has no gathers."""
    if isinstance(given, Picks):
        return Recorded(given, ())
    if isinstance(given, tuple) and given and isinstance(given[0], Picks):
        return Recorded(*given)
    gathers = as_gathers(given)  # type: ignore[arg-type]
    return Recorded(pick(gathers, options, picker=picker), gathers)


def _as_delays(baseline: Recorded, repeats: list[Recorded], options: PickOptions) -> list[Picks]:
    """Nothing, unless every survey has records whose waves can be matched."""
    has_records = [bool(len(survey.gathers)) for survey in (baseline, *repeats)]
    if not all(has_records) or "period_s" not in baseline.picks.columns:
        if any(has_records):
            warn("not every survey has its records, so picks are compared, which is less precise")
        return []
    period = float(baseline.picks.numbers("period_s")[0])
    tables = [with_delays(baseline, repeat, period, options) for repeat in repeats]
    for number, (table, repeat) in enumerate(zip(tables, repeats, strict=True), 1):
        if table.usable.sum() < max(LEAST_MATCHED * int(repeat.picks.usable.sum()), FEWEST_PICKS):
            cause, _ = table.reasons().most_common(1)[0]
            warn(
                f"most traces of repeat {number} are {cause}, so picks are compared, "
                "which is less precise"
            )
            return []
        if (likeness := float(table.numbers("correlation")[table.usable].median())) < LEAST_ALIKE:
            warn(
                f"the waves of repeat {number} have changed their shape, and correlate with the "
                f"baseline's at only {likeness:.2f}, so picks are compared, which is less precise"
            )
            return []
    return tables


def _warn_of_moved_receivers(joint: Joint, number: int, own_std: float) -> None:
    statics = joint.fit.blocks[repeat_keys(number).receivers].values
    has_moved = statics.abs() > MOVED * max(float(statics.abs().median()), own_std)
    if has_moved.any():
        worst = statics.abs().argmax()
        place = joint.fit.terms[REPEATS].visits[number].arrivals.data.stations[worst]
        among = f", the most of {int(has_moved.sum())}" if has_moved.sum() > 1 else ""
        warn(
            f"in repeat {number}, the receiver at {position(place)} has a delay of its own of "
            f"{show_time(float(statics[worst]))}{among}; it has been allowed for, but check "
            "whether the receiver has moved"
        )


def _about_a_repeat(joint: Joint, number: int, std: Tensor) -> dict[str, Any]:
    """For the summary. `std` is its picks', s."""
    repeated = float(joint.fit.terms[REPEATS].was_shot_before(number).float().mean())
    if repeated < LEAST_MATCHED:
        warn(
            f"only {repeated:.0%} of the pairs of repeat {number} were shot before, so few of its "
            "errors cancel; if its sensors are meant to be the same, check their positions"
        )
    _warn_of_moved_receivers(joint, number, float(std.median()))
    triggers, _, shift = (joint.fit.blocks[key].values for key in repeat_keys(number))
    return {
        "picks": len(std),
        "share_shot_before": repeated,
        "median_error_s": float(std.median()),
        "largest_trigger_delay_s": float(triggers.abs().max()),
        "time_shift_s": float(shift),
    }


def _change(number: int, maps: Maps) -> Tensor:
    """A repeat's velocity over the baseline's, less one."""
    return (-maps[CHANGES][:, number - 1]).expm1()


@on_first_rank
def _with_changes(
    first: Picks, repeats: Sequence[Picks], kind: Kind, options: InvertOptions, notices: list[str]
) -> Tomogram:
    first = for_inversion(first)
    repeats = [picks.to(first.time.device) for picks in repeats]
    joint = invert_together(first, repeats, kind, options)
    term = joint.fit.terms[REPEATS]
    maps: dict[str, Tensor] = {}
    drawn = {}
    for number, detectable in enumerate(detectable_changes(joint), 1):
        change = partial(_change, number)
        maps[f"change_{number}"] = value = joint.draws.value(change)
        maps[f"change_std_{number}"] = joint.draws.std(change, value)
        maps[f"detectable_change_{number}"] = detectable
        drawn[f"change_{number}"] = joint.draws.of_each(change)
    each_std = enumerate(term.by_visit(term.std), 1)
    about: dict[str, Any] = {
        "measured_by": "cross-correlation" if term.are_delays else "picks",
        "repeating_error_s": term.repeating_std,
        "compact": joint.fit.blocks[CHANGES].is_focused,
        "patch_width_m": patch_width(joint),
        "repeats": [_about_a_repeat(joint, number, std) for number, std in each_std],
    }
    baseline = joint.tomogram(maps, drawn, notices)
    if (layers := baseline.layers) is not None:
        layers, about["chance_of_rises"] = with_rises(layers, joint)
    return replace(baseline, layers=layers, summary={**baseline.summary, "timelapse": about})


def timelapse(
    surveys: Sequence[Given],
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Tomogram:
    """Invert a baseline and its repeats together, so that the errors that repeat cancel.

    Parameters
    ----------
    surveys : sequence
        The baseline, and then the repeats in order of time. Each is `Picks`, a sequence of
        `Gather`, or a tuple of both. If all have gathers, each delay is measured by
        cross-correlation. Their pairs and their sample rates may differ.
    picking : PickOptions, optional
        For any gathers.
    inversion : InvertOptions, optional
        The ground is fitted by Gauss-Newton.
    picker : Picker, optional
        In place of the shipped one.

    Returns
    -------
    Tomogram
        The baseline's. For each repeat n from 1, it has the maps `change_n`, which is the repeat's
        velocity over the baseline's less one, `change_std_n` and `detectable_change_n`. Any
        `layers` have each interface's `rise`.

    Examples
    --------
    >>> before = tt.read_picks("crosshole.csv")
    >>> after = tt.Picks(before.survey, 1.02 * before.time)
    >>> result = tt.timelapse([before, after], inversion=tt.InvertOptions(cell_size=3.0))
    >>> round(float(result.to_xarray()["change"].sel(survey=1).interp(x=7, z=-12)), 2)
    -0.02
    """
    if isinstance(surveys, Picks) or len(surveys) < 2 or isinstance(surveys[0], Gather):
        raise InputError("a time-lapse needs a baseline and at least one repeat; give a list")
    picking = picking or PickOptions()
    with torch.no_grad(), collected_warnings() as notices:
        baseline, *repeats = (_picked(given, picking, picker) for given in surveys)
        for number, repeat in enumerate(repeats, 1):
            names = f"the baseline and repeat {number}"
            require_shared_ground(baseline.picks.survey, repeat.picks.survey, names)
        delays = _as_delays(baseline, repeats, picking)
        tables = delays or [repeat.picks for repeat in repeats]
        options = with_reading(inversion, baseline.gathers)
        kind = Kind(is_same_wave=True, are_delays=bool(delays))
        return _with_changes(baseline.picks, tables, kind, options, notices)
