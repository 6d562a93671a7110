"""A well log in LAS, as headings and rows of text."""

import io
import logging
import math
from pathlib import Path

from torchtomo.errors import InputError
from torchtomo.io.tables.headings import identify

# The header's items that place the hole, from the best on. Depths count from the first elevation.
_COLLAR = {
    "x": ("X", "XCOORD", "XWELL", "EAST", "EASTING"),
    "y": ("Y", "YCOORD", "YWELL", "NORTH", "NORTHING"),
    "ground_level": ("EREF", "EKB", "EDF", "ELEV", "EGL", "GL"),
}


def is_las(lines: list[str]) -> bool:
    """By its first section."""
    first = next((line for line in map(str.strip, lines) if line and line[0] != "#"), "")
    return first.upper().startswith("~V")


def _is_number(value: object) -> bool:
    return not isinstance(value, str) and math.isfinite(value)  # type: ignore[arg-type]


def read_las(path: Path, lines: list[str]) -> dict[str, list[str]]:
    """By heading: the curves that torchtomo knows, and the collar if the header has it."""
    import lasio

    # Its complaints would be printed beside our own message.
    logging.getLogger("lasio").setLevel(logging.CRITICAL)
    try:
        log = lasio.read(io.StringIO("\n".join(lines)))
    except (KeyError, ValueError, IndexError, lasio.exceptions.LASHeaderError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{path} is not a readable LAS file ({cause}); export it again") from None
    if not log.curves or not len(log.index):
        raise InputError(f"{path} has no rows; export it again")
    columns = {
        f"{curve.original_mnemonic} ({curve.unit})": [str(value) for value in curve.data]
        for curve in log.curves
        if identify(curve.original_mnemonic).quantity
    }
    null = log.well.get("NULL").value
    items = {item.mnemonic.upper(): item for item in (*log.params, *log.well)}
    for quantity, names in _COLLAR.items():
        given = (items[name] for name in names if name in items)
        item = next((each for each in given if _is_number(each.value) and each.value != null), None)
        if item is not None and quantity not in (identify(name).quantity for name in columns):
            columns[f"{quantity} ({item.unit})"] = [str(item.value)] * len(log.index)
    return columns
