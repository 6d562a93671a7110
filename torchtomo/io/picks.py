"""Picks tables as tensors, and back."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.corrections import with_corrections
from torchtomo.data.grid import Grid
from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, warn
from torchtomo.io import geometry
from torchtomo.io.pickformats import Columns, read_pick_table
from torchtomo.io.sgt import write_sgt
from torchtomo.io.table import Table, write_table
from torchtomo.layout.decide import understand
from torchtomo.layout.plane import is_profile, y_is_elevation
from torchtomo.layout.types import Kind, Line, Pairs, in_plane
from torchtomo.paths import PathLike

# Projecting sensors onto their line is worth a warning if it shortens an offset by this share.
NOTABLE_SHORTENING = 0.02


def _upright(survey: Survey) -> Survey:
    """With y as the elevation."""
    return Survey(survey.sources[:, :2], survey.receivers[:, :2])


def _is_padded(table: Table, survey: Survey) -> bool:
    """Whether the table may be a section that was saved as x, y and a z of zero."""
    sensors = survey.sensors
    return table.y_may_be_elevation and not sensors[:, 2].any() and len(sensors[:, 1].unique()) > 1


def table_survey(table: Table, grid: Grid | None = None) -> Survey:
    """The table's pairs. Without y on the map they are in the plane of `grid`, if one is given."""
    survey = Survey(*map(torch.from_numpy, geometry.positions(table)))
    if grid is None:
        return survey
    if grid.line is not None and _is_padded(table, survey):
        survey = _upright(survey)
    elif "source_y" in table:
        return survey
    elif grid.line is None:
        raise InputError(
            f"{table.path} has no source_y and receiver_y, which a map or a volume needs; add them"
        )
    return Survey(grid.on_map(survey.sources[:, ::2]), grid.on_map(survey.receivers[:, ::2]))


def stood_upright(table: Table, picks: Picks, layout: Kind | None) -> Picks:
    """The picks of a padded section with its y as elevation; any others as they are."""
    if layout == "map" or not _is_padded(table, picks.survey):
        return picks
    pairs = picks.survey.as_pairs(picks.time.masked_fill(~picks.usable, torch.nan))
    if layout is None:
        is_section = y_is_elevation(pairs)
    else:
        is_section = layout != "surface" or is_profile(pairs.sensors[:, :2])
    if layout is None and is_section:
        warn(
            f"{table.path}: z is all zero, so y was read as elevation, as pyGIMLi means it; "
            "give --layout map or --dimensions 3 if y is on the map"
        )
    elif layout is None:
        warn(
            f"{table.path}: z is all zero, and y was read as a map coordinate, which suits these positions "
            "and times; give --layout buried or --layout underground if y is elevation"
        )
    return replace(picks, survey=_upright(picks.survey)) if is_section else picks


def table_picks(table: Table, survey: Survey, time_unit: str | None) -> Picks:
    def optional(quantity: str) -> Tensor | None:
        if quantity not in table:
            return None
        values = table.values(quantity, blank=True, time_unit=time_unit)
        if (values < 0).any():
            raise InputError(
                f"{table.place(int(np.argmax(values < 0)))}: {quantity} is negative; correct or empty it"
            )
        return torch.from_numpy(values)

    time = torch.from_numpy(table.values("time", blank=True, time_unit=time_unit))
    accepted = optional("accepted" if "accepted" in table else "inlier")
    columns = table.columns(
        without=[*geometry.POSITION_QUANTITIES, "time", "error", "quality", "accepted"]
    )
    return Picks(
        survey,
        time,
        optional("error"),
        optional("quality"),
        None if accepted is None else accepted != 0,
        columns,
    )


def corrections_path(picks: PathLike) -> Path:
    """Where `torchtomo review` keeps its corrections to the picks table at this path."""
    return Path(picks).with_suffix(".corrections.csv")


def read_corrections(path: Path) -> Picks | None:
    if not path.exists():
        return None
    table = read_pick_table(path)
    keys: dict[str, Column] = {
        "file": table.text("file"),
        "trace": torch.from_numpy(table.integers("trace")),
    }
    return table_picks(table, table_survey(table), None).with_columns(**keys)


