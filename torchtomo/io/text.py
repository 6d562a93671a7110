"""Text and spreadsheets as people save them, and numbers as they spell them."""

import codecs
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import ParseError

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
BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark} '][0-9]{{3}})+") for mark in ".,"}


def read_lines(path: Path) -> list[str]:
    """Decode by the byte-order mark, else as UTF-16, UTF-8 or the Western Windows code page."""
    raw = path.read_bytes()
    head = raw[:400]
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
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read_sheets(path: Path) -> list[list[list[str]]]:
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets]
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, ParseError):
        raise InputError(
            f"{path} is not a readable .xlsx workbook; save it again, or as CSV"
        ) from None
    return [
        [["" if c is None else str(c).translate(_LOOKALIKES) for c in row] for row in sheet]
        for sheet in sheets
    ]


def _respell(cell: str, decimal: str) -> str | None:
    """The cell as Python spells numbers, if it is one where `decimal` is the decimal mark."""
    whole, mark, fraction = cell.partition(decimal)
    if _GROUPED["," if decimal == "." else "."].fullmatch(whole):
        whole = re.sub(r"[., ']", "", whole)
    elif "." in whole:
        return None
    plain = whole + "." * len(mark) + fraction
    return plain if _PLAIN.fullmatch(plain) else None


class Numbers:
    """Reads cells with the decimal mark that the whole file shows, and refuses those that could mean two things."""

    def __init__(self, cells: Iterable[str], *, comma_separated: bool = False) -> None:
        marked = {cell for cell in cells if "," in cell or "." in cell}
        self.shown = {"."}
        self.has_commas = any(
            "," in cell and (_respell(cell, ",") or _respell(cell, ".")) for cell in marked
        )
        if self.has_commas:
            pairs = ((".", ","), (",", "."))
            self.shown = {
                a
                for a, b in pairs
                if any(_respell(cell, a) and not _respell(cell, b) for cell in marked)
            }
            if comma_separated and not self.shown:
                self.shown = {".", ","}

    def spell(self, cell: str) -> str | None:
        """The cell with a decimal point and no grouping; None if it is not a number, or not clearly one."""
        if not self.has_commas and _PLAIN.fullmatch(cell):
            return cell
        marks = self.shown if len(self.shown) == 1 else {".", ","}
        readings = {_respell(cell, mark) for mark in marks} - {None}
        return readings.pop() if len(readings) == 1 else None

    def parse(self, cell: str, place: str) -> float:
        """NaN for a blank cell."""
        plain = self.spell(cell)
        if plain is not None and abs(value := float(plain)) < 1e30:
            return value
        if cell.lower() in BLANKS:
            return float("nan")
        if plain is None and (_respell(cell, ".") or _respell(cell, ",")):
            raise InputError(
                f"{place}: {cell!r} may hold a decimal mark or a thousands separator; "
                "save the file with one decimal mark throughout and no separators"
            )
        raise InputError(f"{place}: {cell!r} is not a usable number; correct it, or delete the row")
