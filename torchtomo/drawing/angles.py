"""Velocity against the angle of the rays."""

from typing import NamedTuple

import numpy as np

from torchtomo.drawing.figure import spaced_figure
from torchtomo.drawing.hints import Axes, Figure

# Groups of equal size, so that every median is as well known as the next.
GROUPS = 15
# The axes hold all but this share of the points at each end, with this share of their span spare.
WILD_SHARE, ROOM = 0.005, 0.15
ANGLE = "ray angle (°)"


class AngledPairs(NamedTuple):
    """The picks that a model was fitted to. The times are in seconds, and hold no delays."""

    angle: np.ndarray  # of the straight line, degrees
    offset: np.ndarray
    time: np.ndarray
    isotropic: np.ndarray  # the time through the mean velocity alone
    predicted: np.ndarray


def scatter_with_medians(
    axes: Axes, x: np.ndarray, values: np.ndarray, title: str, label: str, xlabel: str = ANGLE
) -> None:
    """The points, and a line through the medians of groups of them."""
    groups = np.array_split(x.argsort(), min(GROUPS, len(x)))
    axes.plot(x, values, ".", ms=2, alpha=0.5)
    medians = [[np.median(each[group]) for group in groups] for each in (x, values)]
    axes.plot(*medians, "k", lw=1.2)
    low, high = np.quantile(values, [WILD_SHARE, 1 - WILD_SHARE])
    room = ROOM * (high - low) or 1.0
    axes.set(xlabel=xlabel, ylabel=label, ylim=(low - room, high + room))
    axes.set_title(title, fontsize=10)


def draw_angles(pairs: AngledPairs) -> Figure:
    """As picked, against the model without its anisotropy, and against the whole model."""
    figure = spaced_figure(3.8, columns=3)
    picked, before, after = figure.subplots(1, 3)
    scatter_with_medians(
        picked, pairs.angle, pairs.offset / pairs.time, "As picked", "apparent velocity (m/s)"
    )
    label = "faster than the model (%)"
    excess = 100 * (pairs.isotropic / pairs.time - 1)
    scatter_with_medians(before, pairs.angle, excess, "Before the anisotropy", label)
    scatter_with_medians(
        after, pairs.angle, 100 * (pairs.predicted / pairs.time - 1), "After it", label
    )
    low, high = zip(before.get_ylim(), after.get_ylim(), strict=True)
    for axes in (before, after):
        axes.set_ylim(min(low), max(high))
        axes.axhline(0, color="0.5", lw=0.6)
    return figure
