"""One reader and one writer for every table: picks, geometry, topography, stations and logs."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.tables.headings import NO_UNIT, documented_name, identify, slug, units_of
from torchtomo.io.tables.search import FORMULA_STARTS, Found, NumberedRow, Sheets, clean, is_numeric
from torchtomo.io.tables.text import Numbers
from torchtomo.io.tables.units import ANGLE_UNITS, LENGTH_UNITS, SPEED_UNITS, TIME_UNITS
from torchtomo.paths import PathLike, existing_file, staged_file

_EVERY_UNIT = {*LENGTH_UNITS, *TIME_UNITS, *SPEED_UNITS, *ANGLE_UNITS}
# What a row of units holds under a column that has none.
_NO_UNIT_MARKS = {"", "-", "--", "–", "—", "/", "1", "#", "none", "n/a"}
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_TEXTS = ("", "file", "name", "outline")
_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
# Above this, a float does not hold every whole number.
_LARGEST_INTEGER = 2**53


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
        """For a message."""
        return f"{self.path}, line {self.lines[row]}"

    def find(self, quantity: str) -> int | None:
        """The column that holds `quantity`. One with the documented name wins over others."""
        found = [
            k for k, heading in enumerate(self.headings) if identify(heading).quantity == quantity
        ]
        found = [k for k in found if self.headings[k].lower() == documented_name(quantity)] or found
        if len(found) > 1:
            names = " and ".join(repr(self.headings[k]) for k in found)
            raise InputError(
                f"{self.path}: the columns {names} both give {quantity}; remove or rename one"
            )
        return found[0] if found else None

    def __contains__(self, quantity: str) -> bool:
        return self.find(quantity) is not None

    def renamed(self, heading: str, quantity: str) -> "Table":
        """With another `quantity` for any column of that `heading`, which keeps its unit."""
        start = re.compile(rf"^{heading}(?![a-z])", re.IGNORECASE)
        return replace(self, headings=[start.sub(quantity, each) for each in self.headings])

    def _require(self, quantity: str) -> int:
        column = self.find(quantity)
        if column is None:
            raise InputError(
                f"{self.path} has no column {documented_name(quantity)} among "
                f"{', '.join(self.headings)}; add or rename one"
            )
        return column

    def text(self, quantity: str) -> list[str]:
        """A column as it stands."""
        column = self._require(quantity)
        return [row[column] for row in self.rows]

    def _unit_size(self, heading: str, time_unit: str | None) -> float:
        quantity, unit = identify(heading)
        units = units_of(quantity)
        place = f"{self.path}: column {heading!r}"
        if units is TIME_UNITS:
            unit = unit or time_unit or ""
            if not unit:
                raise InputError(f"{place} names no unit; add one or give `time_unit`")
            if unit in units and time_unit and units[unit] != units[time_unit]:
                raise InputError(f'{place} contradicts `time_unit="{time_unit}"`; drop one')
        if unit and units and unit not in units:
            raise InputError(
                f"{self.path}: the unit of column {heading!r} is unknown; "
                f"convert it to {next(iter(units))}"
            )
        return units.get(unit, 1.0)

    def values(
        self, quantity: str, *, blank: bool = False, time_unit: str | None = None
    ) -> np.ndarray:
        """A column in metres, seconds or degrees. Empty cells are NaN if `blank` allows them."""
        heading = self.headings[self._require(quantity)]
        unit_size = self._unit_size(heading, time_unit)
        cells = self.text(quantity)
        if units_of(quantity) is NO_UNIT:
            cells = [_FLAGS.get(cell.lower(), cell) for cell in cells]
        values = self.numbers.plain_column(cells)
        if values is not None and (blank or not np.isnan(values).any()):
            return values * unit_size
        values = np.empty(len(self))
        for row, cell in enumerate(cells):
            place = f"{self.place(row)}, column {heading}"
            values[row] = self.numbers.parse(cell, place)
            if not blank and math.isnan(values[row]):
                raise InputError(f"{place}: the value is missing; fill it in or delete the row")
        return values * unit_size

    def integers(self, quantity: str) -> np.ndarray:
        """A column of whole numbers."""
        values = self.values(quantity)
        is_wrong = (values != np.round(values)) | (np.abs(values) > _LARGEST_INTEGER)
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise InputError(
                f"{self.place(row)}: {quantity} {values[row]:g} is no whole number; correct it"
            )
        return values.astype(np.int64)

    def columns(self, *, without: Sequence[str] = ()) -> dict[str, list[str]]:
        """The columns as text, but for those that hold the quantities in `without`."""
        skipped = {self.find(quantity) for quantity in without}
        columns: dict[str, list[str]] = {}
        for column, heading in enumerate(self.headings):
            if column in skipped:
                continue
            cells = [row[column] for row in self.rows]
            if self.numbers.has_commas:
                cells = [self.numbers.spell(cell) or cell for cell in cells]
            is_distinct = heading and heading not in columns
            columns[heading if is_distinct else f"{heading}_{column + 1}"] = cells
        return columns


def _data_rows(path: Path, sheets: Sheets, found: Found, headings: list[str]) -> list[NumberedRow]:
    width = len(headings)
    rows = []
    for line, raw in sheets.rows(found):
        cells = [clean(cell) for cell in raw]
        if not any(cells) or cells[:width] == headings:
            continue
        if _SUMMARY_ROW.fullmatch(cells[0]):
            warn(f"{path}, line {line}: the row {cells[0]!r} is a summary, and was left out")
            continue
        if sheets.is_workbook:
            cells = (cells + [""] * width)[:width]
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {width} headings; "
                "look for a missing value, a stray delimiter or a file cut short"
            )
        rows.append((line, cells[:width]))
    return rows


def _as_units(cells: Sequence[str]) -> list[str] | None:
    """The cells as units, with an empty one for none, if that is what they are."""
    bare = [cell.strip("()[] ") for cell in cells]
    units = ["" if unit.casefold() in _NO_UNIT_MARKS else unit for unit in bare]
    named = {slug(unit) for unit in units if unit}
    return units if named and named <= _EVERY_UNIT else None


def _with_unit(heading: str, unit: str, place: str) -> str:
    quantity, own_unit = identify(heading)
    sizes = units_of(quantity)
    says_the_same = own_unit in sizes and sizes[own_unit] == sizes.get(slug(unit))
    if not unit or not sizes or says_the_same:
        return heading
    joined = f"{heading} ({unit})"
    if own_unit:
        raise InputError(f"{place}: {joined!r} names two units; keep the right one")
    return joined


def _as_table(path: Path, sheets: Sheets, found: Found) -> Table:
    headings = list(found.headings)
    while headings and not headings[-1]:
        headings.pop()
    numbered = _data_rows(path, sheets, found, headings)
    if numbered and (units := _as_units(numbered[0][1])):
        place = f"{path}, line {numbered.pop(0)[0]}"
        headings = [
            _with_unit(heading, unit, place) for heading, unit in zip(headings, units, strict=True)
        ]
    if not numbered:
        raise InputError(f"{path} has headings but no rows; export it again")
    rows = [cells for _, cells in numbered]
    numeric = [k for k, heading in enumerate(headings) if identify(heading).quantity not in _TEXTS]
    numbers = Numbers(row[k] for row in rows for k in numeric)
    return Table(path, headings, rows, [line for line, _ in numbered], numbers)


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
        sheets = Sheets(path)
        if columns is None:
            found = sheets.under_headings() or sheets.by_width(unheaded or {})
            failure = f"{path}: found no row of known column names; {remedy}"
        else:
            found = sheets.by_names(columns)
            failure = (
                f"{path} has no row with the {len(columns)} values {', '.join(columns)}; count them"
            )
        if found is None:
            raise InputError(failure)
        return _as_table(path, sheets, found)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a well-formed table ({error}); save it again as CSV"
        ) from None


def _cell(value: object) -> str:
    if isinstance(value, str):
        # The apostrophe keeps it text.
        is_formula = value.lstrip(" ").startswith(FORMULA_STARTS) and not is_numeric(value)
        return f"'{value}" if is_formula else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.14g}"
    return str(int(value) if isinstance(value, bool) else value)


def write_table(path: PathLike, columns: Mapping[str, Sequence[object]]) -> None:
    """As CSV in UTF-8, whole or not at all."""
    with (
        staged_file(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
