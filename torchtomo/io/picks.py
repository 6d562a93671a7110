"""Picks tables as tensors, and back."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtomo.core.corrections import with_corrections
from torchtomo.core.grid import Grid
from torchtomo.core.picks import Column, Picks
from torchtomo.core.survey import Survey
from torchtomo.errors import InputError
from torchtomo.io import geometry
from torchtomo.io.pickformats import read_pick_table, write_sgt
from torchtomo.io.table import Table, write_table
from torchtomo.paths import PathLike


def table_survey(table: Table, grid: Grid | None = None) -> Survey:
    """The table's pairs. Without y columns they are in the plane of `grid`, if one is given."""
    sources, receivers = map(torch.from_numpy, geometry.positions(table))
    if grid is not None and "source_y" not in table:
        if grid.line is None:
            raise InputError(f"{table.path} has no source_y and receiver_y, which a 3-D result needs; add them")
        sources, receivers = (grid.line.on_map(points[:, 0], points[:, 2]) for points in (sources, receivers))
    return Survey(sources, receivers)


def table_picks(table: Table, survey: Survey, time_unit: str | None) -> Picks:
    def optional(quantity: str) -> Tensor | None:
        if quantity not in table:
            return None
        values = table.values(quantity, blank=True, time_unit=time_unit)
        if (values < 0).any():
            raise InputError(f"{table.place(int(np.argmax(values < 0)))}: {quantity} is negative; correct or empty it")
        return torch.from_numpy(values)

    time = torch.from_numpy(table.values("time", blank=True, time_unit=time_unit))
    accepted = optional("accepted" if "accepted" in table else "inlier")
    columns = table.columns(without=[*geometry.POSITION_QUANTITIES, "time", "error", "quality", "accepted"])
    return Picks(
        survey, time, optional("error"), optional("quality"), None if accepted is None else accepted != 0, columns
    )


def corrections_path(picks: PathLike) -> Path:
    """Where `torchtomo review` keeps its corrections to the picks table at this path."""
    return Path(picks).with_suffix(".corrections.csv")


def read_corrections(path: Path) -> Picks | None:
    if not path.exists():
        return None
    table = read_pick_table(path)
    keys: dict[str, Column] = {"file": table.text("file"), "trace": torch.from_numpy(table.integers("trace"))}
    return table_picks(table, table_survey(table), None).with_columns(**keys)


def read_picks(path: PathLike, *, time_unit: str | None = None, corrected: bool = True) -> Picks:
    """Read a table, a workbook, .sgt, SeisImager .vs or RAYINVR tx.in. `time_unit` serves where the file names none.

    Corrections that `torchtomo review` saved beside the file are applied, unless `corrected` is False.
    """
    table = read_pick_table(path, time_unit)
    picks = table_picks(table, table_survey(table), time_unit)
    reviewed = corrected and "trace" in picks.columns
    return with_corrections(picks, read_corrections(corrections_path(path))) if reviewed else picks


def picks_columns(picks: Picks) -> dict[str, list]:
    """The picks table, in the documented order of columns."""
    survey = picks.survey
    axes = "xyz" if survey.sources[:, 1].any() or survey.receivers[:, 1].any() else "xz"
    columns: dict[str, Column] = {
        name: picks.columns[name] for name in ("file", "gather", "event", "trace") if name in picks.columns
    }
    for end, points in (("source", survey.sources), ("receiver", survey.receivers)):
        columns |= {f"{end}_{axis}": points[:, "xyz".index(axis)] for axis in axes}
    known = {"time_s": picks.time, "error_s": picks.error, "accepted": picks.usable, "quality": picks.quality}
    columns |= {name: values for name, values in known.items() if values is not None}
    columns |= {name: values for name, values in picks.columns.items() if name not in columns}
    return {name: listed(values) for name, values in columns.items()}


def listed(values: Column) -> list:
    """A column for `write_table`, with float32 cut to the digits that it has."""
    if not isinstance(values, Tensor):
        return list(values)
    return [float(f"{v:.7g}") for v in values.tolist()] if values.dtype == torch.float32 else values.tolist()


def write_picks(picks: Picks, path: PathLike) -> None:
    """Write a CSV table, or the usable picks alone in pyGIMLi's format if `path` ends in .sgt."""
    if Path(path).suffix.lower() != ".sgt":
        write_table(path, picks_columns(picks))
        return
    kept = picks[picks.usable].to("cpu")
    sources, receivers = kept.survey.sources.numpy(), kept.survey.receivers.numpy()
    axes = [0, 1, 2] if len(kept.survey.sensors[:, 1].unique()) > 1 else [0, 2]
    columns = {"t": kept.time.numpy()}
    if kept.error is not None and kept.error.isfinite().all():
        columns["err"] = kept.error.numpy()
    write_sgt(path, sources[:, axes], receivers[:, axes], columns)
