"""A tomogram's maps as plain arrays with names and units, for files and figures."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.layout.crs import definition
from torchtomo.numerics.arrays import array

# Each map's unit and meaning. Those of its standard deviation follow from them.
MAPS = {
    "velocity": ("m/s", "velocity"),
    "coverage": ("m", "ray length in the cell"),
    "quality": ("1", "mean signal quality of the rays"),
    "residual": ("1", "relative slowness residual"),
    "constraint": ("1", "constraint by the data"),
    "checkerboard": ("1", "checkerboard put in"),
    "checkerboard_recovered": ("1", "checkerboard recovered"),
    "velocity_runner_up": ("m/s", "velocity of the runner-up"),
    "rock_chance": ("1", "chance of rock"),
    "weak_chance": ("1", "chance of being weak"),
    "anomaly": ("1", "number of the anomaly"),
    "hidden_width": ("m", "width of a weak zone that could hide"),
    "velocity_fast": ("m/s", "fast velocity"),
    "velocity_slow": ("m/s", "slow velocity"),
    "velocity_ratio": ("1", "fast over slow velocity"),
    "fast_dip": ("degree", "fast direction"),
    "velocity_if_anisotropic": ("m/s", "velocity of an anisotropic fit"),
    "vertical_time_std": ("s", "standard deviation of the vertical time from the ground"),
    "change": ("1", "change of velocity"),
    "detectable_change": ("1", "smallest change that could be seen"),
    "vs": ("m/s", "shear velocity"),
    "vs_constraint": ("1", "constraint by both waves"),
    "vp_vs": ("1", "Vp/Vs"),
    "poisson": ("1", "Poisson's ratio"),
    "shear_modulus": ("Pa", "shear modulus"),
    "young_modulus": ("Pa", "Young's modulus"),
    "bulk_modulus": ("Pa", "bulk modulus"),
    "density": ("kg/m3", "density"),
    "impossible": ("1", "whether the picks ask for a negative Poisson's ratio"),
    "inverse_q": ("1", "1/Q"),
    "inverse_q_constraint": ("1", "nearness to the rays whose absorption was measured"),
    "absorbing_chance": ("1", "chance of absorbing"),
    "attenuation": ("dB/m", "attenuation"),
    "true_velocity": ("m/s", "true velocity"),
    "velocity_spread": ("m/s", "half the spread between the 16 and 84 % surfaces"),
}
# A time-lapse has these for each repeat. Their names then end in its number, from 1.
BY_SURVEY = ("change", "change_std", "detectable_change")


def described(name: str) -> tuple[str, str]:
    """A map's unit and meaning."""
    stem, _, ending = name.rpartition("_")
    if name in MAPS or not (ending == "std" or stem in BY_SURVEY):
        return MAPS.get(name, ("1", name))
    unit, meaning = described(stem)
    if ending == "std":
        return unit, f"standard deviation of {meaning}"
    return unit, f"{meaning} in repeat {ending}"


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
        name: variable(grid.names, values, *described(name)) for name, values in maps.items()
    }
    if grid.surface is not None:
        variables["surface"] = variable(
            grid.names[1:], grid.surface, "m", "elevation of the ground"
        )
    return {"coords": coordinates(grid), "data_vars": variables}


def as_dataset(grid: Grid, maps: Mapping[str, Tensor], crs: str | None = None) -> dict[str, Any]:
    """`as_arrays`, but with the repeats' maps stacked along a leading axis `survey`."""
    own = {
        name: values for name, values in maps.items() if name.rpartition("_")[0] not in BY_SURVEY
    }
    arrays = as_arrays(grid, own)
    if crs is not None:
        arrays["attrs"] = {"crs": crs, "crs_wkt": definition(crs)}
    if count := (len(maps) - len(own)) // len(BY_SURVEY):
        numbers = torch.arange(1, count + 1, dtype=torch.int32, device="cpu")
        arrays["coords"]["survey"] = variable(("survey",), numbers, "1", "number of the repeat")
        for stem in BY_SURVEY:
            values = torch.stack([maps[f"{stem}_{number}"] for number in numbers.tolist()])
            arrays["data_vars"][stem] = variable(("survey", *grid.names), values, *described(stem))
    return arrays


def unstacked(variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The maps of such a dataset."""
    maps = dict(variables)
    for stem in BY_SURVEY:
        maps |= {f"{stem}_{n}": values for n, values in enumerate(maps.pop(stem, ()), 1)}
    return maps
