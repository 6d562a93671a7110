"""Gathers as wiggles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

MOST_POINTS = 900


def draw_wiggles(axes: Axes, traces: np.ndarray, time: np.ndarray, *, scale_until: np.ndarray | None = None) -> None:
    """`traces` and `time` are (traces, samples). Each trace is scaled by its part before `scale_until`, and clipped."""
    stride = -(-traces.shape[1] // MOST_POINTS)
    traces, time = np.nan_to_num(traces[:, ::stride]), time[:, ::stride]
    early = np.ones(traces.shape, bool) if scale_until is None else ~(time > scale_until[:, None])
    early[:, 0] = True
    traces = traces - np.nanmedian(np.where(early, traces, np.nan), axis=1, keepdims=True)
    peak = np.abs(traces * early).max(1, keepdims=True)
    swing = np.clip(traces / np.where(peak > 0, peak, 1), -0.8, 0.8)
    centre = np.arange(len(traces))[:, None]
    lobes = np.stack([centre + np.pad(swing.clip(0), ((0, 0), (1, 1))), np.pad(time, ((0, 0), (1, 1)), "edge")], -1)
    axes.add_collection(PolyCollection(list(lobes), facecolors="0.72", linewidths=0))
    axes.add_collection(LineCollection(list(np.stack([centre + swing, time], -1)), colors="0.15", linewidths=0.4))
    axes.set(xlim=(-1, len(traces)), ylim=(time.max(), time.min()), xlabel="trace in the gather")