def read_picks(
    path: PathLike,
    *,
    time_unit: str | None = None,
    corrected: bool = True,
    columns: Columns = None,
    layout: Kind | None = None,
) -> Picks:
    """Read a table, a workbook, .sgt, SeisImager .vs, ReflexW .tom or .PCK, or RAYINVR tx.in.

    `time_unit` serves where the file names none. `columns` names those of a table with no headings.
    `layout` settles whether the y of an .sgt whose z is all zero is elevation; "map" keeps it on the map.
    Corrections that `torchtomo review` saved beside the file are applied, unless `corrected` is False.
    """
    table = read_pick_table(path, time_unit, columns)
    picks = stood_upright(table, table_picks(table, table_survey(table), time_unit), layout)
    reviewed = corrected and "trace" in picks.columns
    return with_corrections(picks, read_corrections(corrections_path(path))) if reviewed else picks


def picks_columns(picks: Picks) -> dict[str, list]:
    """The picks table, in the documented order of columns."""
    survey = picks.survey
    axes = "xyz" if survey.sources[:, 1].any() or survey.receivers[:, 1].any() else "xz"
    columns: dict[str, Column] = {
        name: picks.columns[name]
        for name in ("file", "gather", "event", "trace")
        if name in picks.columns
    }
    for end, points in (("source", survey.sources), ("receiver", survey.receivers)):
        columns |= {f"{end}_{axis}": points[:, "xyz".index(axis)] for axis in axes}
    known = {
        "time_s": picks.time,
        "error_s": picks.error,
        "accepted": picks.usable,
        "quality": picks.quality,
    }
    columns |= {name: values for name, values in known.items() if values is not None}
    columns |= {name: values for name, values in picks.columns.items() if name not in columns}
    return {name: listed(values) for name, values in columns.items()}


def listed(values: Column) -> list:
    """A column for `write_table`, with float32 cut to the digits that it has."""
    if not isinstance(values, Tensor):
        return list(values)
    return (
        [float(f"{v:.7g}") for v in values.tolist()]
        if values.dtype == torch.float32
        else values.tolist()
    )


def _sgt_positions(
    pairs: Pairs, line: Line | None, path: PathLike
) -> tuple[np.ndarray, np.ndarray]:
    """pyGIMLi takes a section as distance and elevation, and anything else as x, y and z."""
    sources, receivers = in_plane(pairs.sources, line), in_plane(pairs.receivers, line)
    lost = pairs.offset - np.linalg.norm(receivers - sources, axis=-1)
    if shortened := int((lost > NOTABLE_SHORTENING * pairs.offset).sum()):
        warn(
            f"{path}: .sgt keeps no distance off the line, so {shortened} offsets are shorter "
            f"there than in the field, by up to {lost.max():.3g} m"
        )
    return sources, receivers


def write_sgt_picks(picks: Picks, path: PathLike, grid: Grid | None = None) -> None:
    """The usable picks in pyGIMLi's format, along the line of `grid` or of their own survey if there is one."""
    if not picks.usable.any():
        raise InputError(
            f"{path}: no pick is usable, and .sgt holds only those; write a .csv to see why"
        )
    pairs = picks.survey.as_pairs(picks.time.masked_fill(~picks.usable, torch.nan))
    line = understand(pairs).line if grid is None else grid.line
    kept = picks[picks.usable].to("cpu")
    columns = {"t": kept.time.numpy()}
    if kept.error is not None and kept.error.isfinite().all():
        columns["err"] = kept.error.numpy()
    write_sgt(path, *_sgt_positions(kept.survey.as_pairs(), line, path), columns)


def write_picks(picks: Picks, path: PathLike) -> None:
    """Write a CSV table, or the usable picks alone in pyGIMLi's format if `path` ends in .sgt."""
    if Path(path).suffix.lower() == ".sgt":
        write_sgt_picks(picks, path)
    else:
        write_table(path, picks_columns(picks))
