"""The log of holes that were shot level by level, as a pile tester reads it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtomo.drawing.figure import WIDTH, new_figure
from torchtomo.drawing.hints import Axes, Figure

# Testers mark a velocity that is this far below that of sound material.
MARKS = {0.1: "goldenrod", 0.2: "crimson"}
MOST_COLUMNS = 3


class LevelLog(NamedTuple):
    """Of one pair of holes. Each array is (levels,), from the bottom up."""

    title: str
    z: np.ndarray
    velocity: np.ndarray  # distance over time, and NaN where no arrival was picked
    strength: np.ndarray  # the signal-to-noise ratio, or NaN


def _draw_strength(axes: Axes, log: LevelLog) -> None:
    decibels = 20 * np.log10(log.strength / np.nanmedian(log.strength))
    axes.plot(decibels, log.z, color="0.35", lw=0.9)
    axes.set_xlabel("signal (dB)")
    axes.tick_params(labelleft=False)
    axes.grid(alpha=0.3)


def _draw_velocity(axes: Axes, log: LevelLog) -> None:
    sound = np.nanmedian(log.velocity)
    axes.plot(log.velocity, log.z, "C0.-", lw=0.9, ms=3)
    for share, colour in MARKS.items():
        axes.axvline((1 - share) * sound, color=colour, ls="--", lw=1, label=f"{share:.0%} below")
    if len(lost := log.z[np.isnan(log.velocity)]):
        at_the_edge = axes.get_yaxis_transform()
        axes.plot(0 * lost, lost, "kx", transform=at_the_edge, clip_on=False, label="no arrival")
    axes.set_title(log.title, fontsize=9, parse_math=False)
    axes.set_xlabel("velocity (m/s)")
    axes.locator_params("x", nbins=4)
    axes.grid(alpha=0.3)


def draw_levels(logs: Sequence[LevelLog]) -> Figure:
    """Each pair's velocity against elevation, beside its signal's strength where that is known."""
    has_strength = any(np.isfinite(log.strength).any() for log in logs)
    columns = min(len(logs), MOST_COLUMNS)
    rows = -(-len(logs) // columns)
    figure = new_figure(4.5 * rows, WIDTH * (columns + 1) / (MOST_COLUMNS + 1), constrained=True)
    widths = [2, 1][: 1 + has_strength]
    every = figure.subplots(
        rows, columns * len(widths), sharey=True, squeeze=False, width_ratios=widths * columns
    )
    panels = every.reshape(-1, len(widths))
    for log, (velocity, *strength) in zip(logs, panels, strict=False):
        _draw_velocity(velocity, log)
        for axes in strength if np.isfinite(log.strength).any() else ():
            _draw_strength(axes, log)
    for axes in panels[len(logs) :].flat:
        axes.set_visible(False)
    for axes in every[:, 0]:
        axes.set_ylabel("elevation (m)")
    figure.legend(*every[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
