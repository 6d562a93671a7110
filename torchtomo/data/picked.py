"""A gather beside its picks, as plain arrays for drawing."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.display import array, position
from torchtomo.data.picks import Picks
from torchtomo.data.survey import nearest

if TYPE_CHECKING:
    from torchtomo.data.gather import Gather


def _rows_of(gather: "Gather", picks: Picks) -> Tensor:
    """The row of each trace, found by its position, its file and its index there; -1 where it has none."""
    survey, origin = gather.placed
    ours, theirs = (
        torch.cat([s.sources, s.receivers], -1).to(picks.time.device)
        for s in (survey, picks.survey)
    )
    # Of several rows for one pair, the one with the trace's own name is a little nearer.
    slack = 1e-3 * float(picks.survey.offset.max().clamp(min=1e-3))
    if {"file", "trace"} <= set(picks.columns):
        files = {file for file, _ in origin}
        names = picks.numbers("trace") + theirs.new_tensor(
            [0.5 * (f not in files) for f in picks.columns["file"]]
        )
        scale = slack / 2 / max(float(names.max()), *(trace for _, trace in origin), 1)
        ours = torch.cat(
            [ours, scale * ours.new_tensor([trace for _, trace in origin])[:, None]], -1
        )
        theirs = torch.cat([theirs, scale * names[:, None]], -1)
    gap, row = nearest(ours, theirs)
    return torch.where(gap <= slack, row, -1)


def picked_panel(gather: "Gather", picks: Picks | None) -> tuple[str, dict[str, np.ndarray]]:
    """A title and what `drawing.gathers.picked_gathers` draws: with picks, only the part around them."""
    clock = array(gather.starts)[:, None] + gather.interval * np.arange(gather.traces.shape[1])
    title = [gather.origin[0][0]] if gather.origin else []
    if gather.survey is not None:
        title.append(f"source at {position(gather.survey.sources[0])}")
    panel = {
        name: np.full(len(gather), np.nan) for name in ("time", "error", "predicted", "scale_until")
    }
    panel["usable"], shown = np.zeros(len(gather), bool), np.ones(clock.shape[1], bool)
    if picks is not None and len(picks):
        rows, known = _rows_of(gather, picks), {"time": picks.time, "error": picks.error}
        known["predicted"] = (
            picks.numbers("predicted_s") if "predicted_s" in picks.columns else None
        )
        panel |= {
            k: array(v[rows].masked_fill(rows < 0, torch.nan))
            for k, v in known.items()
            if v is not None
        }
        panel["usable"] = array(picks.usable[rows] & (rows >= 0))
        period = float(
            picks.numbers("period_s")[0]
            if "period_s" in picks.columns
            else picks.time.nanmedian() / 4
        )
        onset = np.where(panel["usable"], panel["time"], panel["predicted"])
        panel["scale_until"] = onset + 0.8 * period
        marks = np.concatenate([onset, panel["predicted"]])
        first, last = np.fmin.reduce(marks), np.fmax.reduce(marks)
        around = (clock[0] > first - 1.5 * period) & (clock[0] < last + 2.5 * period)
        shown = around if around.sum() > 2 else shown
    return ": ".join(title), panel | {
        "traces": array(gather.traces)[:, shown],
        "clock": clock[:, shown],
    }
