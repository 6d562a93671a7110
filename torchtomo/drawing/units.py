"""Times and numbers as people read them."""

# Each unit's count in a second, and the least value that is shown in it.
_TIME_UNITS = (("s", 1.0, 1.0), ("ms", 1e3, 0.5), ("µs", 1e6, 0.5), ("ns", 1e9, 0.0))
# One time keeps a unit down to this part of what an axis needs: 0.2 ms reads better than 200 µs.
_LONE_TIME_PARTS = 5


def time_unit(typical: float) -> tuple[float, str]:
    """The factor from seconds to a unit that suits times of this size, and the unit's name."""
    for name, factor, least in _TIME_UNITS[:-1]:
        if abs(typical) * factor >= least:
            return factor, name
    name, factor, _ = _TIME_UNITS[-1]
    return factor, name


def show_time(seconds: float) -> str:
    """To three digits, with a unit."""
    factor, name = time_unit(_LONE_TIME_PARTS * seconds if seconds else 1.0)
    return f"{seconds * factor:.3g} {name}"


def show_number(value: float, digits: int = 3) -> str:
    """To these significant digits, with no exponent for a large one."""
    rounded = f"{value:.{digits}g}"
    return rounded if abs(value) < 10 ** (digits - 1) else f"{float(rounded):,.0f}"
