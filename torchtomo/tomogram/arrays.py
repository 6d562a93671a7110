"""A tomogram as plain arrays with names and units, for files and figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchtomo.data.display import array
from torchtomo.data.survey import distinct

if TYPE_CHECKING:
    from torchtomo.tomogram.types import Tomogram

# Each map's unit and meaning.
MAPS = {
    "velocity": ("m/s", "velocity"),
    "velocity_std": ("m/s", "standard deviation of velocity"),
    "coverage": ("m", "ray length in the cell"),
    "quality": ("1", "mean signal quality of the rays"),
    "residual": ("1", "relative slowness residual"),
    "constraint": ("1", "constraint by the data"),
    "checkerboard": ("1", "checkerboard put in"),
    "checkerboard_recovered": ("1", "checkerboard recovered"),
    "true_velocity": ("m/s", "true velocity"),
    "velocity_spread": ("m/s", "half the spread between the 16 and 84 % surfaces"),
}


def variable(dims: tuple[str, ...], values: Tensor, unit: str, meaning: str) -> dict[str, Any]:
    return {"dims": dims, "data": array(values), "attrs": {"units": unit, "long_name": meaning}}


def as_arrays(tomogram: "Tomogram") -> dict[str, Any]:
    """The maps and their coordinates in xarray's dictionary form, which needs no xarray to make."""
    grid, line = tomogram.grid, tomogram.grid.line
    oblique = line is not None and (line.x, line.east) != (0, 1)
    meanings = {"z": "elevation", "y": "y", "x": "distance along the line" if oblique else "x"}
    coords = {
        n: variable((n,), axis, "m", meanings[n])
        for n, axis in zip(grid.names, grid.axes(), strict=True)
    }
    if line is not None and (oblique or line.y):
        places = grid.map_points()[: grid.shape[-1]]
        coords |= {
            f"map_{n}": variable(("x",), places[:, k], "m", f"map {n}") for k, n in enumerate("xy")
        }
    maps = {name: getattr(tomogram, name) for name in MAPS if hasattr(tomogram, name)} | dict(
        tomogram.extras
    )
    variables = {
        name: variable(grid.names, values, *MAPS.get(name, ("1", name)))
        for name, values in maps.items()
    }
    if grid.surface is not None:
        variables["surface"] = variable(
            grid.names[1:], grid.surface, "m", "elevation of the ground"
        )
    return {"coords": coords, "data_vars": variables}


def sensor_positions(tomogram: "Tomogram") -> list[np.ndarray]:
    """The distinct sources and receivers, as rows of the model's x, [y,] z, for marking on a plot."""
    survey, _ = tomogram.corrections.applied(tomogram.picks.survey, 0.0)
    return [
        array(tomogram.grid.coordinates(distinct(end)[0]))
        for end in (survey.sources, survey.receivers)
    ]
