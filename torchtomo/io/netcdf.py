"""NetCDF files, in the classic format that every xarray opens."""

from pathlib import Path
from typing import Any

from torchtomo.output_processes import Job, carry_out


def _write(arrays: dict[str, Any], path: Path) -> None:
    import xarray

    xarray.Dataset.from_dict(arrays).to_netcdf(path, engine="scipy")


def write_netcdf(arrays: dict[str, Any], path: Path) -> None:
    """`arrays` is a dataset in the form that `xarray.Dataset.from_dict` takes."""
    carry_out([Job(f"{__name__}:_write", arrays, path)])
