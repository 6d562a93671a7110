"""The result of any method: a velocity model, the maps that say how far to trust it, and its fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchtomo.core.grid import Grid
from torchtomo.core.picks import Picks
from torchtomo.core.survey import Survey, distinct, nearest
from torchtomo.traveltime.operator import RayShape, traveltimes

if TYPE_CHECKING:
    import numpy
    import xarray
    from matplotlib.figure import Figure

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


@dataclass(frozen=True)
class Corrections:
    """What belongs to the instruments and not to the ground. Positions and moves are (n, 3) in m, and times in s."""

    sources: Tensor
    source_delays: Tensor
    source_moves: Tensor
    receivers: Tensor
    receiver_statics: Tensor
    shift: float = 0.0

    def applied(self, survey: Survey, tolerance: float) -> tuple[Survey, Tensor]:
        """The survey with its shots moved, and each pair's delay. Positions match within `tolerance`, m."""

        def lookup(points: Tensor, known: Tensor, values: Tensor) -> Tensor:
            places, place = distinct(points)
            gap, index = nearest(places, known.to(points))
            return (values.to(points)[index] * (gap <= tolerance)[:, None])[place]

        shots = lookup(survey.sources, self.sources, torch.cat([self.source_moves, self.source_delays[:, None]], -1))
        statics = lookup(survey.receivers, self.receivers, self.receiver_statics[:, None])
        return Survey(survey.sources + shots[:, :3], survey.receivers), shots[:, 3] + statics[:, 0] + self.shift


@dataclass(frozen=True)
class Tomogram:
    """Maps have the grid's shape, (nz, nx) or (nz, ny, nx), with z rising.

    velocity, velocity_std : m/s; NaN above the ground.
    coverage : m of ray at each node.
    quality : the mean quality of those rays, 0..1; NaN where there are none.
    residual : the slowness correction that the residuals still ask for, over the slowness.
    picks : all picks, with the columns `predicted_s`, `residual_s`, `used`, `weight` and `outlier`.
    summary : the settings, the automatic choices, the fit and any warnings.
    extras : further maps by name, such as the checkerboard test's.
    parameters : the fitted parameters of the user's own `Parameterisation`.
    """

    grid: Grid
    velocity: Tensor
    velocity_std: Tensor
    coverage: Tensor
    quality: Tensor
    residual: Tensor
    picks: Picks
    corrections: Corrections
    rays: RayShape
    summary: Mapping[str, Any]
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    parameters: Tensor | None = None

    def __repr__(self) -> str:
        known = self.velocity[self.velocity.isfinite()]
        fit = f"rms residual {self.summary['fit']['rms_residual_s']:.3g} s" if "fit" in self.summary else "no fit"
        return f"Tomogram({self.grid}, {known.min():.4g} to {known.max():.4g} m/s, {fit})"

    @property
    def slowness(self) -> Tensor:
        """s/m, with the air filled from the ground below, as `traveltimes` takes it."""
        return self.grid.extended(1 / self.velocity)

    def predict(self, survey: Survey) -> Tensor:
        """Times, s, for any pairs inside the grid, with the fitted corrections at the positions that have them."""
        survey, delays = self.corrections.applied(survey.to(self.velocity.device), 0.03 * min(self.grid.spacing))
        return traveltimes(self.slowness, self.grid, survey, rays=self.rays).double() + delays

    def to_xarray(self) -> "xarray.Dataset":
        """The maps, in the user's coordinates and with units."""
        import xarray

        return xarray.Dataset.from_dict(as_arrays(self))

    def plot(self, *maps: str) -> "Figure":
        """Draw the named maps, or the velocity. Cells that the data do not constrain are faded."""
        from matplotlib import pyplot

        from torchtomo.drawing.maps import draw_maps

        return draw_maps(as_arrays(self), maps or ("velocity",), sensor_positions(self), pyplot.figure())


def variable(dims: tuple[str, ...], values: Tensor, unit: str, meaning: str) -> dict[str, Any]:
    return {"dims": dims, "data": values.detach().cpu().numpy(), "attrs": {"units": unit, "long_name": meaning}}


def as_arrays(tomogram: Tomogram) -> dict[str, Any]:
    """The maps and their coordinates in xarray's dictionary form, which needs no xarray to make."""
    grid, line = tomogram.grid, tomogram.grid.line
    oblique = line is not None and (line.x, line.east) != (0, 1)
    meanings = {"z": "elevation", "y": "y", "x": "distance along the line" if oblique else "x"}
    coords = {n: variable((n,), axis, "m", meanings[n]) for n, axis in zip(grid.names, grid.axes(), strict=True)}
    if line is not None and (oblique or line.y):
        places = grid.map_points()[: grid.shape[-1]]
        coords |= {f"map_{n}": variable(("x",), places[:, k], "m", f"map {n}") for k, n in enumerate("xy")}
    maps = {name: getattr(tomogram, name) for name in MAPS if hasattr(tomogram, name)} | dict(tomogram.extras)
    variables = {name: variable(grid.names, values, *MAPS.get(name, ("1", name))) for name, values in maps.items()}
    if grid.surface is not None:
        variables["surface"] = variable(grid.names[1:], grid.surface, "m", "elevation of the ground")
    return {"coords": coords, "data_vars": variables}


def sensor_positions(tomogram: Tomogram) -> list["numpy.ndarray"]:
    """The distinct sources and receivers, as rows of the model's x, [y,] z, for marking on a plot."""
    survey, _ = tomogram.corrections.applied(tomogram.picks.survey, 0.0)
    return [tomogram.grid.coordinates(distinct(end)[0]).cpu().numpy() for end in (survey.sources, survey.receivers)]
