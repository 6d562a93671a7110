"""The quantity and the unit that a column's heading names, however it is spelled."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

from torchtomo.io.tables import units

NO_UNIT: dict[str, float] = {}
# A longer cell is a title or a remark.
_LONGEST_HEADING = 59
_AXES = {
    "x": "x easting east",
    "y": "y northing north",
    "z": "z",
    "elevation": "elevation elev height level rl",
    "depth": "depth",
}
_ANGLES = {"longitude": "longitude lon long", "latitude": "latitude lat"}
_ENDS = {"source": "source src shot", "receiver": "receiver rec rcv geophone"}
_BARE = "trace last_trace quality picker_quality phase layer gather event inlier amplitude outline"
ERROR_WORDS = "error err std sd sigma stdev std_dev uncertainty fehler erreur"
_TIMES = "time t traveltime travel_time arrival_time pick_time first_break laufzeit temps tiempo"
_VELOCITIES = "velocity v vel vp p_velocity p_wave_velocity geschwindigkeit vitesse velocidad"
_SHEAR_VELOCITIES = "shear_velocity vs s_velocity s_wave_velocity shear_wave_velocity"
# The quantities that a datum makes into each other, such as an elevation in m below ground level.
_AS_DEPTH = {"z": "depth"} | {
    f"{end}_{axis}": f"{end}_depth" for end in _ENDS for axis in ("z", "elevation")
}
_AS_ELEVATION = {"depth": "z"} | {f"{end}_depth": f"{end}_z" for end in _ENDS}
_DEPTHS = {*_AS_ELEVATION, "depth_to_rock", "depth_to_water", "final_depth", "top", "base"}
_ELEVATIONS = {*_AS_DEPTH, "ground_level"}
_SIGNS = str.maketrans({"%": " percent ", "°": " deg ", "'": " ft "})


def _error_names(names: str) -> str:
    """Such as velocity_std and err_v."""
    pairs = list(product(names.split(), ERROR_WORDS.split()))
    return " ".join([*map("_".join, pairs), *(f"{word}_{name}" for name, word in pairs)])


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
    "x": (units.LENGTH_UNITS, "easting east e distance dist chainage rechtswert"),
    "y": (units.LENGTH_UNITS, "northing north n hochwert"),
    "z": (units.LENGTH_UNITS, "elevation elev altitude height h level rl reduced_level höhe cota"),
    "depth": (units.LENGTH_UNITS, "dept md measured_depth tiefe teufe profondeur profundidad"),
    "top": (units.LENGTH_UNITS, "from depth_from from_depth top_depth depth_top"),
    "base": (units.LENGTH_UNITS, "to depth_to to_depth bottom base_depth depth_base bottom_depth"),
    "depth_to_rock": (units.LENGTH_UNITS, "rock_depth depth_to_bedrock bedrock_depth"),
    "depth_to_water": (units.LENGTH_UNITS, "water_depth"),
    "final_depth": (units.LENGTH_UNITS, "total_depth"),
    "depth_error": (units.LENGTH_UNITS, _error_names("depth depth_to_rock")),
    "ground_level": (units.LENGTH_UNITS, "gl ground_elevation collar_elevation"),
    "name": (NO_UNIT, "hole borehole hole_id"),
    "offset": (units.LENGTH_UNITS, "source_offset"),
    "last_depth": (units.LENGTH_UNITS, ""),
    "time": (units.TIME_UNITS, _TIMES),
    # With no more said, an error is that of whatever the table measures, so it may be in any unit.
    "error": (units.TIME_UNITS, f"{ERROR_WORDS} {_error_names('time t pick')}"),
    "shared_error": (units.TIME_UNITS, ""),
    "velocity": (units.SPEED_UNITS, _VELOCITIES),
    "shear_velocity": (units.SPEED_UNITS, _SHEAR_VELOCITIES),
    "velocity_error": (units.SPEED_UNITS, _error_names(_VELOCITIES)),
    "shear_velocity_error": (units.SPEED_UNITS, _error_names(_SHEAR_VELOCITIES)),
    "slowness": (units.SLOWNESS_UNITS, "dt dtc dtco dtp ac"),
    "shear_slowness": (units.SLOWNESS_UNITS, "dts dtsm"),
    "density": (
        units.DENSITY_UNITS,
        "rho rhob den bulk_density unit_weight dichte densité densidad",
    ),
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
    plain = unicodedata.normalize("NFKC", text)
    return "_".join(re.findall(r"[^\W_]+", plain.casefold()))


def units_of(quantity: str) -> dict[str, float]:
    """The sizes of the units that it may come in."""
    return _QUANTITIES[quantity][0] if quantity else NO_UNIT


def documented_name(quantity: str) -> str:
    """As torchtomo writes it."""
    return f"{quantity}_s" if units_of(quantity) is units.TIME_UNITS else quantity


def unit_in(text: str) -> str:
    """The slug of a unit, which may be a sign such as %."""
    return slug(text.translate(_SIGNS)).removeprefix("in_")


def _less_a_datum(unit: str, datums: str) -> str | None:
    """The length in such as m_asl or mbgl, which may be left out; None for no such datum."""
    lengths = (
        unit.removesuffix(each).rstrip("_") for each in datums.split() if unit.endswith(each)
    )
    return next((each for each in lengths if not each or each in units.LENGTH_UNITS), None)


def _with_its_datum(quantity: str, unit: str) -> Meaning:
    """A datum that makes no sense of the quantity stays in the unit, which is then unknown."""
    for datums, becomes, suited in (
        (units.ABOVE_DATUM, _AS_ELEVATION, _ELEVATIONS),
        (units.BELOW_GROUND, _AS_DEPTH, _DEPTHS),
    ):
        length = _less_a_datum(unit, datums)
        if length is not None and becomes.get(quantity, quantity) in suited:
            return Meaning(becomes.get(quantity, quantity), length)
    return Meaning(quantity, unit)


def is_unit(unit: str) -> bool:
    """Of any quantity."""
    datums = f"{units.ABOVE_DATUM} {units.BELOW_GROUND}"
    return unit in units.EVERY_UNIT or _less_a_datum(unit, datums) is not None


@cache
def identify(heading: str) -> Meaning:
    """From such as "Time (ms)", "time_in_ms", "time/ms" or "t"."""
    bracketed = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\W*", heading)
    if bracketed and slug(bracketed[1]) in _NAMES:
        return _with_its_datum(_NAMES[slug(bracketed[1])], unit_in(bracketed[2]))
    words = slug(heading.replace("%", " percent ")).split("_")
    for split in range(len(words), 0, -1):
        quantity = _NAMES.get("_".join(words[:split]))
        unit = "_".join(words[split:]).removeprefix("in_")
        # A unit that does not suit is kept where it can only be one, so that it is refused by name.
        if quantity and (not unit or is_unit(unit)):
            meaning = _with_its_datum(quantity, unit)
            is_measured = bracketed or quantity.endswith("error") or meaning.unit != unit
            if not unit or unit in units_of(quantity) or is_measured:
                return meaning
    return Meaning()


def known_quantities(cells: Sequence[str]) -> int:
    """How many different ones the cells name."""
    short = (cell.strip() for cell in cells if len(cell) <= _LONGEST_HEADING)
    return len({identify(cell).quantity for cell in short} - {""})


def names_its_columns(lines: Sequence[str]) -> bool:
    """Whether one of these lines is a row of headings for picks."""
    rows = (re.split(r"[,;|\s]+", line) for line in lines)
    return any(known_quantities(row) >= 2 and known_quantities(row[:2]) for row in rows)
