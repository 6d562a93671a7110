"""The result folder of an image, with slices through its volume."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from torchtomo.data.gather import Gather
from torchtomo.imaging.image import Image
from torchtomo.imaging.plot import plot_volume
from torchtomo.io.folder import result_folder
from torchtomo.io.results import stored_summary, write_model
from torchtomo.io.volume import write_volume
from torchtomo.paths import PathLike
from torchtomo.report.page import Section
from torchtomo.report.result import write_report


def write_image(
    image: Image,
    folder: PathLike,
    *,
    volume: bool = False,
    gathers: Sequence[Gather] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """The same folder as `write_result`; with `volume`, volume.nc as well."""
    text = "The back-projected probabilities, with the tomogram in red. Where they are broad or split, the rays disagree."
    with result_folder(folder, stored_summary(image.tomogram, gathers), inputs) as scratch:
        write_model(image.tomogram, scratch)
        if volume:
            write_volume(image, scratch)
        slices = Section(
            "volume", "Slices through the volume", text, plot_volume(image.volume, image.tomogram)
        )
        write_report(image.tomogram, scratch, Path(folder).resolve().name, gathers, [slices])
