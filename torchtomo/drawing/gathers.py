"""Gathers as wiggles."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from torchtomo.drawing.figure import WIDTH, set_margins
from torchtomo.drawing.units import time_unit

MOST_POINTS = 900


def draw_wiggles(
    axes: Axes, traces: np.ndarray, time: np.ndarray, *, scale_until: np.ndarray | None = None
) -> None:
    """`traces` and `time` are (traces, samples). Each trace is scaled by its part before `scale_until`, and clipped."""
    stride = -(-traces.shape[1] // MOST_POINTS)
    traces, time = np.nan_to_num(traces[:, ::stride]), time[:, ::stride]
    early = np.ones(traces.shape, bool) if scale_until is None else ~(time > scale_until[:, None])
    early[:, 0] = True
    traces = traces - np.nanmedian(np.where(early, traces, np.nan), axis=1, keepdims=True)
    peak = np.abs(traces * early).max(1, keepdims=True)
    swing = np.clip(traces / np.where(peak > 0, peak, 1), -0.8, 0.8)
    centre = np.arange(len(traces))[:, None]
    lobes = np.stack(
        [centre + np.pad(swing.clip(0), ((0, 0), (1, 1))), np.pad(time, ((0, 0), (1, 1)), "edge")],
        -1,
    )
    axes.add_collection(PolyCollection(list(lobes), facecolors="0.72", linewidths=0))
    axes.add_collection(
        LineCollection(list(np.stack([centre + swing, time], -1)), colors="0.15", linewidths=0.4)
    )
    axes.set(xlim=(-1, len(traces)), ylim=(time.max(), time.min()), xlabel="trace in the gather")


def picked_gathers(panels: Sequence[tuple[str, Mapping[str, np.ndarray]]]) -> Figure:
    """Each panel is a title, and a gather with its picks and their predictions. Times are in seconds."""
    figure = Figure((WIDTH, 3.6 * len(panels)))
    set_margins(figure, len(panels), top=0.6)
    factor, unit = time_unit(max(gather["clock"].max() for _, gather in panels))
    for axes, (title, gather) in zip(
        figure.subplots(len(panels), squeeze=False).flat, panels, strict=True
    ):
        time, predicted, error = (factor * gather[name] for name in ("time", "predicted", "error"))
        usable, trace = gather["usable"], np.arange(len(time))
        draw_wiggles(
            axes,
            gather["traces"],
            factor * gather["clock"],
            scale_until=factor * gather["scale_until"],
        )
        rejected = np.where(usable, np.nan, np.where(np.isnan(time), predicted, time))
        if np.isfinite(predicted).any():
            axes.plot(trace, predicted, color="C0", lw=0.9, label="predicted")
        if np.isfinite(rejected).any():
            axes.plot(trace, rejected, "x", color="darkorange", label="rejected")
        if usable.any():
            bars = (trace[usable], time[usable], error[usable])
            axes.errorbar(
                *bars, fmt="_", color="crimson", ms=7, elinewidth=1.2, label="pick and its error"
            )
        axes.set_title(title, fontsize=10, parse_math=False, y=1.0)
        axes.set_ylabel(f"time ({unit})")
    marks = {
        label: mark
        for axes in figure.axes
        for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if marks:
        figure.legend(marks.values(), marks, loc="upper right", ncols=3, frameon=False)
    return figure
