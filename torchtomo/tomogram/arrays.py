"""A tomogram's maps as plain arrays with names and units, for files and figures."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.arrays import array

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
    "velocity_runner_up": ("m/s", "velocity of the runner-up"),
    "velocity_fast": ("m/s", "fast velocity"),
    "velocity_fast_std": ("m/s", "standard deviation of the fast velocity"),
    "velocity_slow": ("m/s", "slow velocity"),
    "velocity_slow_std": ("m/s", "standard deviation of the slow velocity"),
    "velocity_ratio": ("1", "fast over slow velocity"),
    "velocity_ratio_std": ("1", "standard deviation of the ratio"),
    "fast_dip": ("degree", "fast direction"),
    "fast_dip_std": ("degree", "standard deviation of the fast direction"),
    "velocity_if_anisotropic": ("m/s", "velocity of an anisotropic fit"),
    "true_velocity": ("m/s", "true velocity"),
    "velocity_spread": ("m/s", "half the spread between the 16 and 84 % surfaces"),
}


def variable(dims: tuple[str, ...], values: Tensor, unit: str, meaning: str) -> dict[str, Any]:
    """One variable in xarray's dictionary form."""
    return {"dims": dims, "data": array(values), "attrs": {"units": unit, "long_name": meaning}}


def coordinates(grid: Grid) -> dict[str, Any]:
    """The grid's axes; and for a section that is not simply along x, each column's map position."""
    line = grid.line
    is_oblique = line is not None and (line.x, line.east) != (0, 1)
    meanings = {"z": "elevation", "y": "y", "x": "distance along the line" if is_oblique else "x"}
    axes = zip(grid.names, grid.axes(), strict=True)
    found = {name: variable((name,), axis, "m", meanings[name]) for name, axis in axes}
    if line is not None and (is_oblique or line.y):
        x, y, _ = grid.column_points().unbind(-1)
        found["map_x"] = variable(("x",), x, "m", "map x")
        found["map_y"] = variable(("x",), y, "m", "map y")
    return found


def as_arrays(grid: Grid, maps: Mapping[str, Tensor]) -> dict[str, Any]:
    """The maps and their coordinates in xarray's dictionary form, which needs no xarray to make."""
    variables = {
        name: variable(grid.names, values, *MAPS.get(name, ("1", name)))
        for name, values in maps.items()
    }
    if grid.surface is not None:
        variables["surface"] = variable(
            grid.names[1:], grid.surface, "m", "elevation of the ground"
        )
    return {"coords": coordinates(grid), "data_vars": variables}
