"""A result's draws, and the best ground of each member of its ensemble."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.io.results.netcdf import read_netcdf, write_netcdf
from torchtomo.strata.model import Strata
from torchtomo.tomogram.arrays import coordinates, described, variable
from torchtomo.tomogram.best_grounds import BestGround

DRAWS, MEMBERS = "draws.nc", "members.nc"
# Draws are packed into 16 bits, as the CF conventions say. The lowest number marks the air.
STEPS_EACH_WAY, MISSING = 32_000, -32_768
# Each part of a layered member: its axes and its unit.
_STRATA = {
    "x": (("node",), "m"),
    "tops": (("layer", "node"), "m"),
    "slowness": (("layer", "node"), "s/m"),
    "gradient": (("layer",), "1/m"),
}
# Those of an anisotropic member, and the maps that they are like.
_ELLIPSE = {"ratio": "velocity_ratio", "dip": "fast_dip"}


def _packed(name: str, values: Tensor, grid: Grid) -> dict[str, Any]:
    low, high = (float(each) for each in values[values.isfinite()].aminmax())
    middle = (low + high) / 2
    step = (high - middle) / STEPS_EACH_WAY or 1.0
    numbers = ((values - middle) / step).round().nan_to_num(MISSING).short()
    stored = variable(("draw", *grid.names), numbers, *described(name))
    stored["attrs"] |= {"scale_factor": step, "add_offset": middle, "_FillValue": MISSING}
    return stored


def write_draws(draws: dict[str, Tensor], grid: Grid, folder: Path) -> None:
    """Under the names of their maps."""
    variables = {name: _packed(name, values, grid) for name, values in draws.items()}
    write_netcdf({"coords": coordinates(grid), "data_vars": variables}, folder / DRAWS)


def read_draws(path: Path, grid: Grid, device: torch.device | str) -> dict[str, Tensor]:
    """Under the names of their maps."""
    return {
        name: torch.from_numpy(values).to(device, torch.float32).view(len(values), *grid.shape)
        for name, values in read_netcdf(path)[0].items()
    }


def write_best_grounds(grounds: tuple[BestGround, ...], grid: Grid, folder: Path) -> None:
    """A layered member's variables and axes end in its number. They count from the first node."""
    weight = torch.tensor([each.weight for each in grounds], dtype=torch.float64, device="cpu")
    slowness = torch.stack([each.slowness for each in grounds])
    variables = {
        "weight": variable(("member",), weight, "1", "weight"),
        "slowness": variable(("member", *grid.names), slowness, "s/m", "slowness"),
    }
    for name, meaning in _ELLIPSE.items() if grounds[0].ratio is not None else ():
        values = torch.stack([getattr(each, name) for each in grounds])
        variables[name] = variable(("member", *grid.names), values, *described(meaning))
    for number, each in enumerate(grounds):
        for name, (axes, unit) in _STRATA.items() if each.strata is not None else ():
            own_axes = tuple(f"{axis}_{number}" for axis in axes)
            values = getattr(each.strata, name)
            variables[f"{name}_{number}"] = variable(own_axes, values, unit, f"the layers' {name}")
    write_netcdf({"coords": coordinates(grid), "data_vars": variables}, folder / MEMBERS)


def read_best_grounds(path: Path, grid: Grid, device: torch.device | str) -> tuple[BestGround, ...]:
    """As they were written."""
    found = {name: torch.from_numpy(each).to(device) for name, each in read_netcdf(path)[0].items()}
    grounds = []
    for number, weight in enumerate(found["weight"].tolist()):
        strata = None
        if f"tops_{number}" in found:
            strata = Strata(**{name: found[f"{name}_{number}"] for name in _STRATA})
        maps = {
            name: found[name][number].view(grid.shape)
            for name in ("slowness", *_ELLIPSE)
            if name in found
        }
        grounds.append(BestGround(weight, strata=strata, **maps))
    return tuple(grounds)
