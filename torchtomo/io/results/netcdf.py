"""NetCDF files, in the classic format that every xarray opens."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchtomo.output_processes import carry_out


def _write(arrays: dict[str, Any], path: Path) -> None:
    import xarray

    xarray.Dataset.from_dict(arrays).to_netcdf(path, engine="scipy")


def write_netcdf(arrays: dict[str, Any], path: Path) -> None:
    """`arrays` is a dataset in the form that `xarray.Dataset.from_dict` takes."""
    carry_out([partial(_write, arrays, path)])


def read_netcdf(path: Path) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The variables and the coordinates, in this machine's byte order."""
    import xarray

    with xarray.open_dataset(path, engine="scipy", mmap=False) as stored:
        variables, coordinates = (
            {
                str(name): values.to_numpy().astype(values.dtype.name)
                for name, values in group.items()
            }
            for group in (stored.data_vars, stored.coords)
        )
    return variables, coordinates
