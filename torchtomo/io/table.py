"""One reader and one writer for every table: picks, geometry, topography, stations and logs."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.text import BLANKS, Numbers, is_spreadsheet, read_lines, read_sheets
from torchtomo.io.units import ANGLE_UNITS, LENGTH_UNITS, SPEED_UNITS, TIME_UNITS
from torchtomo.paths import PathLike, existing_file, staged_file

_Row = tuple[int, list[str]]  # a line number and its cells
_NO_UNIT: dict[str, float] = {}
_AXES = {
    "x": "x easting",
    "y": "y northing",
    "z": "z",
    "elevation": "elevation elev",
    "depth": "depth",
}
_ENDS = {"source": "source src shot", "receiver": "receiver rec rcv geophone"}
# Quantity: its units, and the other names that it goes by.
_QUANTITIES: dict[str, tuple[dict[str, float], str]] = {
    **{
        f"{end}_{axis}": (
            LENGTH_UNITS,
            " ".join(f"{e}_{a} {e}{a}" for e in ends.split() for a in axes.split())
            + f" {end[0]}{axis}",
        )
        for end, ends in _ENDS.items()
        for axis, axes in _AXES.items()
    },
    "x": (LENGTH_UNITS, "easting distance"),
    "y": (LENGTH_UNITS, "northing"),
    "z": (LENGTH_UNITS, "elevation elev altitude"),
    "depth": (LENGTH_UNITS, "md measured_depth"),
    "offset": (LENGTH_UNITS, ""),
    "last_depth": (LENGTH_UNITS, ""),
    "last_trace": (_NO_UNIT, ""),
    "time": (TIME_UNITS, "t traveltime travel_time"),
    "error": (TIME_UNITS, "err"),
    "velocity": (SPEED_UNITS, "v vp"),
    "velocity_error": (SPEED_UNITS, ""),
    "inclination": (ANGLE_UNITS, "inc incl"),
    "azimuth": (ANGLE_UNITS, "azi"),
    "station": (_NO_UNIT, "number"),
    "accepted": (_NO_UNIT, "valid"),
    "file": (_NO_UNIT, "filename file_name"),
    **dict.fromkeys(
        ("trace", "quality", "phase", "layer", "gather", "event", "inlier", "amplitude"),
        (_NO_UNIT, ""),
    ),
}
_NAMES = {
    name: quantity
    for quantity, (_, others) in _QUANTITIES.items()
    for name in (quantity, *others.split())
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# What a row of units holds under a column that has none.
_NO_UNIT_MARKS = {"", "-", "--", "–", "—", "/", "1", "#", "none", "n/a"}
# Headings, or the first row of data, are looked for this far down.
_TOP_LINES = 200
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def _slug(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", text.casefold()))


def _identify(heading: str) -> tuple[str, str] | None:
    """The quantity and the unit (empty if none) that a heading names."""
    if (bracketed := re.fullmatch(r"(.*?)[(\[](.*)[)\]]\W*", heading)) and _slug(
        bracketed[1]
    ) in _NAMES:
        return _NAMES[_slug(bracketed[1])], _slug(bracketed[2])
    words = _slug(heading).split("_")
    for split in range(len(words), 0, -1):
        quantity, unit = (
            _NAMES.get("_".join(words[:split])),
            "_".join(words[split:]).removeprefix("in_"),
        )
        if quantity and (not unit or unit in _QUANTITIES[quantity][0]):
            return quantity, unit
    return None


@dataclass(frozen=True)
class Table:
    """Cells as text, with each row's line in the file for messages."""

    path: Path
    headings: list[str]
    rows: list[list[str]]
    lines: list[int]
    numbers: Numbers
    y_may_be_elevation: bool = False  # the format keeps a section's elevation in y, with z all zero

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def find(self, quantity: str) -> int | None:
        """The column that holds `quantity`. One that has the documented name wins over other spellings."""
        found = [
            k
            for k, heading in enumerate(self.headings)
            if (_identify(heading) or ("",))[0] == quantity
        ]
        documented = f"{quantity}_s" if _QUANTITIES[quantity][0] is TIME_UNITS else quantity
        found = [k for k in found if self.headings[k].lower() == documented] or found
        if len(found) > 1:
            names = " and ".join(repr(self.headings[k]) for k in found)
            raise InputError(
                f"{self.path}: the columns {names} both give {quantity}; remove or rename one"
            )
        return found[0] if found else None

    def __contains__(self, quantity: str) -> bool:
        return self.find(quantity) is not None

    def _require(self, quantity: str) -> int:
        if (column := self.find(quantity)) is None:
            name = f"{quantity}_s" if _QUANTITIES[quantity][0] is TIME_UNITS else quantity
            raise InputError(
                f"{self.path} has no column {name} among {', '.join(self.headings)}; add or rename one"
            )
        return column

    def text(self, quantity: str) -> list[str]:
        column = self._require(quantity)
        return [row[column] for row in self.rows]

    def values(
        self, quantity: str, *, blank: bool = False, time_unit: str | None = None
    ) -> np.ndarray:
        """A column in metres, seconds or degrees. Empty cells are NaN if `blank` allows them."""
        column = self._require(quantity)
        heading, units = self.headings[column], _QUANTITIES[quantity][0]
        unit = (_identify(heading) or ("", ""))[1]
        if units is TIME_UNITS:
            if not (unit or time_unit):
                raise InputError(
                    f"{self.path}: column {heading!r} names no unit; add one or give --time-unit"
                )
            if unit in units and time_unit and units[unit] != units[time_unit]:
                raise InputError(
                    f"{self.path}: column {heading!r} contradicts --time-unit {time_unit}; drop one"
                )
            unit = unit or time_unit or ""
        if unit and units and unit not in units:
            raise InputError(
                f"{self.path}: the unit of column {heading!r} is unknown; convert it to {next(iter(units))}"
            )
        values = np.empty(len(self))
        for index, row in enumerate(self.rows):
            cell = (
                _FLAGS.get(row[column].lower(), row[column]) if units is _NO_UNIT else row[column]
            )
            values[index] = self.numbers.parse(
                cell, place := f"{self.place(index)}, column {heading}"
            )
            if not blank and math.isnan(values[index]):
                raise InputError(f"{place}: the value is missing; fill it in or delete the row")
        return values * units.get(unit, 1.0)

    def integers(self, quantity: str) -> np.ndarray:
        values = self.values(quantity)
        if (wrong := np.flatnonzero((values != np.round(values)) | (np.abs(values) > 2**53))).size:
            raise InputError(
                f"{self.place(wrong[0])}: {quantity} {values[wrong[0]]:g} is no whole number; correct it"
            )
        return values.astype(np.int64)

    def columns(self, *, without: Sequence[str] = ()) -> dict[str, list[str]]:
        """The columns as they stand, but for those that hold the quantities in `without`."""
        skipped, columns = {self.find(quantity) for quantity in without}, {}
        for k, heading in enumerate(self.headings):
            if k not in skipped:
                name = heading if heading and heading not in columns else f"{heading}_{k + 1}"
                cells = [row[k] for row in self.rows]
                columns[name] = (
                    [self.numbers.spell(c) or c for c in cells]
                    if self.numbers.has_commas
                    else cells
                )
        return columns


