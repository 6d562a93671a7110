"""The result folder of an image, with slices through its volume."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchtomo.core.gather import Gather
from torchtomo.drawing.figure import new_figure
from torchtomo.imaging.image import Image
from torchtomo.io.folder import result_folder
from torchtomo.io.results import stored_summary, write_model
from torchtomo.io.volume import write_volume
from torchtomo.paths import PathLike
from torchtomo.report.figures import array
from torchtomo.report.page import Section
from torchtomo.report.result import write_report


def plot_volume(image: Image, figure: Figure | None = None) -> Figure:
    """Probability against velocity and elevation, down three columns across the rays."""
    figure, volume, tomogram = figure or new_figure(5.5), image.volume, image.tomogram
    grid, z = tomogram.grid, array(tomogram.grid.axes()[0])
    coverage = array(tomogram.coverage).reshape(len(z), -1)
    total, places = coverage.sum(0).cumsum(), array(grid.map_points())
    speeds = array(1 / (volume.background.flatten()[None] * (1 + volume.change[:, None]))).reshape(-1, *coverage.shape)
    density, chosen = array(volume.density).reshape(speeds.shape), array(tomogram.velocity).reshape(coverage.shape)
    axis = np.linspace(0.88 * np.nanmin(chosen[coverage > 0]), 1.12 * np.nanmax(chosen[coverage > 0]), 200)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, share in zip(panels, (0.2, 0.5, 0.8), strict=True):
        column = int(np.searchsorted(total, share * total[-1]))
        rows = np.array(
            [np.interp(axis, speeds[::-1, k, column], density[::-1, k, column], 0, 0) for k in range(len(z))]
        )
        rows = np.where(coverage[:, column, None] > 0, rows / rows.max(-1, keepdims=True).clip(1e-12), np.nan)
        mesh = axes.pcolormesh(axis, z, rows, cmap="Blues", vmin=0, vmax=1)
        axes.plot(chosen[:, column], z, color="crimson", lw=1)
        where = f"x = {places[column, 0]:.8g} m" + f", y = {places[column, 1]:.8g} m" * (grid.ndim == 3)
        axes.set(xlabel="velocity (m/s)", title=where)
    panels[0].set_ylabel("elevation (m)")
    figure.colorbar(mesh, ax=panels, label="probability over its greatest at that depth")
    return figure


def write_image(
    image: Image,
    folder: PathLike,
    *,
    volume: bool = False,
    gathers: Sequence[Gather] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """The same folder as `write_result`; with `volume`, volume.nc as well."""
    text = (
        "The back-projected probabilities, with the tomogram in red. Where they are broad or split, the rays disagree."
    )
    with result_folder(folder, stored_summary(image.tomogram, gathers), inputs) as scratch:
        write_model(image.tomogram, scratch)
        if volume:
            write_volume(image, scratch)
        slices = Section("volume", "Slices through the volume", text, plot_volume(image))
        write_report(image.tomogram, scratch, Path(folder).resolve().name, gathers, [slices])
