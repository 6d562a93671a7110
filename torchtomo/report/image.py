"""The result folder of an image, with slices through its volume."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from torchtomo.data.gather import Gather
from torchtomo.imaging.image import Image, volume_drawing
from torchtomo.io.results.folder import result_folder
from torchtomo.io.results.tomogram import stored_summary, write_model
from torchtomo.io.results.volume import write_volume
from torchtomo.paths import PathLike
from torchtomo.report.page import Section
from torchtomo.report.result import write_report

_SLICES = (
    "The back-projected probabilities, with the tomogram in red. Where they are broad or split, "
    "the rays disagree."
)


def write_image(
    image: Image,
    folder: PathLike,
    *,
    volume: bool = False,
    gathers: Sequence[Gather] | None = None,
    inputs: Iterable[PathLike] = (),
    report: bool = True,
) -> None:
    """Write the same folder as `write_result`, with slices through the volume in its report.

    Parameters
    ----------
    image : Image
        The result.
    folder, gathers, inputs, report
        As in `write_result`.
    volume : bool
        Keep volume.nc too, so that `read_image` can open it.

    Examples
    --------
    >>> tt.write_image(tt.read_image("image").cut("0.4"), "another image")
    """
    with result_folder(folder, stored_summary(image.tomogram, gathers), inputs) as scratch:
        write_model(image.tomogram, scratch)
        if volume:
            write_volume(image, scratch)
        if report:
            slices = Section("volume", "Slices through the volume", _SLICES, volume_drawing(image))
            write_report(image.tomogram, scratch, Path(folder).resolve().name, gathers, [slices])
