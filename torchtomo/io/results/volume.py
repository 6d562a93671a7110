"""The probability volume as volume.nc, so that it can be cut again."""

from pathlib import Path

import torch

from torchtomo.errors import InputError
from torchtomo.imaging.image import Image
from torchtomo.imaging.volume import Volume
from torchtomo.io.results.netcdf import read_netcdf, write_netcdf
from torchtomo.io.results.tomogram import DAMAGE, read_result
from torchtomo.paths import PathLike
from torchtomo.tomogram.arrays import coordinates, variable


def write_volume(image: Image, folder: Path) -> None:
    """volume.nc."""
    volume = image.volume
    grid = image.tomogram.grid
    change = variable(("change",), volume.change, "1", "slowness over background, less one")
    variables = {
        "background": variable(grid.names, volume.background, "s/m", "background slowness"),
        "density": variable(
            ("change", *grid.names), volume.density, "1", "back-projected probability"
        ),
    }
    arrays = {"coords": coordinates(grid) | {"change": change}, "data_vars": variables}
    write_netcdf(arrays, folder / "volume.nc")


def read_image(folder: PathLike, *, device: torch.device | str = "cpu") -> Image:
    """Open a result of `image` that was saved with its volume.

    Parameters
    ----------
    folder : path
        From `write_image` with `volume=True`, or from `torchtomo image --save-volume`.
    device : torch.device or str
        Where the tensors go.

    Returns
    -------
    Image

    Examples
    --------
    >>> tt.read_image("image").cut("expected").tomogram.summary["imaging"]["surface"]
    'expected'
    """
    tomogram = read_result(folder, device=device)
    path = Path(folder) / "volume.nc"
    if "volume.nc" not in tomogram.summary["files"] or not path.is_file():
        raise InputError(f"{folder} has no volume.nc; make the image again with `volume=True`")
    try:
        variables, axes = read_netcdf(path)
        stored = (variables["background"], axes["change"], variables["density"])
        background, change, density = (
            torch.from_numpy(values).float().to(device) for values in stored
        )
        return Image(
            tomogram, Volume(background, change, density.view(len(change), *tomogram.grid.shape))
        )
    except DAMAGE:
        raise InputError(f"{path} is damaged or belongs to another result; make it again") from None
