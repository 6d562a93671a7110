"""Slices through the probability volume."""

import numpy as np
from matplotlib.figure import Figure

from torchtomo.data.display import array
from torchtomo.drawing.figure import new_figure
from torchtomo.imaging.volume import Volume
from torchtomo.tomogram import Tomogram


def plot_volume(volume: Volume, tomogram: Tomogram) -> Figure:
    """Probability against velocity and elevation, down three columns across the rays."""
    figure = new_figure(5.5)
    grid, z = tomogram.grid, array(tomogram.grid.axes()[0])
    coverage = array(tomogram.coverage).reshape(len(z), -1)
    total, places = coverage.sum(0).cumsum(), array(grid.map_points())
    speeds = array(1 / (volume.background.flatten()[None] * (1 + volume.change[:, None]))).reshape(
        -1, *coverage.shape
    )
    density, chosen = (
        array(volume.density).reshape(speeds.shape),
        array(tomogram.velocity).reshape(coverage.shape),
    )
    axis = np.linspace(
        0.88 * np.nanmin(chosen[coverage > 0]), 1.12 * np.nanmax(chosen[coverage > 0]), 200
    )
    panels = figure.subplots(1, 3, sharey=True)
    for axes, share in zip(panels, (0.2, 0.5, 0.8), strict=True):
        column = int(np.searchsorted(total, share * total[-1]))
        rows = np.array(
            [
                np.interp(axis, speeds[::-1, k, column], density[::-1, k, column], 0, 0)
                for k in range(len(z))
            ]
        )
        rows = np.where(
            coverage[:, column, None] > 0, rows / rows.max(-1, keepdims=True).clip(1e-12), np.nan
        )
        mesh = axes.pcolormesh(axis, z, rows, cmap="Blues", vmin=0, vmax=1)
        axes.plot(chosen[:, column], z, color="crimson", lw=1)
        where = f"x = {places[column, 0]:.8g} m" + f", y = {places[column, 1]:.8g} m" * (
            grid.ndim == 3
        )
        axes.set(xlabel="velocity (m/s)", title=where)
    panels[0].set_ylabel("y (m)" if grid.is_map else "elevation (m)")
    figure.colorbar(mesh, ax=panels, label="probability over its greatest at that depth")
    return figure
