"""Any file of picks as a `Table`: our own, pyGIMLi's, SeisImager's, ReflexW's and RAYINVR's."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from torchtomo.errors import InputError, warn
from torchtomo.io.tables.headings import names_its_columns
from torchtomo.io.tables.sgt import is_sgt, read_sgt
from torchtomo.io.tables.table import Table, read_table
from torchtomo.io.tables.text import is_spreadsheet, read_lines
from torchtomo.io.tables.units import TIME_UNITS
from torchtomo.io.tables.words import Row, as_table, is_count, rows_of, unquoted
from torchtomo.paths import PathLike, existing_file

# The names of a table's columns in order, as a sequence or between commas.
Columns = str | Sequence[str] | None
_SKIPPED_COLUMN = ("-", "_", "", "skip")
_NAME_THEM = 'add one, or name the columns as in `columns="sx,sz,rx,rz,time_ms"`'
_TX_FIELD_WIDTH = 10
_TX_HEADINGS = "source_x_km source_z receiver_x_km receiver_z time_s error_s phase_code"


def read_pick_table(path: PathLike, time_unit: str | None = None, columns: Columns = None) -> Table:
    """Any pick file. ReflexW's are told by their ending, and the rest by their content."""
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise InputError(f"the time unit {time_unit!r} is unknown; give s, ms, us or ns")
    path = existing_file(path)
    if columns is not None:
        return _read_named(path, columns)
    if is_spreadsheet(path):
        return read_table(path, remedy=_NAME_THEM)
    lines = unquoted(read_lines(path))
    rows = rows_of(lines)
    first = rows[0].words if rows else []
    # A table's first row can look like the start of another format; its headings settle that.
    has_headings = bool(rows) and names_its_columns(lines[: rows[0].line - 1])
    if not has_headings:
        if len(rows) > 2 and first[:1] == ["1996"] and len(first) == 3:
            return _read_vs(path, rows)
        if is_sgt(rows):
            return read_sgt(path, lines, rows, time_unit)
        if len(first) == 4 and first[3] == "0" and re.fullmatch(r"-?1([.,]0*)?", first[1]):
            return _read_tx(path, lines, rows)
    if path.suffix.lower() == ".tom":
        return _read_tom(path, time_unit or "ms")
    if path.suffix.lower() == ".pck":
        return _read_pck(path, time_unit or "ms")
    return read_table(path, remedy=_NAME_THEM)


def _read_named(path: Path, columns: str | Sequence[str]) -> Table:
    names = [name.strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    names = [f"column {k}" if name in _SKIPPED_COLUMN else name for k, name in enumerate(names, 1)]
    return read_table(path, columns=names)


def _read_tom(path: Path, time_unit: str) -> Table:
    """ReflexW's tomography table: a time, a code, and then both ends, with or without y."""
    layouts = {
        6: (f"time_{time_unit}", "code", "sx", "sz", "rx", "rz"),
        8: (f"time_{time_unit}", "code", "sx", "sy", "sz", "rx", "ry", "rz"),
    }
    table = read_table(path, unheaded=layouts, remedy=_NAME_THEM)
    z = table.values("receiver_z") if "receiver_z" in table else None
    if z is not None and z.min() >= 0 and z.any():
        warn(
            f"{path}: z was read as elevation, but ReflexW often keeps depth there; if it does, "
            "name the columns with `columns`, using source_depth and receiver_depth"
        )
    return table


def _read_pck(path: Path, time_unit: str) -> Table:
    """ReflexW's picks along a level line. Its other columns must hold nothing."""
    names = ("trace position", f"time_{time_unit}", "sx", "sy", "sz", "rx", "rz")
    table = read_table(path, unheaded={len(names): names}, remedy=_NAME_THEM)
    if tuple(table.headings) != names:
        return table
    if any(table.values(quantity).any() for quantity in ("source_y", "source_z", "receiver_z")):
        raise InputError(
            f"{path}: columns 4, 5 and 7 are not all zero, and what they hold depends on how "
            "ReflexW saved them; name the columns with `columns`"
        )
    kept = [names.index(name) for name in names[1:] if name != "sy"]
    rows = [
        Row(line, [cells[k] for k in kept])
        for line, cells in zip(table.lines, table.rows, strict=True)
    ]
    return as_table(path, [names[k] for k in kept], rows)


def _read_vs(path: Path, rows: list[Row]) -> Table:
    """SeisImager: two header lines, then each shot's x and count, and rows of x, ms and a flag."""

    def triple(at: int) -> Row:
        if at >= len(rows) or len(rows[at].words) != 3:
            line = rows[min(at, len(rows) - 1)].line
            raise InputError(f"{path}, line {line}: expected three values; is it cut short?")
        return rows[at]

    def count(at: int) -> int:
        line, words = triple(at)
        if not is_count(words[1]):
            raise InputError(
                f"{path}, line {line}: {words[1]!r} is not a count; export the file again"
            )
        return int(words[1])

    body = []
    at = 2
    for _ in range(count(1)):
        shot = triple(at).words[0]
        picks = count(at)
        if not picks:
            warn(f"{path}, line {rows[at].line}: the shot at x = {shot} has no picks")
        for line, (x, time, _) in map(triple, range(at + 1, at + 1 + picks)):
            body.append(Row(line, [shot, "0", x, "0", time]))
        at += 1 + picks
    if at < len(rows) and len(rows[at].words) == 3:
        raise InputError(
            f"{path}, line {rows[at].line}: more rows than the counts declare; "
            "export the file again"
        )
    return as_table(path, ["source_x", "source_z", "receiver_x", "receiver_z", "time_ms"], body)


def _read_tx(path: Path, lines: list[str], rows: list[Row]) -> Table:
    """RAYINVR: km and seconds in fixed fields. Phase 0 opens a shot, and -1 ends the file."""
    body: list[Row] = []
    shot = ""
    for line, words in rows:
        if len(words) != 4:
            # A number that fills its field touches the one before it.
            text = lines[line - 1]
            edges = [field * _TX_FIELD_WIDTH for field in range(4)]
            words = [text[start:end].strip() for start, end in pairwise([*edges, len(text)])]
        x, time, error, phase = words
        if not re.fullmatch("-?[0-9]+", phase):
            raise InputError(
                f"{path}, line {line}: expected x, time, error and a phase code; correct the line"
            )
        if phase == "-1":
            return as_table(path, _TX_HEADINGS.split(), body)
        if phase == "0":
            shot = x
        else:
            body.append(Row(line, [shot, "0", x, "0", time, error, phase]))
    raise InputError(f"{path} lacks its closing line, with phase -1; is it cut short?")
