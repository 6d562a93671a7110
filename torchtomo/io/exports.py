"""A result for other programs: VTK for ParaView, XYZ text for Surfer, and .sgt for pyGIMLi."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.picks import write_sgt_picks
from torchtomo.numerics.arrays import array
from torchtomo.paths import PathLike, staged_file
from torchtomo.tomogram.types import Tomogram

SURFER_NO_DATA = 1.70141e38


def _maps(tomogram: Tomogram) -> dict[str, np.ndarray]:
    return {name: array(values).ravel() for name, values in tomogram.maps.items()}


def _write_vtk(tomogram: Tomogram, path: Path) -> None:
    """A legacy structured grid, in binary since text has no NaN.

    It is in map coordinates, so that crossing lines meet.
    """
    grid = tomogram.grid
    maps = _maps(tomogram)
    velocity = maps.pop("velocity")
    dimensions = [*reversed(grid.shape), 1][:3]
    parts = [
        "# vtk DataFile Version 3.0",
        "torchtomo, in metres and seconds",
        "BINARY",
        "DATASET STRUCTURED_GRID",
        "DIMENSIONS {} {} {}".format(*dimensions),
        f"POINTS {grid.size} double",
        array(grid.map_points()).astype(">f8"),
        f"POINT_DATA {grid.size}",
        "SCALARS velocity float 1",
        "LOOKUP_TABLE default",
        velocity.astype(">f4"),
        f"FIELD maps {len(maps)}",
    ]
    for name, values in maps.items():
        parts += [f"{name} 1 {grid.size} float", values.astype(">f4")]
    with path.open("wb") as file:
        for part in parts:
            file.write(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode())
            file.write(b"\n")


def _write_xyz(tomogram: Tomogram, path: Path) -> None:
    """A row for each node below the ground."""
    grid = tomogram.grid
    maps = _maps(tomogram)
    coordinates = [array(axis).ravel() for axis in reversed(grid.nodes())]
    rows = np.column_stack([*coordinates, *maps.values()])[np.isfinite(maps["velocity"])]
    formats = ["%.12g"] * grid.ndim + ["%.7g"] * len(maps)
    header = " ".join([*reversed(grid.names), *maps])
    np.savetxt(path, np.nan_to_num(rows, nan=SURFER_NO_DATA), formats, header=header, comments="")


def export(tomogram: Tomogram, path: PathLike) -> None:
    """Write a result for another program.

    Parameters
    ----------
    tomogram : Tomogram
        The result.
    path : path
        Its ending chooses the format: .vtk or .xyz for the maps, or .sgt for the usable picks.

    Examples
    --------
    >>> tt.export(tt.read_result("result"), "model.vtk")
    """
    suffix = Path(path).suffix.lower()
    writers = {".vtk": _write_vtk, ".xyz": _write_xyz}
    if suffix == ".sgt":
        write_sgt_picks(tomogram.picks, path, tomogram.grid)
    elif suffix in writers:
        with staged_file(path) as scratch:
            writers[suffix](tomogram, scratch)
    else:
        raise InputError(f"{path}: the ending chooses the format; give .vtk, .xyz or .sgt")
