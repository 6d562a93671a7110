"""A result for other programs: VTK for ParaView, XYZ text for Surfer, and .sgt for pyGIMLi."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.picks import write_sgt_picks
from torchtomo.paths import PathLike, staged_file
from torchtomo.tomogram import Tomogram
from torchtomo.tomogram.arrays import as_arrays


def _maps(tomogram: Tomogram) -> dict[str, np.ndarray]:
    return {
        name: v["data"].ravel()
        for name, v in as_arrays(tomogram)["data_vars"].items()
        if name != "surface"
    }


def _write_vtk(tomogram: Tomogram, path: Path) -> None:
    """A legacy structured grid in map coordinates, so that crossing lines meet. Binary, as text has no NaN."""
    grid = tomogram.grid
    dimensions = " ".join(map(str, [*reversed(grid.shape), 1][:3]))
    with path.open("wb") as file:
        file.write(
            b"# vtk DataFile Version 3.0\ntorchtomo, in metres and seconds\nBINARY\nDATASET STRUCTURED_GRID\n"
        )
        file.write(f"DIMENSIONS {dimensions}\nPOINTS {grid.size} double\n".encode())
        file.write(
            grid.map_points().numpy().astype(">f8").tobytes()
            + f"\nPOINT_DATA {grid.size}\n".encode()
        )
        maps = _maps(tomogram)
        file.write(
            b"SCALARS velocity float 1\nLOOKUP_TABLE default\n"
            + maps.pop("velocity").astype(">f4").tobytes()
        )
        file.write(f"\nFIELD maps {len(maps)}\n".encode())
        for name, values in maps.items():
            file.write(
                f"{name} 1 {grid.size} float\n".encode() + values.astype(">f4").tobytes() + b"\n"
            )


def _write_xyz(tomogram: Tomogram, path: Path) -> None:
    """A row for each node below the ground. Surfer's NoData value stands for NaN."""
    grid, maps = tomogram.grid, _maps(tomogram)
    columns = {
        name: axis.numpy().ravel()
        for name, axis in reversed(list(zip(grid.names, grid.nodes(), strict=True)))
    }
    rows = np.column_stack([*columns.values(), *maps.values()])[np.isfinite(maps["velocity"])]
    formats = ["%.12g"] * len(columns) + ["%.7g"] * len(maps)
    np.savetxt(
        path,
        np.nan_to_num(rows, nan=1.70141e38),
        formats,
        header=" ".join([*columns, *maps]),
        comments="",
    )


def export(tomogram: Tomogram, path: PathLike) -> None:
    """Write the maps as .vtk or .xyz, or the usable picks as .sgt, by the ending of `path`."""
    suffix = Path(path).suffix.lower()
    if suffix == ".sgt":
        write_sgt_picks(tomogram.picks, path, tomogram.grid)
    elif suffix in (".vtk", ".xyz"):
        with staged_file(path) as scratch:
            (_write_vtk if suffix == ".vtk" else _write_xyz)(tomogram, scratch)
    else:
        raise InputError(f"{path}: the ending chooses the format; give .vtk, .xyz or .sgt")
