"""Observed against predicted times. `picks` holds arrays by name, with times in seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchtomo.drawing.figure import WIDTH, set_margins
from torchtomo.drawing.units import time_unit

MOST_SHOTS = 12


def traveltime_curves(picks: Mapping[str, np.ndarray], is_section: bool) -> Figure:
    """Against the receiver's place in a section, and against offset in a map or a volume."""
    figure, receivers, source = Figure((WIDTH, 4.2)), picks["receiver_position"], picks["source"]
    set_margins(figure)
    factor, unit = time_unit(picks["time"].max())
    in_hole, in_volume = np.ptp(receivers[:, -1]) > np.ptp(receivers[:, 0]), not is_section
    place, label = (
        (receivers[:, -1], "receiver elevation (m)")
        if in_hole
        else (receivers[:, 0], "receiver x (m)")
    )
    if in_volume:
        place, label = picks["offset"], "distance from the source (m)"
    observed, predicted, axes = (
        factor * picks["time"],
        factor * picks["predicted"],
        figure.subplots(),
    )
    every, style = np.unique(source), "_" if in_volume else "-"
    shots = np.unique(every[np.linspace(0, len(every) - 1, MOST_SHOTS).round().astype(int)])
    for number, shot in enumerate(shots):
        rows = np.flatnonzero(source == shot)
        rows, colour = rows[np.argsort(place[rows])], f"C{number % 10}"
        axes.plot(
            place[rows], observed[rows], ".", ms=4, color=colour, label="observed" * (number == 0)
        )
        axes.plot(
            place[rows],
            predicted[rows],
            style,
            lw=0.8,
            color=colour,
            label="predicted" * (number == 0),
        )
    flagged = picks["outlier"] & np.isin(source, shots)
    axes.plot(place[flagged], observed[flagged], "kx", ms=5, label="outlier")
    axes.set(xlabel=label, ylabel=f"time ({unit})")
    axes.set_title(f"{len(shots)} of {len(every)} shots", y=1.0)
    axes.ticklabel_format(useOffset=False)
    figure.legend(loc="upper right", ncols=3, frameon=False)
    return figure


def residuals(picks: Mapping[str, np.ndarray], history: Sequence[float]) -> Figure:
    """`history` is the rms residual at each step."""
    figure, source, receiver = Figure((WIDTH, 7)), picks["source"], picks["receiver"]
    set_margins(figure, 2, 3, top=0.15)
    factor, unit = time_unit(picks["time"].max())
    residual, label = factor * (picks["time"] - picks["predicted"]), f"residual ({unit})"
    limit = max(float(np.quantile(np.abs(residual), 0.98)), 1e-9)
    axes = figure.subplot_mosaic("mmm;dhi", height_ratios=(1.5, 1))
    # Thousands of positions share the pixels of a smaller matrix.
    row, column = (index // (index.max() // 600 + 1) for index in (source, receiver))
    matrix = np.full((row.max() + 1, column.max() + 1), np.nan)
    matrix[row, column] = residual
    extent = (-0.5, receiver.max() + 0.5, -0.5, source.max() + 0.5)
    style: dict[str, Any] = {
        "cmap": "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
        "interpolation": "nearest",
    }
    image = axes["m"].imshow(matrix, origin="lower", aspect="auto", extent=extent, **style)
    axes["m"].set(
        xlabel="receiver, in order of x, y, z",
        ylabel="source, in order of x, y, z",
        facecolor="0.8",
    )
    axes["m"].locator_params(integer=True)
    figure.colorbar(image, ax=axes["m"], fraction=0.11, pad=0.02, label=label, extend="both")
    axes["d"].plot(picks["offset"], residual.clip(-3 * limit, 3 * limit), ".", ms=2)
    axes["d"].axhline(0, color="k", lw=0.6)
    axes["d"].set(xlabel="distance from the source (m)", ylabel=label)
    axes["h"].stairs(*np.histogram(residual.clip(-2 * limit, 2 * limit), 41), fill=True)
    axes["h"].set(xlabel=label, ylabel="picks")
    axes["i"].plot(factor * np.array(history), ".-")
    axes["i"].set(xlabel="step", ylabel=f"rms residual ({unit})", ylim=(0, None))
    axes["i"].locator_params("x", integer=True)
    return figure
