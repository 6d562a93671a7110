"""Slices through a probability volume."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.hints import Figure

AXIS_RANGE = (0.88, 1.12)
AXIS_POINTS = 200


class ProbabilityColumn(NamedTuple):
    """One column of nodes. Velocities are in m/s."""

    title: str
    velocities: np.ndarray  # (rows, bins), rising along each row
    density: np.ndarray  # (rows, bins)
    chosen: np.ndarray  # (rows,): the tomogram's velocity
    is_crossed: np.ndarray  # (rows,)


def draw_volume(columns: Sequence[ProbabilityColumn], rows: np.ndarray, row_label: str) -> Figure:
    """Probability against velocity, down each column. `rows` are the nodes' coordinates."""
    figure = new_figure(5.5, constrained=True)
    crossed = np.concatenate([column.chosen[column.is_crossed] for column in columns])
    low, high = np.multiply(AXIS_RANGE, (np.nanmin(crossed), np.nanmax(crossed)))
    axis = np.linspace(low, high, AXIS_POINTS)
    panels = figure.subplots(1, len(columns), sharey=True)
    for axes, column in zip(panels, columns, strict=True):
        each_row = zip(column.velocities, column.density, strict=True)
        density = np.array([np.interp(axis, knots, values, 0, 0) for knots, values in each_row])
        greatest = density.max(-1, keepdims=True)
        relative = density / np.where(greatest > 0, greatest, 1)
        relative[~column.is_crossed] = np.nan
        mesh = axes.pcolormesh(axis, rows, relative, cmap="Blues", vmin=0, vmax=1)
        axes.plot(column.chosen, rows, color="crimson", lw=1)
        axes.set(xlabel="velocity (m/s)", title=column.title)
    panels[0].set_ylabel(row_label)
    figure.colorbar(mesh, ax=panels, label="probability over its greatest at that depth")
    return figure
