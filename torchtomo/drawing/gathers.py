"""Gathers as wiggles."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchtomo.drawing.figure import spaced_figure
from torchtomo.drawing.units import time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SAMPLES = 900  # of a trace; more than that are finer than the pixels
CLIP = 0.8  # of the distance between traces
GATHER_HEIGHT = 3.6  # inches
LEGEND_HEIGHT = 0.6
# In periods: the part after its pick that scales a trace, and what is shown before and after.
SCALED_PERIODS = 0.8
PERIODS_BEFORE, PERIODS_AFTER = 1.5, 2.5


class PickedGather(NamedTuple):
    """A gather beside its picks. Times are in seconds, one for each trace, and NaN for none."""

    title: str
    traces: np.ndarray  # (traces, samples)
    clock: np.ndarray  # (traces, samples)
    time: np.ndarray
    error: np.ndarray
    predicted: np.ndarray
    usable: np.ndarray
    period: float

    @property
    def onset(self) -> np.ndarray:
        """The pick, or the prediction where there is no usable one."""
        return np.where(self.usable, self.time, self.predicted)

    def around_the_picks(self) -> "PickedGather":
        """Without the samples long before and after the first breaks."""
        marks = np.concatenate([self.onset, self.predicted])
        first = np.fmin.reduce(marks) - PERIODS_BEFORE * self.period
        last = np.fmax.reduce(marks) + PERIODS_AFTER * self.period
        kept = (self.clock[0] > first) & (self.clock[0] < last)
        if kept.sum() <= 2:
            return self
        return self._replace(traces=self.traces[:, kept], clock=self.clock[:, kept])


def draw_wiggles(
    axes: "Axes", traces: np.ndarray, time: np.ndarray, *, scale_until: np.ndarray | None = None
) -> None:
    """`traces` and `time` are (traces, samples). Each is scaled up to its `scale_until`."""
    from matplotlib.collections import LineCollection, PolyCollection

    stride = math.ceil(traces.shape[1] / MOST_SAMPLES)
    traces = np.nan_to_num(traces[:, ::stride])
    time = time[:, ::stride]
    early = np.ones(traces.shape, bool) if scale_until is None else ~(time > scale_until[:, None])
    early[:, 0] = True
    traces = traces - np.nanmedian(np.where(early, traces, np.nan), axis=1, keepdims=True)
    peak = np.abs(traces * early).max(1, keepdims=True)
    swing = np.clip(traces / np.where(peak > 0, peak, 1), -CLIP, CLIP)

    centre = np.arange(len(traces))[:, None]
    both_ends = ((0, 0), (1, 1))
    lobes = np.stack(
        [centre + np.pad(swing.clip(0), both_ends), np.pad(time, both_ends, "edge")], -1
    )
    wiggles = np.stack([centre + swing, time], -1)
    axes.add_collection(PolyCollection(list(lobes), facecolors="0.72", linewidths=0))
    axes.add_collection(LineCollection(list(wiggles), colors="0.15", linewidths=0.4))
    axes.set(xlim=(-1, len(traces)), ylim=(time.max(), time.min()), xlabel="trace in the gather")


def _draw_picks(axes: "Axes", gather: PickedGather, factor: float) -> None:
    trace = np.arange(len(gather.time))
    if np.isfinite(gather.predicted).any():
        axes.plot(trace, factor * gather.predicted, color="C0", lw=0.9, label="predicted")
    rejected = np.where(np.isnan(gather.time), gather.predicted, gather.time)
    rejected[gather.usable] = np.nan
    if np.isfinite(rejected).any():
        axes.plot(trace, factor * rejected, "x", color="darkorange", label="rejected")
    if gather.usable.any():
        axes.errorbar(
            trace[gather.usable],
            factor * gather.time[gather.usable],
            factor * gather.error[gather.usable],
            fmt="_",
            color="crimson",
            ms=7,
            elinewidth=1.2,
            label="pick and its error",
        )


def draw_picked_gathers(gathers: Sequence[PickedGather]) -> "Figure":
    """One above another."""
    figure = spaced_figure(GATHER_HEIGHT * len(gathers), rows=len(gathers), top=LEGEND_HEIGHT)
    factor, unit = time_unit(max(gather.clock.max() for gather in gathers))
    marks: dict[str, Any] = {}
    for axes, gather in zip(
        figure.subplots(len(gathers), squeeze=False).flat, gathers, strict=True
    ):
        scale_until = gather.onset + SCALED_PERIODS * gather.period
        draw_wiggles(axes, gather.traces, factor * gather.clock, scale_until=factor * scale_until)
        _draw_picks(axes, gather, factor)
        axes.set_title(gather.title, fontsize=10, parse_math=False, y=1.0)
        axes.set_ylabel(f"time ({unit})")
        handles, labels = axes.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    if marks:
        figure.legend(list(marks.values()), list(marks), loc="upper right", ncols=3, frameon=False)
    return figure
