"""A small drawing of a survey's layout, as it was understood."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchtomo.drawing.figure import set_margins
from torchtomo.drawing.maps import mark_sensors

GROUND_COLOUR = "#e9dfcc"
# The view is at true scale, and no narrower or lower than these shares of the survey's size.
LEAST_WIDTH_AND_HEIGHT = (1.0, 0.15)
MARGIN = 1.16


def _view(
    axes: Axes, sensors: list[np.ndarray], links: np.ndarray, columns: list[int], labels: list[str]
) -> None:
    """The sensors and the straight `links` between some of them, along two of their coordinates."""
    axes.add_collection(LineCollection(list(links[..., columns]), colors="0.55", linewidths=0.3))
    mark_sensors(axes, *(end[:, columns] for end in sensors))
    points = np.concatenate(sensors)[:, columns]
    middle = (points.min(0) + points.max(0)) / 2
    lengths = np.ptp(points, axis=0)
    reach = MARGIN / 2 * np.maximum(lengths, np.multiply(LEAST_WIDTH_AND_HEIGHT, lengths.max()))
    limits = np.stack([middle - reach, middle + reach], -1)
    axes.set(
        xlim=limits[0],
        ylim=limits[1],
        xlabel=labels[columns[0]],
        ylabel=labels[columns[1]],
        aspect="equal",
    )
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params("x", nbins=4)


def draw_layout(arrays: dict[str, Any], sensors: list[np.ndarray], links: np.ndarray) -> Figure:
    """`arrays` is the model. The sources and receivers, and `links` : (pairs, 2, ndim), are in its coordinates."""
    model = xarray.Dataset.from_dict(arrays)
    names = [str(name) for name in reversed(model["velocity"].dims)]
    labels = [f"{model[name].attrs['long_name']} (m)" for name in names]
    views = [[0, 1]] if len(names) == 2 else [[0, 1], [0, 2]]
    figure = Figure((8.0, 3.0))
    set_margins(figure, 1, len(views))
    for axes, columns in zip(
        figure.subplots(1, len(views), squeeze=False).flat, views, strict=True
    ):
        _view(axes, sensors, links, columns, labels)
        axes.set_facecolor(GROUND_COLOUR)
        if "surface" in model and names[columns[1]] == "z":
            surface = model["surface"].max("y") if "y" in names else model["surface"]
            # Level beyond the model, to the edges of the view.
            x = np.r_[axes.get_xlim()[0], surface["x"], axes.get_xlim()[1]]
            z = np.pad(surface.values, 1, "edge")
            axes.fill_between(x, z, max(axes.get_ylim()[1], z.max()), color="white", lw=0)
            axes.plot(x, z, color="0.2", lw=1, label="ground", zorder=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure
