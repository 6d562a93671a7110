"""Find a table in a file: its delimiter or its sheet, its headings, and its first row."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from torchtomo.io.tables.headings import identify, known_quantities
from torchtomo.io.tables.text import BLANKS, is_spreadsheet, read_lines, read_sheets

NumberedRow = tuple[int, list[str]]  # a line number and its cells
# A spreadsheet would run text that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DELIMITERS = "\t;,| "
_TOP_LINES = 200


def _split(lines: Sequence[str], delimiter: str) -> Iterator[NumberedRow]:
    if delimiter == " ":
        # A bracketed unit belongs to the name before it.
        lines = [re.sub(r" +(?=[(\[])", "", line.replace("\t", " ")).strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _split_singly(lines: Sequence[str], delimiter: str) -> list[NumberedRow]:
    """Line by line, so that a stray quote in a title cannot swallow the headings."""
    return [
        (number, cells)
        for number, line in enumerate(lines, 1)
        for _, cells in _split([line], delimiter)
    ]


def clean(cell: str) -> str:
    """Without blanks round it, or the apostrophe that kept it from being a formula."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def is_numeric(cell: str) -> bool:
    """Under either decimal mark."""
    return bool(re.fullmatch(r"[-+]?[0-9.]*,?[0-9.]+([eE][-+]?[0-9]+)?", cell.strip()))


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_spoiled_number(word: str) -> bool:
    return word.lower() in BLANKS or bool(re.search(r"\d|^#.*[!?]$|^.?inf", word.lower()))


def _is_data(cells: Sequence[str]) -> bool:
    """Numbers, perhaps with a spoiled one, which must be reported and not taken for a title."""
    filled = _filled(cells)
    words = [cell for cell in filled if not is_numeric(cell)]
    return len(words) < min(len(filled), 2) and all(map(_is_spoiled_number, words))


class Found(NamedTuple):
    """Where a table starts in its file."""

    headings: list[str]
    split: str  # the delimiter, or the sheet
    line: int  # the last one before the rows
    unknown: tuple[str, ...] = ()  # what the file calls the columns, where that was not understood


class Sheets:
    """A file's rows under each way of splitting it: by each delimiter, or each sheet's."""

    def __init__(self, path: Path) -> None:
        self.is_workbook = is_spreadsheet(path)
        self.lines: list[str] = []
        if self.is_workbook:
            sheets = enumerate(read_sheets(path))
            self._sheets = {str(number): list(enumerate(rows, 1)) for number, rows in sheets}
            self._tops = {name: rows[:_TOP_LINES] for name, rows in self._sheets.items()}
        else:
            self.lines = read_lines(path)
            top = [re.sub(r"^\s*(#|//)\s*", "", line) for line in self.lines[:_TOP_LINES]]
            self._tops = {delimiter: _split_singly(top, delimiter) for delimiter in _DELIMITERS}

    def rows(self, found: Found) -> list[NumberedRow]:
        """The table's rows, without comments."""
        if self.is_workbook:
            return self._sheets[found.split][found.line :]
        rest = [
            "" if re.match(r"\s*(#(\s|$)|//)", text) else text for text in self.lines[found.line :]
        ]
        return [(found.line + number, cells) for number, cells in _split(rest, found.split)]

    def _tops_for_data(self) -> list[tuple[str, list[NumberedRow]]]:
        """Spaces come before commas here, so that "1,5 2,5" is two numbers."""
        return sorted(self._tops.items(), key=lambda top: top[0] == ",")

    def under_headings(self) -> Found | None:
        """Of two rows that name as much, the lower is the heading and the upper a title."""
        rows = [
            Found(cells, split, line) for split, top in self._tops.items() for line, cells in top
        ]
        best = max(rows, key=lambda row: (known_quantities(row.headings), row.line), default=None)
        if best is None or known_quantities(best.headings) < 2:
            return None
        return best._replace(headings=[clean(cell) for cell in best.headings])

    def by_width(self, unheaded: Mapping[int, Sequence[str]]) -> Found | None:
        """A table of numbers whose columns are known by their count."""
        for split, rows in self._tops_for_data():
            first, cells = next(((line, cells) for line, cells in rows if _is_data(cells)), (0, []))
            width = len(_filled(cells))
            if width in unheaded:
                above = [cells for line, cells in rows if line < first and any(cells)]
                is_named = above and len(above[-1]) == width and known_quantities(above[-1])
                if is_named:
                    return Found(above[-1], split, first - 1)
                unknown = above[-1] if above and len(above[-1]) == width > 1 else []
                return Found(list(unheaded[width]), split, first - 1, tuple(unknown))
        return None

    def by_names(self, columns: Sequence[str]) -> Found | None:
        """From the first row with as many cells as `columns`, and numbers where they are needed."""
        width = len(columns)
        numeric = [
            k
            for k, name in enumerate(columns)
            if identify(name).quantity not in ("", "file", "phase")
        ]

        def fits(cells: Sequence[str]) -> bool:
            has_width = len(cells) >= width and not _filled(cells[width:])
            return has_width and _is_data([cells[k] for k in numeric])

        for split, rows in self._tops_for_data():
            first = next((line for line, cells in rows if fits(cells)), None)
            if first is None:
                continue
            # Rows of numbers just above are picks with a cell missing, which must be reported.
            nearly = {
                line for line, cells in rows if _is_data(cells) and len(_filled(cells)) >= width - 1
            }
            while first - 1 in nearly:
                first -= 1
            return Found(list(columns), split, first - 1)
        return None
