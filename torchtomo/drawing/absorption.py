"""The measures of absorption before and after their fit, and 1/Q down a hole."""

from collections.abc import Mapping

import numpy as np

from torchtomo.drawing.angles import ANGLE, scatter_with_medians
from torchtomo.drawing.figure import spaced_figure
from torchtomo.drawing.hints import Figure

ROW_HEIGHT = 2.9  # inches


def draw_measures(
    offset: np.ndarray,
    angle: np.ndarray | None,
    measures: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> Figure:
    """Each of the `measures` has its values as they were taken and its residuals, on one scale."""
    against = {"distance (m)": offset} | ({} if angle is None else {ANGLE: angle})
    count = len(against) * len(measures)
    figure = spaced_figure(ROW_HEIGHT * count, rows=count, columns=2)
    rows = iter(figure.subplots(count, 2, squeeze=False))
    for name, (taken, residual) in measures.items():
        for xlabel, x in against.items():
            before, after = next(rows)
            scatter_with_medians(before, x, taken, "As measured", f"{name} (nepers)", xlabel)
            scatter_with_medians(after, x, residual, "Left by the fit", "", xlabel)
            half = max(np.ptp(axes.get_ylim()) for axes in (before, after)) / 2
            after.set_ylim(-half, half)
    return figure


def draw_absorption_log(z: np.ndarray, inverse_q: np.ndarray, std: np.ndarray) -> Figure:
    """With Q itself along the top."""
    figure = spaced_figure(5.5, 5.0, top=0.7)
    axes = figure.subplots()
    axes.fill_betweenx(z, (inverse_q - 2 * std).clip(0), inverse_q + 2 * std, alpha=0.25, lw=0)
    axes.plot(inverse_q, z, "C0")
    axes.set(xlabel="1/Q", ylabel="elevation (m)", xlim=(0, None))
    axes.grid(alpha=0.3)
    ticks = [tick for tick in axes.get_xticks() if 0 < tick <= axes.get_xlim()[1]]
    top = axes.secondary_xaxis("top", xlabel="Q")
    top.set_xticks(ticks, [f"{1 / tick:.3g}" for tick in ticks])
    return figure
