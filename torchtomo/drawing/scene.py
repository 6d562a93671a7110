"""A model with all that is drawn over it, in the units and within the limits that are shown."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtomo.constrained import CONSTRAINED
from torchtomo.drawing.hints import DataArray, Dataset
from torchtomo.drawing.styles import style_of
from torchtomo.drawing.view import View
from torchtomo.errors import InputError

BELOW_THE_DATA = 0.3
# Velocities above this, m/s, are those of radar, which are read in metres a nanosecond.
RADAR_FROM = 1e6
NANOSECOND = 1e-9


class Interface(NamedTuple):
    """One of a layered section. Each array is (nodes,)."""

    x: np.ndarray
    z: np.ndarray
    z_std: np.ndarray
    sampled: np.ndarray


class Hole(NamedTuple):
    """A borehole."""

    name: str
    top: np.ndarray  # in the model's coordinates
    depths: np.ndarray  # of the rock, of the water and of its end, or NaN
    beside: float  # a section


class Scene(NamedTuple):
    """Points are rows of the model's coordinates, x first. They are in metres until `in_view`."""

    arrays: dict[str, Any]  # the model, in xarray's dictionary form
    sensors: list[np.ndarray]  # the sources, and the receivers
    interfaces: Sequence[Interface] = ()
    layer_velocities: Sequence[float] = ()  # from the top down
    logs: np.ndarray | None = None  # each known velocity's point, and then the velocity
    paths: Sequence[np.ndarray] = ()  # of rays
    holes: Sequence[Hole] = ()
    crossings: Sequence[tuple[int, float]] = ()  # each other line's number, and its x

    def _units(self, view: View) -> dict[str, tuple[float, str]]:
        """For lengths and velocities, the factor to the unit that is shown, and its name."""
        length = "ft" if view.feet else "m"
        speed = (view.per_metre, f"{length}/s")
        if np.nanmin(self.arrays["data_vars"]["velocity"]["data"]) > RADAR_FROM:
            speed = (view.per_metre * NANOSECOND, f"{length}/ns")
        return {"m": (view.per_metre, length), "m/s": speed}

    def tops(self, x: np.ndarray) -> list[np.ndarray]:
        """The elevation of each interface at `x`, m."""
        return [np.interp(x, each.x, each.z) for each in self.interfaces]

    def in_view(self, view: View) -> "Scene":
        """With the points and the velocities in the units that are shown."""
        (length, _), (speed, _) = self._units(view).values()
        logs = self.logs
        if logs is not None:
            logs = np.column_stack([length * logs[:, :-1], speed * logs[:, -1]])
        return self._replace(
            sensors=[length * points for points in self.sensors],
            interfaces=[
                Interface(length * x, length * z, length * z_std, sampled)
                for x, z, z_std, sampled in self.interfaces
            ],
            layer_velocities=[speed * velocity for velocity in self.layer_velocities],
            logs=logs,
            paths=[length * path for path in self.paths],
            holes=[
                Hole(name, length * top, length * depths, length * beside)
                for name, top, depths, beside in self.holes
            ],
            crossings=[(number, length * x) for number, x in self.crossings],
        )

    def model(self, view: View) -> Dataset:
        """The maps, in the units that are shown."""
        import xarray

        stored = xarray.Dataset.from_dict(self.arrays)
        units = self._units(view)

        def converted(name: str) -> tuple[Any, np.ndarray, dict[str, str]]:
            values = stored[name]
            unit = values.attrs["units"]
            factor, unit = style_of(name).unit or units.get(unit, (1, unit))
            return values.dims, factor * values.values, values.attrs | {"units": unit}

        maps, coordinates = (
            {str(name): converted(str(name)) for name in names}
            for names in (stored.data_vars, stored.coords)
        )
        return xarray.Dataset(maps, coordinates)


def axis_names(model: Dataset) -> list[str]:
    """In the order of a point's coordinates."""
    return [str(name) for name in reversed(model["velocity"].dims)]


def _down_to(model: Dataset, is_seen: np.ndarray) -> Dataset:
    """The grid is made deeper than the data reach, and that part says nothing."""
    if "z" not in model.dims:
        return model
    z = model["z"].values
    deepest = z[is_seen.reshape(len(z), -1).any(-1)].min()
    floor = deepest - BELOW_THE_DATA * (z[-1] - deepest)
    return model.isel(z=slice(max(int(np.searchsorted(z, floor)) - 1, 0), None))


def cropped(model: Dataset, view: View, *, shows_rays: bool = False) -> Dataset:
    """To the nodes round the view's extent, or else to those that say something."""
    if view.extent is None:
        is_seen = model["constraint"].values >= CONSTRAINED
        # Where holes or tunnels are the point of a survey, all of them are shown.
        if shows_rays or "surface" not in model or not is_seen.any():
            is_seen = model["coverage"].values > 0
        return _down_to(model, is_seen)
    for name, (low, high) in view.ranges(axis_names(model)).items():
        nodes = model[name].values
        if high <= nodes[0] or low >= nodes[-1]:
            raise InputError(
                f"`extent` lies outside the model, whose {name} runs from {nodes[0]:.7g} to "
                f"{nodes[-1]:.7g} {model[name].attrs['units']}"
            )
        first = max(int(np.searchsorted(nodes, low, "right")) - 1, 0)
        model = model.isel({name: slice(first, int(np.searchsorted(nodes, high)) + 1)})
    return model


def axis_label(variable: DataArray) -> str:
    """Its meaning, and its unit if it has one."""
    unit = variable.attrs["units"]
    return variable.attrs["long_name"] + ("" if unit == "1" else f" ({unit})")
