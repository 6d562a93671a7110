"""The probability volume as volume.nc, so that it can be cut again."""

from pathlib import Path

import torch

from torchtomo.errors import InputError
from torchtomo.imaging.image import Image
from torchtomo.imaging.volume import Volume
from torchtomo.io.results import read_result
from torchtomo.paths import PathLike


def write_volume(image: Image, folder: Path) -> None:
    import xarray

    volume, model = image.volume, image.tomogram.to_xarray()
    dims = model["velocity"].dims
    variables = {
        "background": (dims, volume.background.cpu().numpy(), {"units": "s/m"}),
        "density": (("change", *dims), volume.density.cpu().numpy(), {"units": "1"}),
    }
    change = ("change", volume.change.cpu().numpy(), {"units": "1", "long_name": "slowness over background, less one"})
    xarray.Dataset(variables, {**model.coords, "change": change}).to_netcdf(folder / "volume.nc", engine="scipy")


def read_image(folder: PathLike, *, device: torch.device | str = "cpu") -> Image:
    """Open a result of `image` that was saved with its volume."""
    import xarray

    tomogram, path = read_result(folder, device=device), Path(folder) / "volume.nc"
    if "volume.nc" not in tomogram.summary["files"] or not path.is_file():
        raise InputError(f"{folder} has no volume.nc; make it with `torchtomo image --save-volume`")
    try:
        with xarray.open_dataset(path, engine="scipy", mmap=False) as stored:
            parts = [
                torch.from_numpy(stored[name].values.astype("float32")) for name in ("background", "change", "density")
            ]
        parts[2] = parts[2].view(len(parts[1]), *tomogram.grid.shape)
    except (ValueError, KeyError, TypeError, IndexError, RuntimeError):
        raise InputError(f"{path} is damaged or belongs to another result; make it again") from None
    return Image(tomogram, Volume(*(part.to(device) for part in parts)))
