"""The probability volume as volume.nc, so that it can be cut again."""

from pathlib import Path

import torch

from torchtomo.errors import InputError
from torchtomo.imaging.image import Image
from torchtomo.imaging.volume import Volume
from torchtomo.io.netcdf import write_netcdf
from torchtomo.io.results import read_result
from torchtomo.paths import PathLike
from torchtomo.tomogram.arrays import as_arrays, variable


def write_volume(image: Image, folder: Path) -> None:
    volume, dims, coords = (
        image.volume,
        image.tomogram.grid.names,
        as_arrays(image.tomogram)["coords"],
    )
    coords["change"] = variable(
        ("change",), volume.change, "1", "slowness over background, less one"
    )
    variables = {
        "background": variable(dims, volume.background, "s/m", "background slowness"),
        "density": variable(("change", *dims), volume.density, "1", "back-projected probability"),
    }
    write_netcdf({"coords": coords, "data_vars": variables}, folder / "volume.nc")


def read_image(folder: PathLike, *, device: torch.device | str = "cpu") -> Image:
    """Open a result of `image` that was saved with its volume."""
    import xarray

    tomogram, path = read_result(folder, device=device), Path(folder) / "volume.nc"
    if "volume.nc" not in tomogram.summary["files"] or not path.is_file():
        raise InputError(f"{folder} has no volume.nc; make it with `torchtomo image --save-volume`")
    try:
        with xarray.open_dataset(path, engine="scipy", mmap=False) as stored:
            parts = [
                torch.from_numpy(stored[name].values.astype("float32"))
                for name in ("background", "change", "density")
            ]
        parts[2] = parts[2].view(len(parts[1]), *tomogram.grid.shape)
    except (ValueError, KeyError, TypeError, IndexError, RuntimeError):
        raise InputError(f"{path} is damaged or belongs to another result; make it again") from None
    return Image(tomogram, Volume(*(part.to(device) for part in parts)))
