"""The differences between two sets of picks."""

import numpy as np

from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.hints import Figure
from torchtomo.drawing.units import time_unit

# In tolerances. Blunders are drawn at the edge, so that they do not squeeze the rest.
REACH = 6
BINS = 61


def draw_comparison(
    offset: np.ndarray,
    difference: np.ndarray,
    is_blunder: np.ndarray,
    *,
    shift: float,
    tolerance: float,
) -> Figure:
    """Against `offset`, m, and as a histogram. Times are in seconds."""
    figure = new_figure(4.2, constrained=True)
    scatter, histogram = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    factor, unit = time_unit(REACH * tolerance)
    edges = factor * (shift + tolerance * np.linspace(-REACH, REACH, BINS))
    shown = np.clip(factor * difference, edges[0], edges[-1])
    band = (factor * (shift - tolerance), factor * (shift + tolerance))
    scatter.axhspan(*band, color="0.9", label="hits")
    scatter.axhline(factor * shift, color="0.3", lw=0.8, label="shift")
    scatter.plot(offset[~is_blunder], shown[~is_blunder], ".", ms=3, label="picks")
    scatter.plot(offset[is_blunder], shown[is_blunder], "x", ms=5, color="C3", label="blunders")
    scatter.set(xlabel="distance from the source (m)", ylabel=f"pick less reference ({unit})")
    histogram.axhspan(*band, color="0.9")
    histogram.hist(shown, edges, orientation="horizontal")
    histogram.set(xlabel="picks")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure
