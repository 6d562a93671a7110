"""Warn of what a reader has passed over, where that could change the result."""

import re
from collections.abc import Collection

from torchtomo.errors import warn
from torchtomo.io.tables.headings import ERROR_WORDS, identify, slug, units_of
from torchtomo.io.tables.search import is_numeric
from torchtomo.io.tables.table import Table
from torchtomo.io.tables.units import LENGTH_UNITS

# A column of numbers that only counts the rows.
_LABELS = re.compile(r"|id|no|nr|num|number|index|row|(point|pt|peg|station|sample)(_?(id|no))?")
# Tables of picks have many columns of their own. These words show one that may be meant for us.
_HINTS = {
    "error": f"{ERROR_WORDS} tolerance",
    "quality": "quality qual weight confidence",
    "accepted": "accept accepted use valid keep reject rejected bad ignore",
    "source_y": "y northing north",
    "delay": "delay static statics t0 trigger pretrigger correction",
}


def unread_numbers(table: Table, used: Collection[str]) -> list[str]:
    """The headings of the columns that hold numbers and are none of the `used` quantities."""
    read = {table.find(quantity) for quantity in used}
    return [
        heading
        for column, heading in enumerate(table.headings)
        if column not in read
        and not _LABELS.fullmatch(slug(heading))
        and any(is_numeric(row[column]) for row in table.rows)
    ]


def _warn_of_bare_lengths(table: Table, used: Collection[str]) -> None:
    lengths = [each for each in used if units_of(each) is LENGTH_UNITS and each in table]
    others = [each for each in lengths if LENGTH_UNITS.get(table.unit(each), 1) != 1]
    bare = [each for each in lengths if not table.unit(each)]
    bare = [each for each in bare if others and (abs(table.values(each, blank=True)) > 0).any()]
    if bare:
        warn(
            f"{table.path}: {others[0]} is in {table.unit(others[0])}, but {', '.join(bare)} names "
            "no unit and was read in metres; add its unit to the heading"
        )


def warn_of_unread(table: Table, used: Collection[str]) -> None:
    """For a small table, of which every column of numbers is likely to be meant for us."""
    _warn_of_bare_lengths(table, used)
    if unread := unread_numbers(table, used):
        warn(
            f"{table.path}: {', '.join(map(repr, unread))} was not used; if it matters, give it a "
            "heading from docs/formats.md"
        )


def warn_of_hints(table: Table, used: Collection[str], ours: Collection[str]) -> None:
    """For picks or geometry. `ours` are the further columns that torchtomo itself writes."""
    _warn_of_bare_lengths(table, used)
    lacking = {
        quantity for quantity in (*used, "delay") if quantity not in map(_quantity, table.headings)
    }
    for heading in table.headings:
        if heading in ours or _quantity(heading) in used:
            continue
        words = set(slug(heading).split("_"))
        for quantity in (each for each in _HINTS if each in lacking):
            if words & set(_HINTS[quantity].split()):
                remedy = "take it off the times" if quantity == "delay" else f"name it {quantity}"
                warn(f"{table.path}: {heading!r} was not used; if it is meant to count, {remedy}")
                break


def _quantity(heading: str) -> str:
    return identify(heading).quantity