def _split(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    if delimiter == " ":
        # A bracketed unit belongs to the name before it.
        lines = [re.sub(r" +(?=[(\[])", "", line.replace("\t", " ")).strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _clean(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _heading_score(cells: Sequence[str]) -> int:
    return len(
        {found[0] for cell in cells if len(cell) < 60 and (found := _identify(cell.strip()))}
    )


def names_its_columns(lines: Sequence[str]) -> bool:
    """Whether one of these lines is a row of headings for picks."""
    cells = (re.split(r"[,;|\s]+", line) for line in lines)
    return any(
        _heading_score(row) >= 2 and any(_identify(cell) for cell in row[:2]) for row in cells
    )


def _is_numeric(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return bool(filled) and all(
        re.fullmatch(r"[-+]?[0-9.]*,?[0-9.]+([eE][-+]?[0-9]+)?", cell) for cell in filled
    )


def _is_data(cells: Sequence[str]) -> bool:
    """Numbers, perhaps with a spoiled one: that must be reported, not passed over as a title."""
    words = [cell.strip() for cell in cells if cell.strip() and not _is_numeric([cell])]
    spoiled = all(
        word.lower() in BLANKS or re.search(r"\d|^#.*[!?]$|^.?inf", word.lower()) for word in words
    )
    return len(words) < sum(map(bool, map(str.strip, cells))) and len(words) <= 1 and spoiled


class _Text:
    """A file's rows under each way of splitting it: by each delimiter, or by each sheet of a workbook."""

    def __init__(self, path: Path) -> None:
        self.is_workbook = is_spreadsheet(path)
        if self.is_workbook:
            self._sheets = {
                str(k): list(enumerate(sheet, 1)) for k, sheet in enumerate(read_sheets(path))
            }
            self.tops = {name: rows[:_TOP_LINES] for name, rows in self._sheets.items()}
            return
        self._lines = read_lines(path)
        top = [re.sub(r"^\s*#\s*", "", line) for line in self._lines[:_TOP_LINES]]
        # Line by line, so that a stray quote in a title cannot swallow the headings.
        self.tops = {
            delimiter: [
                (n, cells)
                for n, line in enumerate(top, 1)
                for _, cells in _split([line], delimiter)
            ]
            for delimiter in "\t;,| "
        }

    def below(self, split: str, line: int) -> list[_Row]:
        """The rows after `line`, without comments."""
        if self.is_workbook:
            return self._sheets[split][line:]
        rest = ["" if re.match(r"\s*#(\s|$)", text) else text for text in self._lines[line:]]
        return [(line + number, cells) for number, cells in _split(rest, split)]

    def data_splits(self) -> list[str]:
        """Spaces come before commas here, so that "1,5 2,5" is two numbers."""
        return sorted(self.tops, key=lambda split: split == ",")


class _Found(NamedTuple):
    """Where a table starts in its file."""

    headings: list[str]
    split: str  # the delimiter, or the sheet
    line: int  # the last one before the rows


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _under_headings(text: _Text) -> _Found | None:
    # Of two rows that name as much, the lower is the heading and the upper a title.
    rows = [(split, line, cells) for split, top in text.tops.items() for line, cells in top]
    split, line, cells = max(
        rows, key=lambda row: (_heading_score(row[2]), row[1]), default=("", 0, [])
    )
    return (
        _Found([_clean(cell) for cell in cells], split, line)
        if _heading_score(cells) >= 2
        else None
    )


def _by_width(text: _Text, unheaded: Mapping[int, Sequence[str]]) -> _Found | None:
    """A table of numbers whose columns are known by their count."""
    for split in text.data_splits():
        rows = text.tops[split]
        first, cells = next(((line, cells) for line, cells in rows if _is_data(cells)), (0, []))
        width = len(_filled(cells))
        if width in unheaded:
            above = [cells for line, cells in rows if line < first and any(cells)]
            is_named = above and len(above[-1]) == width and _heading_score(above[-1])
            return _Found(above[-1] if is_named else list(unheaded[width]), split, first - 1)
    return None


def _by_names(text: _Text, columns: Sequence[str]) -> _Found | None:
    """From the first row that has as many cells as `columns`, and numbers under those that need them."""
    numeric = [
        k
        for k, name in enumerate(columns)
        if (_identify(name) or ("file",))[0] not in ("file", "phase")
    ]
    for split in text.data_splits():
        rows = text.tops[split]
        starts = [line for line, cells in rows if _fits(cells, len(columns), numeric)]
        if not starts:
            continue
        # Rows of numbers just above are picks with a cell missing, which must be reported.
        above = {
            line
            for line, cells in rows
            if _is_data(cells) and len(_filled(cells)) >= len(columns) - 1
        }
        line = starts[0] - 1
        while line in above:
            line -= 1
        return _Found(list(columns), split, line)
    return None


def _fits(cells: Sequence[str], width: int, numeric: Sequence[int]) -> bool:
    return (
        len(cells) >= width and not _filled(cells[width:]) and _is_data([cells[k] for k in numeric])
    )


def _with_units(headings: list[str], cells: Sequence[str]) -> list[str] | None:
    """The headings joined to `cells`, if those are a row of units."""
    units = [cell.strip("()[] ") for cell in cells]
    units = ["" if unit.casefold() in _NO_UNIT_MARKS else unit for unit in units]
    known = (LENGTH_UNITS, TIME_UNITS, SPEED_UNITS, ANGLE_UNITS)
    if not any(units) or not all(
        any(_slug(unit) in kind for kind in known) for unit in units if unit
    ):
        return None
    return [
        heading if not unit or _same_unit(heading, unit) else f"{heading} ({unit})"
        for heading, unit in zip(headings, units, strict=True)
    ]


def _same_unit(heading: str, unit: str) -> bool:
    """Whether the heading names this unit itself, or names no quantity that has one."""
    quantity, own = _identify(heading) or ("file", "")
    units = _QUANTITIES[quantity][0]
    return not units or (own in units and units[own] == units.get(_slug(unit)))


def _table_rows(path: Path, text: _Text, found: _Found) -> Table:
    headings = list(found.headings)
    while headings and not headings[-1]:
        headings.pop()
    rows, lines, width = [], [], len(headings)
    for line, raw in text.below(found.split, found.line):
        cells = [_clean(cell) for cell in raw]
        if not any(cells) or cells[:width] == headings:
            continue
        if re.fullmatch(r"(grand |sub)?(totals?|sum|mean|average):?", cells[0], re.IGNORECASE):
            warn(f"{path}, line {line}: the row {cells[0]!r} is a summary, and was left out")
            continue
        if text.is_workbook:
            cells = (cells + [""] * width)[:width]
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {width} headings; "
                "look for a missing value, a stray delimiter or a file cut short"
            )
        rows.append(cells[:width])
        lines.append(line)
    if rows and (with_units := _with_units(headings, rows[0])):
        for heading, joined in zip(headings, with_units, strict=True):
            if joined != heading and (_identify(heading) or ("", ""))[1]:
                raise InputError(
                    f"{path}, line {lines[0]}: {joined!r} names two units; keep the right one"
                )
        headings, rows, lines = with_units, rows[1:], lines[1:]
    if not rows:
        raise InputError(f"{path} has headings but no rows; export it again")
    known = [
        k for k, heading in enumerate(headings) if (_identify(heading) or ("file",))[0] != "file"
    ]
    numbers = Numbers((row[k] for row in rows for k in known), comma_separated=found.split == ",")
    return Table(path, headings, rows, lines, numbers)


def read_table(
    path: PathLike,
    *,
    unheaded: Mapping[int, Sequence[str]] | None = None,
    columns: Sequence[str] | None = None,
    remedy: str = "add one, as docs/formats.md describes",
) -> Table:
    """Read any delimited text or workbook.

    `columns` names the columns in order, whatever the file calls them. `unheaded` names them, by
    their count, only if the file does not. `remedy` ends the message for a file with no names.
    """
    path = existing_file(path)
    try:
        text = _Text(path)
        if columns is not None:
            found = _by_names(text, columns)
            if found is None:
                raise InputError(
                    f"{path} has no row with the {len(columns)} values {', '.join(columns)}; count them"
                )
        else:
            found = _under_headings(text) or _by_width(text, unheaded or {})
            if found is None:
                raise InputError(f"{path}: found no row of known column names; {remedy}")
        return _table_rows(path, text, found)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a well-formed table ({error}); save it again as CSV"
        ) from None


def _cell(value: object) -> str:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
        is_formula = value.lstrip(" ").startswith(_FORMULA_STARTS) and not _is_numeric([value])
        return f"'{value}" if is_formula else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.14g}"
    return str(int(value) if isinstance(value, bool) else value)


def write_table(path: PathLike, columns: Mapping[str, Sequence[object]]) -> None:
    with (
        staged_file(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
