"""A person's corrections, laid over automatic picks."""

from dataclasses import replace

import torch

from torchtomo.data.picks import Picks
from torchtomo.errors import InputError, warn


def trace_keys(picks: Picks) -> list[tuple[str, int]]:
    """Each row's file and trace."""
    if not {"file", "trace"} <= set(picks.columns):
        raise InputError(
            "the picks have no file and trace columns; use a table that `pick` or `run` wrote"
        )
    return list(
        zip(map(str, picks.columns["file"]), picks.numbers("trace").long().tolist(), strict=True)
    )


def with_corrections(picks: Picks, corrections: Picks | None) -> Picks:
    """Each row of `corrections` wins over the pick of the same file and trace, which is marked as `corrected`.

    A moved pick gets the survey's median error and at least its median quality: the network's own no longer apply.
    """
    if corrections is None:
        return picks
    row_of = {key: row for row, key in enumerate(trace_keys(picks))}
    rows = torch.tensor(
        [row_of.get(key, -1) for key in trace_keys(corrections)], device=picks.time.device
    )
    if (rows < 0).any():
        warn(
            f"{int((rows < 0).sum())} corrections are for traces that are not among these picks, and were not used"
        )
    corrections, rows = corrections.to(rows.device)[rows >= 0], rows[rows >= 0]
    ends = [
        torch.cat([s.sources, s.receivers], -1) for s in (corrections.survey, picks.survey[rows])
    ]
    # Elevations are left out, since a topography changes them.
    if moved := int(
        ((ends[0] - ends[1])[:, [0, 1, 3, 4]].abs() > 0.01 * picks.survey.offset.max())
        .any(-1)
        .sum()
    ):
        warn(
            f"{moved} corrections were made for traces at other positions, and were used all the same; "
            "if they belong to another survey, move the corrections file away"
        )
    kept, usual = corrections.usable, picks.usable
    time, accepted = picks.time.clone(), usual.clone()
    time[rows[kept]], accepted[rows] = corrections.time[kept].to(time), kept
    error, quality = (
        None if values is None else values.clone() for values in (picks.error, picks.quality)
    )
    if error is not None:
        error[rows[kept]] = error[usual].nanmedian()
    if quality is not None:
        quality[rows[kept]] = torch.fmax(quality[rows[kept]], quality[usual].nanmedian())
    reasons = list(picks.columns.get("reason", [""] * len(picks)))
    for row, is_kept in zip(rows.tolist(), kept.tolist(), strict=True):
        reasons[row] = "" if is_kept else "rejected in review"
    earlier = (
        picks.numbers("corrected") > 0
        if "corrected" in picks.columns
        else torch.zeros_like(accepted)
    )
    picks = replace(picks, time=time, error=error, quality=quality, accepted=accepted)
    return picks.with_columns(
        reason=list(map(str, reasons)), corrected=earlier.index_fill(0, rows, True)
    )
