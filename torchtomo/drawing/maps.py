"""Maps of a tomogram: sections in 2-D, and three slices in 3-D."""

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
from torchtomo.drawing.figure import WIDTH, set_margins
from torchtomo.errors import InputError

_COLOURS = {"velocity": "viridis", "true_velocity": "viridis", "coverage": "cividis", "quality": "cividis"}
_SIGNED = ("residual", "checkerboard", "checkerboard_recovered")
_FADED = ("velocity", "checkerboard_recovered")


def _norm(model: xarray.Dataset, name: str) -> Normalize:
    if name == "quality":
        return Normalize(0, 1)
    speeds = name in ("velocity", "true_velocity")
    values = model["velocity" if speeds else "checkerboard" if name == "checkerboard_recovered" else name]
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


def draw_section(axes: Axes, section: xarray.Dataset, name: str, norm: Normalize) -> ScalarMappable:
    """One 2-D map at true aspect."""
    up, across = (section[str(dim)] for dim in section[name].dims)
    colours = ScalarMappable(norm, _COLOURS.get(name, "RdBu_r" if name in _SIGNED else "magma"))
    values = section[name].where(section[name] > 0) if name == "coverage" else section[name]
    pixels = colours.to_rgba(np.ma.masked_invalid(values.values))
    if name in _FADED:
        colourful = np.interp(section["constraint"].fillna(0).values, FADE, (0.15, 1))[..., None]
        pixels[..., :3] = colourful * pixels[..., :3] + (1 - colourful) * 0.9
    edges = [edge for axis in (across.values, up.values) for edge in axis[[0, -1]] + np.diff(axis[:2]) * [-0.5, 0.5]]
    interpolation = "nearest" if name in ("coverage", "quality", "residual") else "bilinear"
    axes.imshow(pixels, origin="lower", extent=(edges[0], edges[1], edges[2], edges[3]), interpolation=interpolation)
    if "surface" in section and up.name == "z":
        top = edges[3] + 0.04 * (edges[3] - edges[2])
        axes.fill_between(across, section["surface"], top, color="white", lw=0)
        axes.plot(across, section["surface"], color="0.2", lw=0.8)
        axes.set(xlim=across.values[[0, -1]], ylim=(edges[2], top))
    axes.set(xlabel=_label(across), ylabel=_label(up))
    axes.ticklabel_format(useOffset=False, style="plain")
    if np.abs(across).max() >= 1e3:
        axes.locator_params("x", nbins=4)
    return colours


def mark_sensors(axes: Axes, sources: np.ndarray, receivers: np.ndarray) -> None:
    axes.plot(*receivers.T, "v", ms=3, color="k", mec="w", mew=0.3, clip_on=False, label="receivers")
    axes.plot(*sources.T, "*", ms=7, color="crimson", mec="w", mew=0.3, clip_on=False, label="sources")


def _slices(model: xarray.Dataset) -> list[tuple[xarray.Dataset, str, list[int]]]:
    """Through the middle of the ray coverage: each slice, its title, and the sensors' columns that it shows."""
    if "y" not in model.dims:
        return [(model, "", [0, 1])]
    slices = []
    for dim, columns in (("z", [0, 1]), ("y", [0, 2]), ("x", [1, 2])):
        total = model["coverage"].sum([other for other in "zyx" if other != dim]).values.cumsum()
        section = model.isel({dim: int(np.searchsorted(total, total[-1] / 2))})
        slices.append((section, f"{dim} = {float(section[dim]):.7g} m", columns))
    return slices


def layout(model: xarray.Dataset, count: int) -> tuple[int, int, tuple[float, float]]:
    """Rows, columns and the figure's size in inches, for `count` maps at true aspect."""
    aspect = float(np.ptp(model["z"].values) / np.ptp(model["x"].values))
    if "y" in model.dims:
        return (count, 3, (WIDTH, count * 4.6)) if aspect > 0.6 else (3 * count, 1, (WIDTH, count * 9.0))
    columns = min(count, 1 if aspect < 0.55 else 2 if aspect < 2.2 else 3)
    rows = -(-count // columns)
    height = min((WIDTH / columns - 1.9) * aspect, 6.0)
    width = min(WIDTH, columns * (height / aspect + 1.9))
    return rows, columns, (width, rows * (max(height, 1.0) + 0.9))


def draw_maps(arrays: dict[str, Any], names: Sequence[str], sensors: Sequence[np.ndarray]) -> Figure:
    """`arrays` is the model as a dictionary. `sensors` are the sources and the receivers, as rows of x, [y,] z."""
    model, figure, (sources, receivers) = xarray.Dataset.from_dict(arrays), Figure(), sensors
    for name in names:
        if name not in model or name == "surface":
            raise InputError(f"there is no map {name!r}; choose from {', '.join(map(str, model))}")
    # The grid is deeper than any ray went, to let them; that part says nothing.
    reached = model["z"].where((model["coverage"] > 0).any([dim for dim in model.dims if dim != "z"]))
    model = model.sel(
        z=slice(float(reached.min() - 0.2 * (reached.max() - reached.min()) - np.diff(model["z"][:2])[0]), None)
    )
    rows, columns, size = layout(model, len(names))
    figure.set_size_inches(size)
    set_margins(figure, rows, columns, right=0.95 if "y" not in model.dims else 0.1)
    cells, slices = iter(figure.subplots(rows, columns, squeeze=False).flat), _slices(model)
    for name in names:
        used = [next(cells) for _ in slices]
        for axes, (section, title, shown) in zip(used, slices, strict=True):
            colours = draw_section(axes, section, name, _norm(model, name))
            mark_sensors(axes, sources[:, shown], receivers[:, shown])
            axes.set_title(title or model[name].attrs["long_name"].capitalize(), fontsize=10, y=1.01)
        unit = model[name].attrs["units"]
        if len(used) > 1:
            bar = figure.colorbar(colours, ax=used, shrink=0.7, label=_label(model[name]))
        else:
            width = min(0.06, 0.02 * WIDTH * columns / size[0])
            bar = figure.colorbar(colours, used[0].inset_axes((1.03, 0, width, 1)), label=unit * (unit != "1"))
        if isinstance(colours.norm, LogNorm):
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            bar.ax.yaxis.set_minor_locator(NullLocator())
        else:
            bar.ax.locator_params("y", nbins=6)
    for unused in cells:
        unused.remove()
    return figure


def draw_rays(arrays: dict[str, Any], paths: Sequence[np.ndarray], sensors: Sequence[np.ndarray]) -> Figure:
    """The velocity under `paths`, each (points, ndim). In 3-D, every ray is projected onto each slice."""
    figure = draw_maps(arrays, ["velocity"], sensors)
    views = [[0, 1], [0, 2], [1, 2]] if "y" in arrays["coords"] else [[0, 1]]
    for axes, shown in zip(figure.axes, views, strict=False):
        lines = LineCollection([path[:, shown] for path in paths], colors="w", linewidths=0.35, alpha=0.6)
        axes.add_collection(lines, autolim=False)
    figure.axes[0].title.set_text(figure.axes[0].get_title().replace("Velocity", f"{len(paths)} of the rays"))
    return figure
