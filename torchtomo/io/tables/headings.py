"""The quantity and the unit that a column's heading names, however it is spelled."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from torchtomo.io.tables import units

NO_UNIT: dict[str, float] = {}
# A longer cell is a title or a remark.
_LONGEST_HEADING = 59
_AXES = {
    "x": "x easting",
    "y": "y northing",
    "z": "z",
    "elevation": "elevation elev",
    "depth": "depth",
}
_ANGLES = {"longitude": "longitude lon long", "latitude": "latitude lat"}
_ENDS = {"source": "source src shot", "receiver": "receiver rec rcv geophone"}
_BARE = "trace last_trace quality picker_quality phase layer gather event inlier amplitude outline"


def _position_names(end: str, axis: str) -> str:
    """Such as shot_x, shotx and sx."""
    pairs = [(first, second) for first in _ENDS[end].split() for second in _AXES[axis].split()]
    return " ".join([f"{end[0]}{axis}", *map("_".join, pairs), *map("".join, pairs)])


def _angle_names(end: str, angle: str) -> str:
    """Such as shot_lon."""
    pairs = product(_ENDS[end].split(), _ANGLES[angle].split())
    return " ".join(map("_".join, pairs))


# Each quantity's units, and the other names that it goes by.
_QUANTITIES: dict[str, tuple[dict[str, float], str]] = {
    **{
        f"{end}_{axis}": (units.LENGTH_UNITS, _position_names(end, axis))
        for end in _ENDS
        for axis in _AXES
    },
    **{
        f"{end}_{angle}": (units.ANGLE_UNITS, _angle_names(end, angle))
        for end in _ENDS
        for angle in _ANGLES
    },
    **{angle: (units.ANGLE_UNITS, names) for angle, names in _ANGLES.items()},
    "x": (units.LENGTH_UNITS, "easting distance"),
    "y": (units.LENGTH_UNITS, "northing"),
    "z": (units.LENGTH_UNITS, "elevation elev altitude"),
    "depth": (units.LENGTH_UNITS, "md measured_depth"),
    "depth_to_rock": (units.LENGTH_UNITS, "rock_depth depth_to_bedrock"),
    "depth_to_water": (units.LENGTH_UNITS, ""),
    "final_depth": (units.LENGTH_UNITS, "total_depth"),
    "depth_error": (units.LENGTH_UNITS, ""),
    "ground_level": (units.LENGTH_UNITS, ""),
    "name": (NO_UNIT, "hole borehole hole_id"),
    "offset": (units.LENGTH_UNITS, ""),
    "last_depth": (units.LENGTH_UNITS, ""),
    "time": (units.TIME_UNITS, "t traveltime travel_time"),
    "error": (units.TIME_UNITS, "err"),
    "shared_error": (units.TIME_UNITS, ""),
    "velocity": (units.SPEED_UNITS, "v vp"),
    "velocity_error": (units.SPEED_UNITS, ""),
    "density": (units.DENSITY_UNITS, "rho"),
    "inclination": (units.ANGLE_UNITS, "inc incl"),
    "azimuth": (units.ANGLE_UNITS, "azi"),
    "station": (NO_UNIT, "number"),
    "accepted": (NO_UNIT, "valid"),
    "file": (NO_UNIT, "filename file_name"),
    **dict.fromkeys(_BARE.split(), (NO_UNIT, "")),
}
_NAMES = {
    name: quantity
    for quantity, (_, others) in _QUANTITIES.items()
    for name in (quantity, *others.split())
}


class Meaning(NamedTuple):
    """Each is empty if the heading names none."""

    quantity: str = ""
    unit: str = ""


def slug(text: str) -> str:
    """In lower case, with one underscore for whatever lies between words."""
    return "_".join(re.findall(r"[^\W_]+", text.casefold()))


def units_of(quantity: str) -> dict[str, float]:
    """The sizes of the units that it may come in."""
    return _QUANTITIES[quantity][0] if quantity else NO_UNIT


def documented_name(quantity: str) -> str:
    """As torchtomo writes it."""
    return f"{quantity}_s" if units_of(quantity) is units.TIME_UNITS else quantity


def identify(heading: str) -> Meaning:
    """From such as "Time (ms)", "time_in_ms" or "t"."""
    bracketed = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\W*", heading)
    if bracketed and slug(bracketed[1]) in _NAMES:
        return Meaning(_NAMES[slug(bracketed[1])], slug(bracketed[2]))
    words = slug(heading).split("_")
    for split in range(len(words), 0, -1):
        quantity = _NAMES.get("_".join(words[:split]))
        unit = "_".join(words[split:]).removeprefix("in_")
        if quantity and (not unit or unit in units_of(quantity)):
            return Meaning(quantity, unit)
    return Meaning()


def known_quantities(cells: Sequence[str]) -> int:
    """How many different ones the cells name."""
    short = (cell.strip() for cell in cells if len(cell) <= _LONGEST_HEADING)
    return len({identify(cell).quantity for cell in short} - {""})


def names_its_columns(lines: Sequence[str]) -> bool:
    """Whether one of these lines is a row of headings for picks."""
    rows = (re.split(r"[,;|\s]+", line) for line in lines)
    return any(known_quantities(row) >= 2 and known_quantities(row[:2]) for row in rows)
