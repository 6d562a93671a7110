"""Text and spreadsheets as people save them, and numbers as they spell them."""

import codecs
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from torchtomo.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)
# Anything larger is a spreadsheet's or a plotting program's mark for no data.
_LARGEST = 1e30
# UTF-16 shows by the zeros among the first bytes.
_HEAD_BYTES = 400
BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NOT_IN_PLAIN = re.compile(r"[^0-9.eE+-]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark} '][0-9]{{3}})+") for mark in ".,"}


def read_lines(path: Path) -> list[str]:
    """Decode by the byte-order mark, else as UTF-16, UTF-8 or the Western Windows code page."""
    raw = path.read_bytes()
    head = raw[:_HEAD_BYTES]
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and head.count(0) > len(head) // 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252", "latin-1"):
        try:
            text = raw.decode(encoding).rstrip("\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.split(r"\r\r\n|\r\n|\r|\n", text.translate(_LOOKALIKES))
    raise InputError(f"{path} is not a text table, or is damaged; save it as CSV or .xlsx")


def is_spreadsheet(path: Path) -> bool:
    """By its first bytes, whatever it is called."""
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read_sheets(path: Path) -> list[list[list[str]]]:
    """The text of each cell, by sheet and by row."""
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return [[list(map(_cell_text, row)) for row in sheet.rows] for sheet in book.worksheets]
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, IndexError, ParseError):
        raise InputError(
            f"{path} is not a readable .xlsx workbook; save it again, or as CSV"
        ) from None


def _cell_text(cell: Any) -> str:
    """A sheet stores the 5% that it shows as 0.05."""
    if isinstance(cell.value, int | float) and "%" in cell.number_format:
        return f"{100 * cell.value:.14g}%"
    return "" if cell.value is None else str(cell.value).translate(_LOOKALIKES)


def _respell(cell: str, decimal: str) -> str | None:
    """The cell as Python spells numbers, if it is one where `decimal` is the decimal mark."""
    whole, mark, fraction = cell.partition(decimal)
    if _GROUPED["," if decimal == "." else "."].fullmatch(whole):
        whole = re.sub(r"[., ']", "", whole)
    elif "." in whole:
        return None
    plain = whole + "." * len(mark) + fraction
    return plain if _PLAIN.fullmatch(plain) else None


def _readings(cell: str) -> dict[str, str]:
    """The cell's plain spelling under each decimal mark that it allows."""
    return {mark: plain for mark in ".," if (plain := _respell(cell, mark))}


class Numbers:
    """Reads cells by the decimal mark that the whole file shows, and refuses ambiguous ones."""

    def __init__(self, cells: Iterable[str]) -> None:
        cells = list(cells)
        self.has_commas = any(map(_readings, {cell for cell in cells if "," in cell}))
        self._marks = {"."}
        if self.has_commas:
            marked = {cell for cell in cells if "," in cell or "." in cell}
            sure = [set(readings) for readings in map(_readings, marked) if len(readings) == 1]
            shown = set().union(*sure)
            self._marks = shown if len(shown) == 1 else {".", ","}

    def spell(self, cell: str) -> str | None:
        """With a decimal point and no grouping; None if it is not clearly a number."""
        if not self.has_commas and _PLAIN.fullmatch(cell):
            return cell
        spellings = {plain for mark, plain in _readings(cell).items() if mark in self._marks}
        return spellings.pop() if len(spellings) == 1 else None

    def plain_column(self, cells: Sequence[str]) -> np.ndarray | None:
        """All at once, if each is empty or a plain number; a million cells are slow one by one."""
        if self.has_commas or _NOT_IN_PLAIN.search("".join(cells)):
            return None
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        return None if (np.abs(values) >= _LARGEST).any() else values

    def parse(self, cell: str, place: str) -> float:
        """NaN for a blank cell."""
        plain = self.spell(cell)
        if plain is not None and abs(value := float(plain)) < _LARGEST:
            return value
        if cell.lower() in BLANKS:
            return float("nan")
        if plain is None and _readings(cell):
            raise InputError(
                f"{place}: {cell!r} may hold a decimal mark or a thousands separator; "
                "save the file with one decimal mark throughout and no separators"
            )
        raise InputError(f"{place}: {cell!r} is not a usable number; correct it, or delete the row")

    def parse_share(self, cell: str, place: str) -> float:
        """The same, where 5% stands for 0.05."""
        return self.parse(cell.rstrip("% "), place) / (100 if cell.endswith("%") else 1)
