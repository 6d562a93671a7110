"""The rock, the lines and the holes as plain arrays on the map, for CAD and GIS alike."""

from collections.abc import Iterator

import numpy as np

from torchtomo.columns.profile import depths_under
from torchtomo.errors import InputError
from torchtomo.numerics.arrays import array
from torchtomo.tomogram.types import Tomogram

# About so many contours can be read on a plan.
CONTOURS = 12


def rock_maps(tomogram: Tomogram) -> dict[str, np.ndarray]:
    """Each has the shape of the grid's plan."""
    if not (rock := tomogram.summary.get("rock")):
        raise InputError("this result has no depth to rock, since it is of no refraction survey")
    table = depths_under(tomogram, rock["velocity_m_s"])
    table = {"elevation": table["z"]} | table
    names = ("elevation", "depth", "depth_least", "depth_greatest", "trusted")
    return {name: array(table[name]).reshape(tomogram.grid.shape[1:]) for name in names}


def rock_contours(tomogram: Tomogram, name: str) -> Iterator[tuple[float, np.ndarray]]:
    """Of one of the `rock_maps` of a volume, where it is trusted: each value, with rows of x, y."""
    from contourpy import contour_generator
    from matplotlib.ticker import MaxNLocator

    maps = rock_maps(tomogram)
    values = np.ma.masked_where(~maps["trusted"], maps[name])
    if not values.count():
        return
    _, y, x = map(array, tomogram.grid.axes())
    tracer = contour_generator(x, y, values)
    for level in MaxNLocator(CONTOURS, steps=[1, 2, 5]).tick_values(values.min(), values.max()):
        yield from ((round(float(level), 9), np.asarray(line)) for line in tracer.lines(level))
