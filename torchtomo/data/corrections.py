"""A person's corrections, laid over automatic picks."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, warn

# A trace has moved if one of its ends has, by this share of the longest offset.
NOTABLE_MOVE = 0.01
# The columns of `Survey.ends` that are on the map. A topography may rightly change the others.
_MAP_COLUMNS = [0, 1, 3, 4]


def trace_keys(picks: Picks) -> list[tuple[str, int]]:
    """Each row's file and trace."""
    if not {"file", "trace"} <= set(picks.columns):
        raise InputError(
            "the picks have no file and trace columns; use a table that pick or run wrote"
        )
    traces = picks.numbers("trace").long().tolist()
    return list(zip(map(str, picks.columns["file"]), traces, strict=True))


def _matched(picks: Picks, corrections: Picks) -> tuple[Picks, Tensor]:
    """The corrections that have a row among the picks, and those rows."""
    row_of = {key: row for row, key in enumerate(trace_keys(picks))}
    listed = [row_of.get(key, -1) for key in trace_keys(corrections)]
    rows = torch.tensor(listed, dtype=torch.long, device=picks.time.device)
    if unmatched := int((rows < 0).sum()):
        warn(
            f"{unmatched} corrections are for traces that are not among these picks, "
            "and were not used"
        )
    return corrections.to(rows.device)[rows >= 0], rows[rows >= 0]


def _warn_if_moved(then: Survey, now: Survey, longest_offset: Tensor) -> None:
    shift = (then.ends - now.ends)[:, _MAP_COLUMNS].abs()
    if moved := int((shift > NOTABLE_MOVE * longest_offset).any(-1).sum()):
        warn(
            f"{moved} corrections were made for traces at other positions, and were used all the "
            "same; if they belong to another survey, move the corrections file away"
        )


def with_corrections(picks: Picks, corrections: Picks | None) -> Picks:
    """Let each correction win over the pick of the same file and trace, and mark it `corrected`.

    A moved pick gets the survey's median error and at least its median quality, since the
    network's own no longer apply.
    """
    if corrections is None:
        return picks
    corrections, rows = _matched(picks, corrections)
    _warn_if_moved(corrections.survey, picks.survey[rows], picks.survey.offset.max())
    is_kept = corrections.usable
    moved = rows[is_kept]

    def with_usual_error(error: Tensor) -> Tensor:
        return error.index_fill(0, moved, error[picks.usable].nanmedian())

    def with_fair_quality(quality: Tensor) -> Tensor:
        usual = quality[picks.usable].nanmedian()
        return quality.index_copy(0, moved, torch.fmax(quality[moved], usual))

    reasons = list(map(str, picks.columns.get("reason", [""] * len(picks))))
    for row, kept in zip(rows.tolist(), is_kept.tolist(), strict=True):
        reasons[row] = "" if kept else "rejected in review"
    was_corrected = torch.zeros_like(picks.usable)
    if "corrected" in picks.columns:
        was_corrected = picks.numbers("corrected") > 0

    by_picker = picks.picker_quality
    corrected = replace(
        picks,
        time=picks.time.index_copy(0, moved, corrections.time[is_kept].to(picks.time)),
        accepted=picks.usable.index_copy(0, rows, is_kept),
        error=None if picks.error is None else with_usual_error(picks.error),
        shared_error=None if picks.shared_error is None else with_usual_error(picks.shared_error),
        quality=None if picks.quality is None else with_fair_quality(picks.quality),
        picker_quality=None if by_picker is None else with_fair_quality(by_picker),
    )
    return corrected.with_columns(reason=reasons, corrected=was_corrected.index_fill(0, rows, True))
