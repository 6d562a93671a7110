"""What the page shows, and the one file that it may change."""

import base64
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.corrections import trace_keys
from torchtomo.data.gather import on_the_picks_clock
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.drawing.units import time_unit
from torchtomo.errors import InputError, about
from torchtomo.io.records.load import Records
from torchtomo.io.tables.picks import corrections_path, read_corrections, read_picks, write_picks
from torchtomo.numerics.signal import normalised, sample_at
from torchtomo.picking.traces.filters import band_pass
from torchtomo.picking.traces.shear import opposite_traces

MOST_SAMPLES = 3000
# The page gets the part of each record in which a first break can lie, to keep it light.
PERIODS_BEFORE, LENGTH_FACTOR, PERIODS_AFTER = 3, 3, 10
# The latest time, in periods, of picks that give no period. It only scales the drawing.
ASSUMED_PERIODS = 5
# In median errors, a pick deserves a look if it is this far from its prediction or from its
# reciprocal, or if its own error is this large.
FROM_PREDICTION, FROM_RECIPROCAL, VAGUE = 2, 3, 3
# No time is so long, s.
NEVER = 1e9


def _listed(values: Tensor) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _is_change(value: object) -> bool:
    """A time, None to reject a pick, or "automatic" to drop a correction."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return abs(value) < NEVER
    return value in (None, "automatic")


class Review:
    """The picks at `path` beside their records. Traces are known by their row among the picks."""

    def __init__(self, path: Path, records: Records) -> None:
        self.picks = picks = read_picks(path, corrected=False)
        self.records = records
        self.name = f"{path.resolve().parent.name}/{path.name}"
        self.target = corrections_path(path)
        with about(path):
            self.keys = trace_keys(picks)
        self.row_of = {key: row for row, key in enumerate(self.keys)}
        self.rows = {
            gather: [self.row_of[key] for key in origin]
            for gather, origin in enumerate(records.origins)
            if all(key in self.row_of for key in origin)
        }
        if not self.rows:
            raise InputError(
                f"{path} has no picks for these records; give the records and options that made it"
            )

        blank = torch.full_like(picks.time, torch.nan)
        self.error = blank if picks.error is None else picks.error
        self.predicted = picks.numbers("predicted_s") if "predicted_s" in picks.columns else blank
        self.reasons = list(picks.columns.get("reason", [""] * len(picks)))
        self.reciprocal = picks.survey.reciprocals()
        times = picks.time[picks.usable]
        self.latest = float(times.max()) if len(times) else records[0].end / LENGTH_FACTOR
        self.period = self.latest / ASSUMED_PERIODS
        if "period_s" in picks.columns:
            self.period = float(picks.numbers("period_s")[0])

    def _doubtful(self) -> Tensor:
        """Live traces that were rejected, and picks that are vague or disagree with others."""
        time = self.picks.time
        usual_error = self.error.nanmedian()
        is_dead = torch.tensor([reason == "dead trace" for reason in self.reasons])
        swapped = torch.where(self.reciprocal >= 0, time[self.reciprocal], torch.nan)
        return (
            ~(self.picks.usable | is_dead)
            | ((time - self.predicted).abs() > FROM_PREDICTION * usual_error)
            | ((time - swapped).abs() > FROM_RECIPROCAL * usual_error)
            | (self.error > VAGUE * usual_error)
        )

    def corrections(self) -> dict[int, float | None]:
        """By row: the corrected time, or None for a rejection."""
        stored = read_corrections(self.target)
        if stored is None:
            return {}
        times = zip(trace_keys(stored), _listed(stored.usable_time), strict=True)
        return {self.row_of[key]: time for key, time in times if key in self.row_of}

    def survey(self) -> dict[str, Any]:
        """All but the samples. The gathers with most doubtful picks come first."""
        doubtful = self._doubtful()
        factor, unit = time_unit(self.latest)
        gathers: list[dict[str, Any]] = [
            {
                "index": index,
                "file": self.keys[rows[0]][0],
                "source": self.picks.survey.sources[rows[0]].tolist(),
                "doubtful": int(doubtful[rows].sum()),
                "rows": rows,
            }
            for index, rows in self.rows.items()
        ]
        return {
            "name": self.name,
            "factor": factor,
            "unit": unit,
            "period": self.period,
            "gathers": sorted(gathers, key=lambda gather: -gather["doubtful"]),
            "trace": [trace for _, trace in self.keys],
            "offset": _listed(self.picks.survey.offset),
            "time": _listed(self.picks.time),
            "accepted": self.picks.usable.tolist(),
            "reason": self.reasons,
            "error": _listed(self.error),
            "predicted": _listed(self.predicted),
            "reciprocal": self.reciprocal.tolist(),
            "corrections": self.corrections(),
        }

    def samples(self, index: int, band: tuple[float, float] | None) -> dict[str, Any]:
        """The early part of one gather, on one clock, as little-endian float32.

        The traces of any opposite blow follow its own.
        """
        if index not in self.rows:
            raise InputError(f"there is no gather {index}")
        gather = on_the_picks_clock(self.records[index], self.picks)
        traces = normalised(gather.traces)
        starts = gather.starts
        if (opposite := opposite_traces(self.records, index)) is not None:
            traces = torch.cat([traces, opposite.nan_to_num()])
            starts = starts.repeat(2)
        if band is not None:
            traces = band_pass(traces, gather.interval, *band)
        start = max(float(gather.starts.min()), -PERIODS_BEFORE * self.period)
        end = min(gather.end, LENGTH_FACTOR * self.latest + PERIODS_AFTER * self.period)
        length = max(end - start, gather.interval)
        step = max(gather.interval, length / MOST_SAMPLES)
        clock = start + step * torch.arange(round(length / step) + 1, dtype=torch.float64)
        position = (clock - starts[:, None]) / gather.interval
        shown = sample_at(traces, position, stride=step / gather.interval).nan_to_num()
        data = base64.b64encode(shown.numpy().astype("<f4").tobytes()).decode()
        return {"start": start, "step": step, "samples": len(clock), "data": data}

    def save(self, changes: object) -> dict[int, float | None]:
        """Merge the page's changes, by row, into the file; and return all that it then holds."""
        if not isinstance(changes, dict):
            raise InputError("corrections must map rows to times")
        merged = {}  # by file and trace: both ends' positions, and then the time
        if (stored := read_corrections(self.target)) is not None:
            values = torch.cat([stored.survey.ends, stored.usable_time[:, None]], -1)
            merged = dict(zip(trace_keys(stored), values.tolist(), strict=True))
        ends = self.picks.survey.ends
        for text, time in changes.items():
            if not (text.isdecimal() and int(text) < len(self.keys) and _is_change(time)):
                raise InputError(f"the correction for row {text} is not a time")
            row = int(text)
            if time == "automatic":
                merged.pop(self.keys[row], None)
            else:
                merged[self.keys[row]] = [*ends[row].tolist(), math.nan if time is None else time]
        if not merged:
            self.target.unlink(missing_ok=True)
            return {}

        keys = sorted(merged)
        sources, receivers, times = ends.new_tensor([merged[key] for key in keys]).split(3, -1)
        files, traces = zip(*keys, strict=True)
        picks = Picks(
            Survey(sources, receivers), times[:, 0], columns={"file": files, "trace": traces}
        )
        write_picks(picks, self.target)
        return self.corrections()
