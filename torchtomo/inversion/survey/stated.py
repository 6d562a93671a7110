"""Hold the velocities that the user states against those that the picks show."""

from torchtomo.errors import InputError
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.survey.observations import Observations
from torchtomo.numerics.arrays import as_floats

# Air is twenty times slower than the fastest rock, and a wrong unit is a thousand times out.
MOST_CONTRAST = 100


def check_stated_velocities(options: InvertOptions, data: Observations) -> None:
    """Refuse those that can only be in another unit, on which a fit would stall."""
    seen = float((data.survey.offset / data.time).median())
    stated = {
        "known": options.known and float(as_floats(options.known.velocity, "velocity").max()),
        "start": options.start if isinstance(options.start, int | float) else None,
        # A very high upper bound is a way to give none.
        "bounds": options.bounds and min(options.bounds[1], seen),
        "rock_velocity": options.rock_velocity,
        "water_velocity": options.water_velocity,
    }
    for name, speed in stated.items():
        if speed and not 1 / MOST_CONTRAST < speed / seen < MOST_CONTRAST:
            raise InputError(
                f"`{name}` goes up to {speed:.3g} m/s, but the picks show about {seen:.3g}; "
                "give velocities in m/s, not km/s or m/ns, and check the unit of the times"
            )
