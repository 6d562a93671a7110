"""The figures of a tomogram's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchtomo.core.gather import Gather
from torchtomo.core.picks import Picks
from torchtomo.core.survey import distinct, nearest
from torchtomo.drawing.gathers import draw_wiggles
from torchtomo.drawing.maps import WIDTH, draw_maps, set_margins
from torchtomo.drawing.units import time_unit
from torchtomo.tomogram import Tomogram
from torchtomo.traveltime.operator import ray_paths

MOST_RAYS, MOST_SHOTS = 500, 12


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that pyplot does not know, so it needs no screen and is freed with its last reference."""
    return Figure((width, height), layout="constrained")


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _used(tomogram: Tomogram) -> Picks:
    return tomogram.picks[tomogram.picks.numbers("used") > 0]


def maps(tomogram: Tomogram, names: Sequence[str]) -> Figure:
    return draw_maps(Figure(), tomogram.to_xarray(), names, *tomogram.sensors())


def rays(tomogram: Tomogram) -> Figure:
    figure, survey = maps(tomogram, ["velocity"]), _used(tomogram).survey
    # A step that is prime to most channel counts shows every part of the spread.
    chosen = (torch.arange(min(len(survey), MOST_RAYS), device=survey.offset.device) * 7919) % len(survey)
    survey, _ = tomogram.corrections.applied(survey[chosen], 0.0)
    paths = [array(path) for path in ray_paths(tomogram.slowness, tomogram.grid, survey, rays=tomogram.rays)]
    for axes, shown in zip(
        figure.axes, [[0, 1]] if tomogram.grid.ndim == 2 else [[0, 1], [0, 2], [1, 2]], strict=False
    ):
        lines = LineCollection([path[:, shown] for path in paths], colors="w", linewidths=0.35, alpha=0.6)
        axes.add_collection(lines, autolim=False)
    figure.axes[0].set_title(figure.axes[0].get_title().replace("Velocity", f"{len(paths)} of the rays"), fontsize=10)
    return figure


def traveltime_curves(tomogram: Tomogram) -> Figure:
    picks, figure = _used(tomogram), Figure((WIDTH, 4.2))
    set_margins(figure)
    factor, unit = time_unit(float(picks.time.max()))
    receivers = array(tomogram.grid.coordinates(picks.survey.receivers))
    in_hole = np.ptp(receivers[:, -1]) > np.ptp(receivers[:, 0])
    place, label = (receivers[:, -1], "receiver elevation (m)") if in_hole else (receivers[:, 0], "receiver x (m)")
    if tomogram.grid.ndim == 3:
        place, label = array(picks.survey.offset), "distance from the source (m)"
    source = array(distinct(picks.survey.sources)[1])
    observed, predicted = factor * array(picks.time), factor * array(picks.numbers("predicted_s"))
    outlier, axes = array(picks.numbers("outlier") > 0), figure.subplots()
    shots = np.unique(np.linspace(0, source.max(), MOST_SHOTS).round())
    for number, shot in enumerate(shots):
        rows = np.flatnonzero(source == shot)
        rows, colour = rows[np.argsort(place[rows])], f"C{number % 10}"
        axes.plot(place[rows], observed[rows], ".", ms=4, color=colour, label="observed" * (number == 0))
        style = "-" if tomogram.grid.ndim == 2 else "_"
        axes.plot(place[rows], predicted[rows], style, lw=0.8, color=colour, label="predicted" * (number == 0))
    flagged = outlier & np.isin(source, shots)
    axes.plot(place[flagged], observed[flagged], "kx", ms=5, label="outlier")
    axes.set(xlabel=label, ylabel=f"time ({unit})", title=f"{len(shots)} of {source.max() + 1} shots")
    axes.ticklabel_format(useOffset=False)
    figure.legend(loc="upper right", ncols=3, frameon=False)
    return figure


