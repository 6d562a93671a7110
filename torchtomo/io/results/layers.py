"""A layered result's own files: the model whole, and its interfaces as a table."""

from pathlib import Path

import torch

from torchtomo.data.grid import Grid
from torchtomo.io.results.netcdf import read_netcdf, write_netcdf
from torchtomo.io.tables.writing import write_table
from torchtomo.numerics.interpolation import interpolate
from torchtomo.tomogram.arrays import coordinates
from torchtomo.tomogram.layers import Layers, layer_arrays

LAYERS, INTERFACES = "layers.nc", "interfaces.csv"


def _interface_columns(layers: Layers, grid: Grid) -> dict[str, list]:
    """A row for each interface at each of the grid's columns."""
    x = grid.axes(layers.x.device)[1]
    count = len(layers.top) - 1
    profiles = {
        "z": layers.top[1:],
        "z_std": layers.top_std[1:],
        "depth": layers.depth[1:],
        "velocity_above": layers.velocity_at_base,
        "velocity_below": layers.velocity[1:],
        "velocity_below_std": layers.velocity_std[1:],
    }
    if layers.rise is not None and layers.rise_std is not None:
        for number, (rise, std) in enumerate(zip(layers.rise, layers.rise_std, strict=True), 1):
            profiles |= {f"rise_{number}": rise, f"rise_{number}_std": std}
    columns = {"interface": [number for number in range(count) for _ in x], "x": x.tolist() * count}
    for name, values in profiles.items():
        columns[name] = interpolate(x, layers.x, values).flatten().tolist()
    sampled = interpolate(x, layers.x, layers.sampled[1:].double())
    columns["sampled"] = sampled.round().long().flatten().tolist()
    for name, on_the_map in coordinates(grid).items():
        if name.startswith("map_"):
            columns[name] = on_the_map["data"].tolist() * count
    return columns


def write_layers(layers: Layers, grid: Grid, folder: Path) -> None:
    """Both files."""
    write_netcdf(layer_arrays(layers), folder / LAYERS)
    write_table(folder / INTERFACES, _interface_columns(layers, grid))


def read_layers(path: Path, device: torch.device | str) -> Layers:
    """From the file that holds the model whole."""
    variables, axes = read_netcdf(path)
    found = {
        name: torch.from_numpy(values).to(device) for name, values in (variables | axes).items()
    }
    found["sampled"] = found["sampled"] > 0
    return Layers(**found)
