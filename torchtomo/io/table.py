"""One reader and one writer for every table: picks, geometry, topography, stations and logs."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.text import BLANKS, Numbers, is_spreadsheet, read_lines, read_sheets
from torchtomo.io.units import ANGLE_UNITS, LENGTH_UNITS, SPEED_UNITS, TIME_UNITS
from torchtomo.paths import PathLike, existing_file, staged_file

_NO_UNIT: dict[str, float] = {}
_AXES = {"x": "x easting", "y": "y northing", "z": "z", "elevation": "elevation elev", "depth": "depth"}
_ENDS = {"source": "source src shot", "receiver": "receiver rec rcv geophone"}
# Quantity: its units, and the other names that it goes by.
_QUANTITIES: dict[str, tuple[dict[str, float], str]] = {
    **{
        f"{end}_{axis}": (
            LENGTH_UNITS,
            " ".join(f"{e}_{a} {e}{a}" for e in ends.split() for a in axes.split()) + f" {end[0]}{axis}",
        )
        for end, ends in _ENDS.items()
        for axis, axes in _AXES.items()
    },
    "x": (LENGTH_UNITS, "easting distance"),
    "y": (LENGTH_UNITS, "northing"),
    "z": (LENGTH_UNITS, "elevation elev altitude"),
    "depth": (LENGTH_UNITS, "md measured_depth"),
    "offset": (LENGTH_UNITS, ""),
    "time": (TIME_UNITS, "t traveltime travel_time"),
    "error": (TIME_UNITS, "err"),
    "velocity": (SPEED_UNITS, "v vp"),
    "velocity_error": (SPEED_UNITS, ""),
    "inclination": (ANGLE_UNITS, "inc incl"),
    "azimuth": (ANGLE_UNITS, "azi"),
    "station": (_NO_UNIT, "number"),
    "accepted": (_NO_UNIT, "valid"),
    "file": (_NO_UNIT, "filename file_name"),
    **dict.fromkeys(("trace", "quality", "phase", "layer", "gather", "event", "inlier", "amplitude"), (_NO_UNIT, "")),
}
_NAMES = {name: quantity for quantity, (_, others) in _QUANTITIES.items() for name in (quantity, *others.split())}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def _identify(heading: str) -> tuple[str, str] | None:
    """The quantity and the unit (empty if none) that a heading names."""

    def slug(text: str) -> str:
        return "_".join(re.findall(r"[^\W_]+", text.casefold()))

    if (bracketed := re.fullmatch(r"(.*?)[(\[](.*)[)\]]\W*", heading)) and slug(bracketed[1]) in _NAMES:
        return _NAMES[slug(bracketed[1])], slug(bracketed[2])
    words = slug(heading).split("_")
    for split in range(len(words), 0, -1):
        quantity, unit = _NAMES.get("_".join(words[:split])), "_".join(words[split:]).removeprefix("in_")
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

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def find(self, quantity: str) -> int | None:
        """The column that holds `quantity`. One that has the documented name wins over other spellings."""
        found = [k for k, heading in enumerate(self.headings) if (_identify(heading) or ("",))[0] == quantity]
        documented = f"{quantity}_s" if _QUANTITIES[quantity][0] is TIME_UNITS else quantity
        found = [k for k in found if self.headings[k].lower() == documented] or found
        if len(found) > 1:
            names = " and ".join(repr(self.headings[k]) for k in found)
            raise InputError(f"{self.path}: the columns {names} both give {quantity}; remove or rename one")
        return found[0] if found else None

    def __contains__(self, quantity: str) -> bool:
        return self.find(quantity) is not None

    def _require(self, quantity: str) -> int:
        if (column := self.find(quantity)) is None:
            name = f"{quantity}_s" if _QUANTITIES[quantity][0] is TIME_UNITS else quantity
            raise InputError(f"{self.path} has no column {name} among {', '.join(self.headings)}; add or rename one")
        return column

    def text(self, quantity: str) -> list[str]:
        column = self._require(quantity)
        return [row[column] for row in self.rows]

    def values(self, quantity: str, *, blank: bool = False, time_unit: str | None = None) -> np.ndarray:
        """A column in metres, seconds or degrees. Empty cells are NaN if `blank` allows them."""
        column = self._require(quantity)
        heading, units = self.headings[column], _QUANTITIES[quantity][0]
        unit = (_identify(heading) or ("", ""))[1]
        if units is TIME_UNITS:
            if not (unit or time_unit):
                raise InputError(f"{self.path}: column {heading!r} names no unit; add one or give --time-unit")
            if unit in units and time_unit and units[unit] != units[time_unit]:
                raise InputError(f"{self.path}: column {heading!r} contradicts --time-unit {time_unit}; drop one")
            unit = unit or time_unit or ""
        if unit and units and unit not in units:
            raise InputError(
                f"{self.path}: the unit of column {heading!r} is unknown; convert it to {next(iter(units))}"
            )
        values = np.empty(len(self))
        for index, row in enumerate(self.rows):
            cell = _FLAGS.get(row[column].lower(), row[column]) if units is _NO_UNIT else row[column]
            values[index] = self.numbers.parse(cell, place := f"{self.place(index)}, column {heading}")
            if not blank and math.isnan(values[index]):
                raise InputError(f"{place}: the value is missing; fill it in or delete the row")
        return values * units.get(unit, 1.0)

    def integers(self, quantity: str) -> np.ndarray:
        values = self.values(quantity)
        if (wrong := np.flatnonzero((values != np.round(values)) | (np.abs(values) > 2**53))).size:
            raise InputError(f"{self.place(wrong[0])}: {quantity} {values[wrong[0]]:g} is no whole number; correct it")
        return values.astype(np.int64)

    def columns(self, *, without: Sequence[str] = ()) -> dict[str, list[str]]:
        """The columns as they stand, but for those that hold the quantities in `without`."""
        skipped, columns = {self.find(quantity) for quantity in without}, {}
        for k, heading in enumerate(self.headings):
            if k not in skipped:
                name = heading if heading and heading not in columns else f"{heading}_{k + 1}"
                cells = [row[k] for row in self.rows]
                columns[name] = [self.numbers.spell(c) or c for c in cells] if self.numbers.has_commas else cells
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
    return len({found[0] for cell in cells if len(cell) < 60 and (found := _identify(cell.strip()))})


def _is_numeric(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return bool(filled) and all(re.fullmatch(r"[-+]?[0-9.]*,?[0-9.]+([eE][-+]?[0-9]+)?", cell) for cell in filled)


def _is_data(cells: Sequence[str]) -> bool:
    """Numbers, perhaps with a spoiled one: that must be reported, not passed over as a title."""
    words = [cell.strip() for cell in cells if cell.strip() and not _is_numeric([cell])]
    spoiled = all(word.lower() in BLANKS or re.search(r"\d|^#.*[!?]$|^.?inf", word.lower()) for word in words)
    return len(words) < sum(map(bool, map(str.strip, cells))) and len(words) <= 1 and spoiled


def _find_rows(path: Path, unheaded: Mapping[int, Sequence[str]]) -> tuple[list[str], list[tuple[int, list[str]]], str]:
    """The headings, the rows below them, and the delimiter."""
    if is_spreadsheet(path):
        sheets = [list(enumerate(sheet, 1)) for sheet in read_sheets(path)]
        tops = [(str(k), sheet[:200]) for k, sheet in enumerate(sheets)]
    else:
        sheets, lines = [], read_lines(path)
        top = [re.sub(r"^\s*#\s*", "", line) for line in lines[:200]]
        # Line by line, so that a stray quote in a title cannot swallow the headings.
        tops = [(d, [(n, c) for n, line in enumerate(top, 1) for _, c in _split([line], d)]) for d in "\t;,| "]

    def below(source: str, line: int) -> list[tuple[int, list[str]]]:
        if sheets:
            return sheets[int(source)][line:]
        rest = ["" if re.match(r"\s*#(\s|$)", text) else text for text in lines[line:]]
        return [(line + number, cells) for number, cells in _split(rest, source)]

    # Of two rows that name as much, the lower is the heading and the upper a title.
    named = [
        (_heading_score(cells), line, -k, source, cells) for k, (source, top) in enumerate(tops) for line, cells in top
    ]
    score, line, _, source, cells = max(named, default=(0, 0, 0, "", []))
    if score >= 2:
        return [_clean(cell) for cell in cells], below(source, line), source
    # Spaces come before commas here, so that "1,5 2,5" is two numbers.
    for source, rows in sorted(tops, key=lambda pair: pair[0] == ","):
        numeric = [(line, cells) for line, cells in rows if _is_data(cells)]
        if numeric and (width := sum(map(bool, map(str.strip, numeric[0][1])))) in unheaded:
            above = [cells for line, cells in rows if line < numeric[0][0] and any(cells)]
            if above and len(above[-1]) == width and _heading_score(above[-1]):
                return above[-1], below(source, numeric[0][0] - 1), source
            return list(unheaded[width]), below(source, numeric[0][0] - 1), source
    raise InputError(f"{path}: found no row of known column names; add one, as docs/formats.md describes")


def read_table(path: PathLike, *, unheaded: Mapping[int, Sequence[str]] | None = None) -> Table:
    """Read any delimited text or workbook. `unheaded` names the columns, by their count, of a file with no headings."""
    path = existing_file(path)
    try:
        headings, body, delimiter = _find_rows(path, unheaded or {})
    except csv.Error as error:
        raise InputError(f"{path} is not a well-formed table ({error}); save it again as CSV") from None
    while headings and not headings[-1]:
        headings.pop()
    rows, lines, width = [], [], len(headings)
    for line, raw in body:
        cells = [_clean(cell) for cell in raw]
        if not any(cells) or cells[:width] == headings:
            continue
        if any(re.fullmatch(r"(grand |sub)?(totals?|sum|mean|average):?", cell, re.IGNORECASE) for cell in cells[:1]):
            warn(f"{path}, line {line}: the row {cells[0]!r} is a summary, and was left out")
            continue
        if delimiter.isdigit():
            cells = (cells + [""] * width)[:width]
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {width} headings; "
                "look for a missing value, a stray delimiter or a file cut short"
            )
        rows.append(cells[:width])
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has headings but no rows; export it again")
    # A row of units under the headings.
    if all(not c or any(c.strip("()[]").casefold() in u for u in (LENGTH_UNITS, TIME_UNITS)) for c in rows[0]):
        headings = [f"{h} ({c.strip('()[]')})" if c else h for h, c in zip(headings, rows.pop(0), strict=True)]
        lines.pop(0)
    known = [k for k, heading in enumerate(headings) if (_identify(heading) or ("file",))[0] != "file"]
    numbers = Numbers((row[k] for row in rows for k in known), comma_separated=delimiter == ",")
    return Table(path, headings, rows, lines, numbers)


def _cell(value: object) -> str:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
        is_formula = value.lstrip(" ").startswith(_FORMULA_STARTS) and not _is_numeric([value])
        return f"'{value}" if is_formula else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.14g}"
    return str(int(value) if isinstance(value, bool) else value)


def write_table(path: PathLike, columns: Mapping[str, Sequence[object]]) -> None:
    with staged_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
