"""What is drawn over a map: contours, interfaces, logs, the fast direction and the sensors."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtomo.drawing import CONSTRAINED, FADE
from torchtomo.drawing.scene import Interface
from torchtomo.drawing.units import show_number

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

LABEL_SIZE = 7.5  # points
# So many ticks along a map's longer side show the fast direction. At the top of the ratio's scale
# they fill this share of the gap between them.
DIRECTION_TICKS, LONGEST_TICK = 18, 0.9
# The white edges of more markers than this would merge into a band.
MOST_EDGED_MARKERS = 200
# Markers shrink once they would hide more of a map than this, in square points.
MOST_INK = 4000
# A log is a strip of colour so many points wide, in a black frame.
LOG_WIDTH, LOG_FRAME = 7, 1.6
# A layer's velocity is written in it if it is at least so many labels high.
LEAST_ROOM = 1.3
POINTS_PER_INCH = 72


def draw_contours(
    axes: "Axes", across: np.ndarray, up: np.ndarray, values: np.ma.MaskedArray, levels: np.ndarray
) -> None:
    """Each with its value beside it."""
    if values.count() and len(levels := levels[(levels > values.min()) & (levels < values.max())]):
        lines = axes.contour(
            across, up, values, levels, colors="0.1", linewidths=0.5, linestyles="solid"
        )
        axes.clabel(lines, fmt="%g", fontsize=LABEL_SIZE, inline_spacing=2)


def draw_interface(axes: "Axes", interface: Interface) -> None:
    """Within two standard deviations, and dotted where no ray reaches it."""
    x, z, std, sampled = interface
    axes.fill_between(x, z - 2 * std, z + 2 * std, color="w", alpha=0.45, lw=0)
    axes.plot(x, z, color="k", lw=0.9, ls=":")
    axes.plot(x, np.where(sampled, z, np.nan), color="k", lw=1.4)


def label_layers(
    axes: "Axes", maps: "xarray.Dataset", tops: Sequence[np.ndarray], velocities: Sequence[float]
) -> None:
    """Write each layer's velocity where the data constrain the thickest part of it."""
    x = maps["x"].values
    z = maps["z"].values[:, None]
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    # A label must not run over the frame.
    is_central = np.abs(x - (left + right) / 2) < (right - left) / 3
    is_shown = (maps["constraint"].values >= CONSTRAINED) & is_central & (z > bottom) & (z < top)
    points_high = axes.bbox.height / axes.figure.dpi * POINTS_PER_INCH
    least_rows = LEAST_ROOM * LABEL_SIZE / points_high * (top - bottom) / float(z[1, 0] - z[0, 0])
    unit = maps["velocity"].attrs["units"]
    uppers = [maps["surface"].values, *tops]
    for velocity, upper, lower in zip(velocities, uppers, [*tops, -np.inf], strict=True):
        inside = is_shown & (z < upper) & (z > lower)
        column = inside.sum(0).argmax()
        rows = np.flatnonzero(inside[:, column])
        if len(rows) >= max(least_rows, 1):
            text = f"{show_number(velocity)} {unit}"
            axes.text(
                x[column], z[rows].mean(), text, ha="center", va="center", size=LABEL_SIZE + 1
            )


def draw_logs(
    axes: "Axes", points: np.ndarray, velocity: np.ndarray, colours: "ScalarMappable"
) -> None:
    """On the map's own colour scale, so that a log which agrees with the model blends into it."""
    square: dict[str, Any] = {"marker": "s", "linewidths": 0, "zorder": 3}
    across, up = points.T
    axes.scatter(across, up, (LOG_WIDTH + LOG_FRAME) ** 2, "k", **square)
    axes.scatter(across, up, LOG_WIDTH**2, colours.to_rgba(velocity), **square)


def draw_fast_direction(axes: "Axes", maps: "xarray.Dataset", top_ratio: float) -> None:
    """Ticks that grow with the ratio, where the data constrain it."""
    from matplotlib.collections import LineCollection

    up, across = (maps[str(dim)] for dim in maps["fast_dip"].dims)
    gap = max(np.ptp(up.values), np.ptp(across.values)) / DIRECTION_TICKS
    lines = {
        each.name: np.arange(each.values[0] + gap / 2, each.values[-1], gap)
        for each in (up, across)
    }
    ticks = maps.sel(lines, method="nearest")
    centres = np.stack(np.meshgrid(ticks[across.name], ticks[up.name]), -1)
    length = LONGEST_TICK * gap * (ticks["velocity_ratio"].values - 1) / (top_ratio - 1)
    dip = np.radians(ticks["fast_dip"].values)
    half = length[..., None] * np.stack([np.cos(dip), np.sin(dip)], -1) / 2
    shown = np.stack([centres - half, centres + half], -2)[ticks["constraint"].values > FADE[0]]
    axes.add_collection(LineCollection(list(shown), colors="k", linewidths=1), autolim=False)


def mark_sensors(axes: "Axes", sources: np.ndarray, receivers: np.ndarray) -> None:
    """Stars for the sources and triangles for the receivers, each (n, 2)."""
    kinds = ((receivers, "v", 3.0, "k", "receivers"), (sources, "*", 7.0, "crimson", "sources"))
    for points, marker, size, colour, label in kinds:
        # A volume's sensors are projected, so many share a place.
        points = np.unique(points, axis=0)
        size = min(size, math.sqrt(MOST_INK / max(len(points), 1)))
        edge = 0.3 if len(points) < MOST_EDGED_MARKERS else 0
        look: dict[str, Any] = {"ms": size, "color": colour, "mec": "w", "mew": edge}
        axes.plot(*points.T, marker, label=label, clip_on=False, zorder=4, **look)
