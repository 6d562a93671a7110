"""A small drawing of a survey's layout, as it was understood."""

from typing import Any

import numpy as np

from torchtomo.drawing.figure import spaced_figure
from torchtomo.drawing.hints import Axes, DataArray, Figure
from torchtomo.drawing.overlays import mark_sensors
from torchtomo.drawing.scene import axis_label, axis_names

GROUND_COLOUR = "#e9dfcc"
# The view is at true scale, and no narrower or lower than these shares of the survey's size.
LEAST_WIDTH_AND_HEIGHT = (1.0, 0.15)
MARGIN = 1.16


def _draw_view(axes: Axes, sensors: list[np.ndarray], links: np.ndarray) -> None:
    """The sensors, and the straight `links` between some of them."""
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(links), colors="0.55", linewidths=0.3))
    mark_sensors(axes, *sensors)
    points = np.concatenate(sensors)
    middle = (points.min(0) + points.max(0)) / 2
    lengths = np.ptp(points, axis=0)
    reach = MARGIN / 2 * np.maximum(lengths, np.multiply(LEAST_WIDTH_AND_HEIGHT, lengths.max()))
    across, up = np.stack([middle - reach, middle + reach], -1)
    axes.set(xlim=across, ylim=up, aspect="equal", facecolor=GROUND_COLOUR)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params("x", nbins=4)


def _draw_ground(axes: Axes, surface: DataArray) -> None:
    """Its skyline, level beyond the model to the edges of the view."""
    skyline = surface.max("y") if "y" in surface.dims else surface
    left, right = axes.get_xlim()
    x = np.concatenate([[left], skyline["x"], [right]])
    z = np.pad(skyline.values, 1, "edge")
    axes.fill_between(x, z, max(axes.get_ylim()[1], z.max()), color="white", lw=0)
    axes.plot(x, z, color="0.2", lw=1, label="ground", zorder=1)


def draw_layout(arrays: dict[str, Any], sensors: list[np.ndarray], links: np.ndarray) -> Figure:
    """`arrays` is the model. `sensors` and `links` : (pairs, 2, ndim) are in its coordinates."""
    import xarray

    model = xarray.Dataset.from_dict(arrays)
    names = axis_names(model)
    views = [[0, 1]] if len(names) == 2 else [[0, 1], [0, 2]]
    figure = spaced_figure(3, 8, columns=len(views))
    for axes, view in zip(figure.subplots(1, len(views), squeeze=False).flat, views, strict=True):
        across, up = (names[column] for column in view)
        _draw_view(axes, [end[:, view] for end in sensors], links[..., view])
        axes.set(xlabel=axis_label(model[across]), ylabel=axis_label(model[up]))
        if "surface" in model and up == "z":
            _draw_ground(axes, model["surface"])
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure
