"""Maps of a tomogram: sections in 2-D, and slices in 3-D."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from torchtomo.drawing import FADE
from torchtomo.drawing.arrangement import arrange, panel_rows
from torchtomo.drawing.figure import set_margins
from torchtomo.errors import InputError

_COLOURS = {
    "velocity": "viridis",
    "true_velocity": "viridis",
    "coverage": "cividis",
    "quality": "cividis",
}
_SIGNED = ("residual", "checkerboard", "checkerboard_recovered")
_FADED = ("velocity", "checkerboard_recovered")


def _norm(model: xarray.Dataset, name: str) -> Normalize:
    if name == "quality":
        return Normalize(0, 1)
    speeds = name in ("velocity", "true_velocity")
    values = model[
        "velocity" if speeds else "checkerboard" if name == "checkerboard_recovered" else name
    ]
    seen = values.where(model["coverage"] > 0).values
    seen = seen[np.isfinite(seen)]
    if name in _SIGNED:
        limit = max(float(np.quantile(np.abs(seen), 0.99)), 1e-6)
        return Normalize(-limit, limit)
    low, high = np.quantile(seen, [0.002, 0.995])
    if name == "coverage" or (name == "velocity_std" and high > 8 * low > 0):
        return LogNorm(max(low, high / 300), high)
    return Normalize(min(low, 0.99 * high), 1.005 * high)


def _label(variable: xarray.DataArray) -> str:
    unit = variable.attrs["units"]
    return variable.attrs["long_name"] + ("" if unit == "1" else f" ({unit})")


def _draw_section(
    axes: Axes, section: xarray.Dataset, name: str, norm: Normalize
) -> ScalarMappable:
    """One 2-D map at true aspect."""
    up, across = (section[str(dim)] for dim in section[name].dims)
    colours = ScalarMappable(norm, _COLOURS.get(name, "RdBu_r" if name in _SIGNED else "magma"))
    values = section[name].where(section[name] > 0) if name == "coverage" else section[name]
    pixels = colours.to_rgba(np.ma.masked_invalid(values.values))
    if name in _FADED:
        colourful = np.interp(section["constraint"].fillna(0).values, FADE, (0.15, 1))[..., None]
        pixels[..., :3] = colourful * pixels[..., :3] + (1 - colourful) * 0.9
    edges = [
        edge
        for axis in (across.values, up.values)
        for edge in axis[[0, -1]] + np.diff(axis[:2]) * [-0.5, 0.5]
    ]
    interpolation = "nearest" if name in ("coverage", "quality", "residual") else "bilinear"
    axes.imshow(
        pixels,
        origin="lower",
        extent=(edges[0], edges[1], edges[2], edges[3]),
        interpolation=interpolation,
    )
    if "surface" in section and up.name == "z":
        top = edges[3] + 0.04 * (edges[3] - edges[2])
        axes.fill_between(across, section["surface"], top, color="white", lw=0)
        axes.plot(across, section["surface"], color="0.2", lw=0.8)
        axes.set(xlim=across.values[[0, -1]], ylim=(edges[2], top))
    axes.set(xlabel=_label(across), ylabel=_label(up))
    axes.ticklabel_format(useOffset=False, style="plain")
    # As many ticks as there is room for: map coordinates are long.
    digits, inches = len(f"{float(np.abs(across).max()):.0f}"), axes.bbox.width / axes.figure.dpi
    room = inches / (0.12 * digits + 0.25)
    axes.locator_params("x", nbins=int(np.clip(room, 1, 8)), min_n_ticks=1 if room < 1 else 2)
    return colours


def mark_sensors(axes: Axes, sources: np.ndarray, receivers: np.ndarray) -> None:
    # The white edges of hundreds of markers would merge into a band.
    edge = 0.3 if len(receivers) < 200 else 0
    axes.plot(
        *receivers.T, "v", ms=3, color="k", mec="w", mew=edge, clip_on=False, label="receivers"
    )
    axes.plot(
        *sources.T, "*", ms=7, color="crimson", mec="w", mew=0.3, clip_on=False, label="sources"
    )


def _reached(arrays: dict[str, Any]) -> xarray.Dataset:
    """The grid is deeper than any ray went, to let them; that part says nothing."""
    model = xarray.Dataset.from_dict(arrays)
    if "z" not in model.dims:
        return model
    z = model["z"].values
    reached = z[(model["coverage"].values > 0).reshape(len(z), -1).any(-1)]
    return model.sel(z=slice(reached.min() - 0.2 * np.ptp(reached) - 1.001 * (z[1] - z[0]), None))


def _colour_bar(axes: Axes, colours: ScalarMappable, label: str) -> None:
    axes.figure.colorbar(colours, axes, label=label)
    if isinstance(colours.norm, LogNorm):
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.locator_params("y", nbins=6)


def draw_maps(
    arrays: dict[str, Any],
    names: Sequence[str],
    sensors: Sequence[np.ndarray],
    paths: Sequence[np.ndarray] = (),
) -> Figure:
    """`arrays` is the model as a dictionary.

    `sensors`, the sources and the receivers, and the `paths` of any rays are rows of x, [y,] z. In 3-D they are
    projected onto each slice.
    """
    model = _reached(arrays)
    if unknown := [name for name in names if name not in model.data_vars or name == "surface"]:
        choices = ", ".join(str(name) for name in model if name != "surface")
        raise InputError(f"there is no map {unknown[0]!r}; choose from {choices}")
    rows = panel_rows(model)
    panels, (size, places) = [panel for row in rows for panel in row], arrange(rows, len(names))
    figure = Figure(size)
    for name, (*boxes, bar) in zip(names, places, strict=True):
        norm, meaning, unit = (
            _norm(model, name),
            model[name].attrs["long_name"],
            model[name].attrs["units"],
        )
        for panel, box in zip(panels, boxes, strict=True):
            axes = figure.add_axes(box)
            colours = _draw_section(axes, panel.section, name, norm)
            lines = [path[:, panel.columns] for path in paths]
            axes.add_collection(
                LineCollection(lines, colors="w", linewidths=0.35, alpha=0.6), autolim=False
            )
            mark_sensors(axes, *(points[:, panel.columns] for points in sensors))
            whole = f"{len(paths)} rays over the {meaning}" if paths else meaning.capitalize()
            axes.set_title(panel.title or whole, fontsize=10, y=1.01)
        _colour_bar(
            figure.add_axes(bar),
            colours,
            _label(model[name]) if panels[0].title else unit * (unit != "1"),
        )
    return figure


def draw_log(elevation: np.ndarray, velocity: np.ndarray, deviation: np.ndarray) -> Figure:
    """Velocity down a hole, within two standard deviations."""
    figure = Figure((5.0, 6.0))
    set_margins(figure)
    axes = figure.subplots()
    axes.fill_betweenx(
        elevation, velocity - 2 * deviation, velocity + 2 * deviation, alpha=0.25, lw=0
    )
    axes.plot(velocity, elevation)
    axes.set(xlabel="velocity (m/s)", ylabel="elevation (m)")
    axes.grid(alpha=0.3)
    return figure
