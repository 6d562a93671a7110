"""A gather with its candidates, inliers and fitted curves."""

from collections.abc import Sequence

import numpy as np

from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.gathers import draw_wiggles
from torchtomo.drawing.hints import Figure
from torchtomo.drawing.units import time_unit

# Red and blue first, and nothing close to the candidates' gold.
EVENT_COLOURS = ("C3", "C0", "C2", "C4", "C9", "C6")


def draw_moveout(
    traces: np.ndarray,
    clock: np.ndarray,
    candidates: np.ndarray,
    events: Sequence[tuple[np.ndarray, np.ndarray]],
    title: str,
    order_label: str,
) -> Figure:
    """Every array has a row for each trace. An event is its fitted and its measured times, s."""
    figure = new_figure(7, constrained=True)
    axes = figure.subplots()
    factor, unit = time_unit(np.ptp(clock))
    draw_wiggles(axes, traces, factor * clock)
    place = np.arange(len(traces))
    each_place = place.repeat(candidates.shape[1])
    axes.plot(
        each_place, factor * candidates.ravel(), ".", color="goldenrod", ms=3, label="candidates"
    )
    for number, (fitted, measured) in enumerate(events):
        colour = EVENT_COLOURS[number % len(EVENT_COLOURS)]
        label = f"event {number}: {np.isfinite(measured).sum()} inliers"
        axes.plot(place, factor * fitted, color=colour, lw=1.2, label=label)
        axes.plot(place, factor * measured, "o", mfc="none", color=colour, ms=5)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set(xlabel=order_label, ylabel=f"time ({unit})")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
