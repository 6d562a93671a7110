"""A site from above: its plan, and the depth to its rock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.hints import Axes, Figure
from torchtomo.drawing.overlays import LABEL_SIZE, halo, mark_sensors

HEIGHT = 5.6  # inches
CONTOURS = 6
# Of the range's width. The scale ends here, since the corners beyond the lines would set it.
COLOURED_QUANTILE = 0.9


class Plan(NamedTuple):
    """All positions are x and y on the map, m."""

    sensors: list[np.ndarray]  # the sources, and the receivers
    lines: Sequence[np.ndarray]  # each one's two ends
    holes: dict[str, list[float]]  # by their labels
    next_hole: list[float] | None


class RockMap(NamedTuple):
    """The last three are (y, x)."""

    x: np.ndarray
    y: np.ndarray
    depth: np.ndarray
    width: np.ndarray  # of its 95 % range
    trusted: np.ndarray


def _mark(axes: Axes, plan: Plan) -> None:
    look: dict[str, Any] = {"textcoords": "offset points", "path_effects": halo(), "zorder": 6}
    for number, ends in enumerate(plan.lines, 1):
        axes.plot(*ends.T, color="k", lw=0.9)
        axes.annotate(f"line {number}", ends[0], (2, 3), size=LABEL_SIZE + 1, **look)
    for number, (label, (x, y)) in enumerate(plan.holes.items()):
        axes.plot(x, y, "o", mfc="w", mec="k", zorder=5, label=None if number else "boreholes")
        axes.annotate(label, (x, y), (5, -10), size=LABEL_SIZE + 1, parse_math=False, **look)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def draw_plan(plan: Plan) -> Figure:
    """The lines with their numbers, the sensors and the holes."""
    figure = new_figure(HEIGHT, 1.4 * HEIGHT, constrained=True)
    axes = figure.subplots()
    mark_sensors(axes, *plan.sensors)
    _mark(axes, plan)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def draw_rock_map(rock: RockMap, plan: Plan) -> Figure:
    """The depth and the width of its range. Both are pale where the data do not constrain them."""
    from matplotlib.ticker import MaxNLocator

    figure = new_figure(HEIGHT, constrained=True)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    widest = np.nanquantile(rock.width, COLOURED_QUANTILE) if np.isfinite(rock.width).any() else 1
    panels = (
        (left, rock.depth, "Depth to rock", {"cmap": "YlGnBu"}),
        (
            right,
            rock.width,
            "Width of its 95 % range",
            {"cmap": "Oranges", "vmin": 0, "vmax": widest},
        ),
    )
    for axes, values, title, colours in panels:
        mesh = axes.pcolormesh(rock.x, rock.y, values, **colours)
        figure.colorbar(mesh, label="m", location="bottom", shrink=0.7)
        veil = np.where(rock.trusted, np.nan, 0)
        axes.pcolormesh(rock.x, rock.y, veil, cmap="Greys", vmin=0, vmax=1, alpha=0.7)
        axes.set_title(title, fontsize=10)
        _mark(axes, plan)
    depth = np.ma.masked_where(~rock.trusted, rock.depth)
    if depth.count() and np.ptp(depth):
        levels = MaxNLocator(CONTOURS, steps=[1, 2, 5]).tick_values(depth.min(), depth.max())
        contours = left.contour(rock.x, rock.y, depth, levels, colors="0.2", linewidths=0.5)
        left.clabel(contours, fmt="%g", fontsize=LABEL_SIZE)
    if plan.next_hole is not None:
        right.plot(*plan.next_hole, "P", ms=10, mfc="k", mec="w", label="the best place to drill")
        figure.legend(*right.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    right.set_ylabel("")
    return figure
