"""Unit names as people spell them, in metres and seconds."""

import math

from torchtomo.layout.units import FOOT


def _spellings(*rows: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in rows for name in names.split()}


MICROSECOND = 1e-6
LENGTH_UNITS = _spellings(
    (1.0, "m meter meters metre metres masl"),
    (1e3, "km kilometer kilometers kilometre kilometres"),
    (1e-2, "cm centimeter centimeters centimetre centimetres"),
    (1e-3, "mm millimeter millimeters millimetre millimetres"),
    (FOOT, "ft foot feet"),
    (FOOT / 12, "in inch inches"),
)
TIME_UNITS = _spellings(
    (1.0, "s sec secs second seconds"),
    (1e-3, "ms msec millisecond milliseconds"),
    (1e-6, "us μs usec microsecond microseconds"),
    (1e-9, "ns nsec nanosecond nanoseconds"),
)
SPEED_UNITS = _spellings(
    (1.0, "m_s mps"), (1e3, "km_s"), (FOOT, "ft_s fps"), (1e9, "m_ns"), (1e6, "m_us")
)
ANGLE_UNITS = _spellings((1.0, "deg degree degrees"), (math.degrees(1), "rad radians"))
DENSITY_UNITS = _spellings(
    (1.0, "kg_m3 kg_m³ kg_m_3"), (1000.0, "g_cm3 g_cm³ g_cm_3 g_cc t_m3 t_m³ mg_m3")
)
