"""A gather with its candidates, inliers and fitted curves."""

import numpy as np
from matplotlib.figure import Figure

from torchtomo.data.display import array
from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.gathers import draw_wiggles
from torchtomo.drawing.units import time_unit
from torchtomo.moveout.types import Moveout
from torchtomo.numerics.signal import smooth


def plot_moveout(found: Moveout) -> Figure:
    """Traces are in the gather's order, or by distance where a source was located."""
    gather, figure = found.gather, new_figure(7)
    factor, unit = time_unit(gather.end - float(gather.starts.min()))
    order, axes = np.arange(len(gather)), figure.subplots()
    source = next((event.source for event in found.events if event.source is not None), None)
    if source is not None and gather.survey is not None:
        order = array((gather.survey.receivers - source).norm(dim=-1).argsort())
    clock = array(gather.starts)[order, None] + gather.interval * np.arange(gather.traces.shape[1])
    # Noise above the wavelet's band would only hide the events.
    traces = smooth(gather.traces.nan_to_num(), max(0.08 * found.period / gather.interval, 0.1))
    draw_wiggles(axes, array(traces)[order], factor * clock)
    place, candidates = np.arange(len(gather)), factor * array(found.candidates)[order]
    axes.plot(
        place.repeat(candidates.shape[1]),
        candidates.ravel(),
        ".",
        color="goldenrod",
        ms=3,
        label="candidates",
    )
    for number, event in enumerate(found.events):
        colour = ("C3", "C0", "C2", "C4", "C9", "C6")[number % 6]
        label = f"event {number}: {int(event.inlier.sum())} inliers"
        axes.plot(place, factor * array(event.time)[order], color=colour, lw=1.2, label=label)
        axes.plot(place, factor * array(event.measured)[order], "o", mfc="none", color=colour, ms=5)
    title = [f"{gather.origin[0][0]}, gather {gather.record}"] if gather.origin else []
    if source is not None:
        title.append("source at {:.0f}, {:.0f}, {:.0f} m".format(*source.tolist()))
        axes.set_xlabel("trace, in order of distance from the source")
    axes.set_title(f"{'; '.join(title)}\n{found.reason}".strip(), fontsize=10, parse_math=False)
    axes.set_ylabel(f"time ({unit})")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
