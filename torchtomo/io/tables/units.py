"""Unit names as people spell them, in metres and seconds. Each is as `slug` gives it."""

import math

from torchtomo.layout.units import FOOT


def _spellings(*rows: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in rows for name in names.split()}


def _quotients(above: dict[str, float], below: dict[str, float]) -> dict[str, float]:
    """As in m/s, m per s and m s-1."""
    return {
        spelling.format(top, bottom): size / divisor
        for top, size in above.items()
        for bottom, divisor in below.items()
        for spelling in ("{}_{}", "{}_per_{}", "{}_{}_1", "{}{}_1")
    }


MICROSECOND = 1e-6
# By definition, in m, kg and m/s².
SURVEY_FOOT, POUND, GRAVITY = 1200 / 3937, 0.45359237, 9.80665
LENGTH_UNITS = _spellings(
    (1.0, "m meter meters metre metres"),
    (1e3, "km kilometer kilometers kilometre kilometres"),
    (1e-2, "cm centimeter centimeters centimetre centimetres"),
    (1e-3, "mm millimeter millimeters millimetre millimetres"),
    (FOOT, "ft foot feet f"),
    (SURVEY_FOOT, "ftus usft us_ft ft_us us_survey_feet us_survey_foot"),
    (FOOT / 12, "in inch inches"),
)
TIME_UNITS = _spellings(
    (1.0, "s sec secs second seconds"),
    (1e-3, "ms msec millisecond milliseconds"),
    (1e-6, "us μs usec μsec microsecond microseconds"),
    (1e-9, "ns nsec nanosecond nanoseconds"),
)
SPEED_UNITS = _quotients(LENGTH_UNITS, TIME_UNITS) | _spellings((1.0, "mps"), (FOOT, "fps"))
SLOWNESS_UNITS = _quotients(TIME_UNITS, LENGTH_UNITS)
ANGLE_UNITS = _spellings((1.0, "deg degree degrees"), (math.degrees(1), "rad radians"))
DENSITY_UNITS = _spellings(
    (1.0, "kg_m3 kg_m_3 kgm_3 kgm3 k_m3"),
    (1000.0, "g_cm3 g_cm_3 gcm_3 g_cc g_c3 gm_cc g_ml t_m3 t_m_3 mg_m3 mg_m_3"),
    (POUND / FOOT**3, "pcf lb_ft3 lbs_ft3 lb_ft_3 lb_cu_ft lbm_ft3"),
    # Soil reports give the weight of a cubic metre.
    (1000 / GRAVITY, "kn_m3 kn_m_3"),
)
PERCENT = ("percent", "pct")
EVERY_UNIT = {
    *(*LENGTH_UNITS, *TIME_UNITS, *SPEED_UNITS, *SLOWNESS_UNITS),
    *(*ANGLE_UNITS, *DENSITY_UNITS, *PERCENT),
}

# What may follow a length to say where it counts from: up from the sea, or down from the ground.
ABOVE_DATUM = "asl amsl msl a_s_l aod od ahd nap nn nhn ü_nn ü_nhn ü_m ngf navd88 rl snm"
BELOW_GROUND = "bgl bgs b_g_l u_gok"
