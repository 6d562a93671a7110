def time_unit(typical: float) -> tuple[float, str]:
    """The factor from seconds to a unit that suits times of this size, and the unit's name."""
    for factor, name in ((1.0, "s"), (1e3, "ms"), (1e6, "µs")):
        if abs(typical) * factor >= (1 if name == "s" else 0.5):
            return factor, name
    return 1e9, "ns"


def show_time(seconds: float) -> str:
    factor, name = time_unit(5 * seconds) if seconds else (1.0, "s")
    return f"{seconds * factor:.3g} {name}"


def show_number(value: float) -> str:
    """To three digits, with no exponent for a large one."""
    return f"{value:.3g}" if abs(value) < 100 else f"{float(f'{value:.3g}'):,.0f}"