def residuals(tomogram: Tomogram) -> Figure:
    picks, figure = _used(tomogram), Figure((WIDTH, 7))
    set_margins(figure, 2, 3, top=0.15)
    factor, unit = time_unit(float(picks.time.max()))
    residual, label = factor * array(picks.numbers("residual_s")), f"residual ({unit})"
    limit = max(float(np.quantile(np.abs(residual), 0.98)), 1e-9)
    axes = figure.subplot_mosaic("mmm;dhi", height_ratios=(1.5, 1))
    source, receiver = (array(distinct(points)[1]) for points in (picks.survey.sources, picks.survey.receivers))
    # Thousands of positions share the pixels of a smaller matrix.
    row, column = (index // (index.max() // 600 + 1) for index in (source, receiver))
    matrix = np.full((row.max() + 1, column.max() + 1), np.nan)
    matrix[row, column] = residual
    extent = (-0.5, receiver.max() + 0.5, -0.5, source.max() + 0.5)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "interpolation": "nearest"}
    image = axes["m"].imshow(matrix, origin="lower", aspect="auto", extent=extent, **style)
    axes["m"].set(xlabel="receiver, in order of x, y, z", ylabel="source, in order of x, y, z", facecolor="0.8")
    axes["m"].locator_params(integer=True)
    figure.colorbar(image, ax=axes["m"], fraction=0.11, pad=0.02, label=label, extend="both")
    axes["d"].plot(array(picks.survey.offset), residual.clip(-3 * limit, 3 * limit), ".", ms=2)
    axes["d"].axhline(0, color="k", lw=0.6)
    axes["d"].set(xlabel="distance from the source (m)", ylabel=label)
    axes["h"].hist(residual.clip(-2 * limit, 2 * limit), 41)
    axes["h"].set(xlabel=label, ylabel="picks")
    axes["i"].plot(factor * np.array(tomogram.summary["fit"]["rms_history_s"]), ".-")
    axes["i"].set(xlabel="step", ylabel=f"rms residual ({unit})", ylim=(0, None))
    axes["i"].locator_params("x", integer=True)
    return figure


def sample_gathers(tomogram: Tomogram, gathers: Sequence[Gather]) -> Figure:
    """Three gathers from across the survey, around their first breaks."""
    chosen = sorted({len(gathers) // 6, len(gathers) // 2, 5 * len(gathers) // 6})
    figure, picks = Figure((WIDTH, 3.6 * len(chosen))), tomogram.picks
    set_margins(figure, len(chosen), top=0.6)
    factor, unit = time_unit(float(picks.time[picks.usable].max()))
    period = float(picks.numbers("period_s")[0]) if "period_s" in picks.columns else float(picks.time.nanmedian()) / 4
    for axes, index in zip(figure.subplots(len(chosen), squeeze=False).flat, chosen, strict=True):
        gather = gathers[index]
        own = picks[rows_of(gather, picks)]
        time, predicted, usable = array(own.time), array(own.numbers("predicted_s")), array(own.usable)
        clock = array(gather.starts)[:, None] + gather.interval * np.arange(gather.traces.shape[1])
        first, last = np.nanmin([*predicted, *time[usable]]), np.nanmax([*predicted, *time[usable]])
        shown = (clock[0] > first - 1.5 * period) & (clock[0] < last + 2.5 * period)
        shown = shown if shown.sum() > 2 else np.ones_like(shown)
        until = factor * (np.where(usable, time, predicted) + 0.8 * period)
        draw_wiggles(axes, array(gather.traces)[:, shown], factor * clock[:, shown], scale_until=until)
        trace, error = np.arange(len(gather)), 0 * time if own.error is None else array(own.error)
        axes.plot(trace, factor * predicted, color="C0", lw=0.9, label="predicted")
        bars = (trace[usable], factor * time[usable], factor * error[usable])
        axes.errorbar(*bars, fmt="_", color="crimson", ms=7, elinewidth=1.2, label="pick and its error")
        axes.plot(
            trace[~usable],
            factor * np.where(np.isnan(time), predicted, time)[~usable],
            "x",
            color="darkorange",
            label="rejected",
        )
        x, _, z = own.survey.sources[0].tolist()
        name = f"{gather.origin[0][0]}: " if gather.origin else ""
        axes.set_title(f"{name}source at x = {x:.8g} m, z = {z:.6g} m", fontsize=10, parse_math=False)
        axes.set_ylabel(f"time ({unit})")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False)
    return figure


def rows_of(gather: Gather, picks: Picks) -> Tensor:
    """The row of each of the gather's traces, found by its position and its index in its file."""
    assert gather.survey is not None
    index = gather.starts.new_tensor([trace for _, trace in gather.origin] if gather.origin else range(len(gather)))
    ours = torch.cat([gather.survey.sources, gather.survey.receivers, index[:, None]], -1).to(picks.time.device)
    theirs = torch.cat([picks.survey.sources, picks.survey.receivers, picks.numbers("trace")[:, None].double()], -1)
    if gather.origin:
        files = {file for file, _ in gather.origin}
        theirs[:, -1] += theirs.new_tensor([0.5 * (file not in files) for file in picks.columns["file"]])
    return nearest(ours, theirs)[1]
