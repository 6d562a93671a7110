"""Other programs' text files as rows of words, for the formats that are not plain tables."""

import re
from pathlib import Path
from typing import NamedTuple

from torchtomo.errors import InputError
from torchtomo.io.tables.table import Table
from torchtomo.io.tables.text import Numbers


class Row(NamedTuple):
    """The words of one line that has any."""

    line: int  # counted from 1
    words: list[str]


def unquoted(lines: list[str]) -> list[str]:
    """A spreadsheet may put quotes round a value or a whole line, and pad it with empty cells.

    A remark on a line of its own then starts with #, and one after // is gone.
    """
    bare = (
        re.sub(r"[;\s]+$|,+\s*$", "", line.replace('"', "")).replace(";", " ") for line in lines
    )
    return [re.sub(r"^\s*(//|%|!)", "#", line).split("//")[0] for line in bare]


def rows_of(lines: list[str]) -> list[Row]:
    """Without comments, and without the titles above the first row of numbers."""
    rows = [Row(number, line.split("#")[0].split()) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if row.words]
    first = next((k for k, row in enumerate(rows) if all(map(is_number, row.words))), len(rows))
    return rows[first:]


def is_number(word: str) -> bool:
    """Whether it starts like one. `Numbers` decides what it is worth."""
    return bool(re.match(r"[-+]?[.,]?[0-9]", word))


def is_count(word: str) -> bool:
    """Whether it is a whole number of a size that a count can have."""
    return bool(re.fullmatch("[0-9]{1,9}", word))


def as_table(path: Path, headings: list[str], rows: list[Row]) -> Table:
    """With the decimal mark that the rows show."""
    if not rows:
        raise InputError(f"{path} holds no picks; export it again")
    numbers = Numbers(word for row in rows for word in row.words)
    return Table(path, headings, [row.words for row in rows], [row.line for row in rows], numbers)
