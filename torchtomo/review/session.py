"""What the page shows, and the one file that it may change."""

import base64
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.corrections import trace_keys
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.drawing.units import time_unit
from torchtomo.errors import InputError, about
from torchtomo.io.load import Records
from torchtomo.io.picks import corrections_path, read_corrections, read_picks, write_picks
from torchtomo.numerics.signal import normalised, sample_at
from torchtomo.picking.filters import band_pass

MOST_SAMPLES = 3000


def _listed(values: Tensor) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


class Review:
    """The picks at `path`, beside the records that they came from. Traces are known by their row among the picks."""

    def __init__(self, path: Path, records: Records) -> None:
        self.picks, self.records = read_picks(path, corrected=False), records
        self.name, self.target = f"{path.resolve().parent.name}/{path.name}", corrections_path(path)
        with about(path):
            self.keys = trace_keys(self.picks)
        self.row_of = {key: row for row, key in enumerate(self.keys)}
        self.rows = {
            index: [self.row_of[key] for key in origin]
            for index, origin in enumerate(records.origins)
            if all(key in self.row_of for key in origin)
        }
        if not self.rows:
            raise InputError(
                f"{path} has no picks for these records; give the records and options that made it"
            )
        picks, blank = self.picks, torch.full_like(self.picks.time, torch.nan)
        self.error = blank if picks.error is None else picks.error
        self.predicted = picks.numbers("predicted_s") if "predicted_s" in picks.columns else blank
        self.other = picks.survey.reciprocals()
        known = picks.time[picks.usable]
        self.typical = float(known.max()) if len(known) else records[0].end / 3
        self.period = (
            float(picks.numbers("period_s")[0]) if "period_s" in picks.columns else self.typical / 5
        )

    def _doubtful(self) -> Tensor:
        """Rejected live traces, and picks that are vague or far from their prediction or their reciprocal."""
        picks, usual = self.picks, self.error.nanmedian()
        dead = torch.tensor(
            [reason == "dead trace" for reason in picks.columns.get("reason", [""] * len(picks))]
        )
        swapped = torch.where(self.other >= 0, picks.time[self.other], torch.nan)
        far = (
            torch.fmax((picks.time - self.predicted).abs(), (picks.time - swapped).abs() / 1.5)
            > 2 * usual
        )
        return (~picks.usable & ~dead) | far | (self.error > 3 * usual)

    def corrections(self) -> dict[int, float | None]:
        """By row: the corrected time, or None for a rejection."""
        stored = read_corrections(self.target)
        if stored is None:
            return {}
        times = _listed(stored.time.masked_fill(~stored.usable, torch.nan))
        return {
            self.row_of[key]: time
            for key, time in zip(trace_keys(stored), times, strict=True)
            if key in self.row_of
        }

    def survey(self) -> dict[str, Any]:
        doubtful, (factor, unit) = self._doubtful(), time_unit(self.typical)
        gathers = [
            {
                "index": index,
                "file": self.keys[rows[0]][0],
                "source": self.picks.survey.sources[rows[0]].tolist(),
                "doubtful": int(doubtful[rows].sum()),
                "rows": rows,
            }
            for index, rows in sorted(
                self.rows.items(), key=lambda item: -int(doubtful[item[1]].sum())
            )
        ]
        return {
            "name": self.name,
            "factor": factor,
            "unit": unit,
            "period": self.period,
            "gathers": gathers,
            "trace": [trace for _, trace in self.keys],
            "offset": _listed(self.picks.survey.offset),
            "time": _listed(self.picks.time),
            "accepted": self.picks.usable.tolist(),
            "reason": list(self.picks.columns.get("reason", [""] * len(self.picks))),
            "error": _listed(self.error),
            "predicted": _listed(self.predicted),
            "reciprocal": self.other.tolist(),
            "corrections": self.corrections(),
        }

    def samples(self, index: int, band: tuple[float, float] | None) -> dict[str, Any]:
        """The early part of one gather, on one clock, as little-endian float32."""
        if index not in self.rows:
            raise InputError(f"there is no gather {index}")
        gather = self.records[index]
        traces = normalised(gather.traces)
        traces = traces if band is None else band_pass(traces, gather.interval, *band)
        start = max(float(gather.starts.min()), -3 * self.period)
        length = max(min(gather.end, 3 * self.typical + 10 * self.period) - start, gather.interval)
        step = max(gather.interval, length / MOST_SAMPLES)
        clock = start + step * torch.arange(round(length / step) + 1, dtype=torch.float64)
        shown = sample_at(
            traces,
            (clock - gather.starts[:, None]) / gather.interval,
            stride=step / gather.interval,
        )
        data = base64.b64encode(shown.nan_to_num().numpy().astype("<f4").tobytes()).decode()
        return {"start": start, "step": step, "samples": len(clock), "data": data}

    def save(self, changes: object) -> dict[int, float | None]:
        """Merge the page's changes, by row, into the file: a time, None to reject, or "automatic" to drop one."""
        if not isinstance(changes, dict):
            raise InputError("corrections must map rows to times")
        stored, merged = read_corrections(self.target), {}
        if stored is not None:
            ends = torch.cat([stored.survey.sources, stored.survey.receivers], -1)
            times = stored.time.masked_fill(~stored.usable, torch.nan).tolist()
            merged = dict(zip(trace_keys(stored), zip(ends, times, strict=True), strict=True))
        for row, time in changes.items():
            is_time = (
                isinstance(time, int | float) and not isinstance(time, bool) and abs(time) < 1e9
            )
            if not (
                row.isdecimal()
                and int(row) < len(self.keys)
                and (is_time or time in (None, "automatic"))
            ):
                raise InputError(f"the correction for row {row} is not a time")
            if time == "automatic":
                merged.pop(self.keys[int(row)], None)
            else:
                place = torch.cat(
                    [self.picks.survey.sources[int(row)], self.picks.survey.receivers[int(row)]]
                )
                merged[self.keys[int(row)]] = (place, math.nan if time is None else time)
        if not merged:
            self.target.unlink(missing_ok=True)
            return {}
        keys = sorted(merged)
        survey = Survey(*torch.stack([merged[key][0] for key in keys]).split(3, -1))
        columns = {"file": [file for file, _ in keys], "trace": [str(trace) for _, trace in keys]}
        write_picks(
            Picks(
                survey, survey.offset.new_tensor([merged[key][1] for key in keys]), columns=columns
            ),
            self.target,
        )
        return self.corrections()
