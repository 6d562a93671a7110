"""A result for other programs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.exports.dxf import write_dxf
from torchtomo.io.exports.gis import write_geopackage, write_geotiff
from torchtomo.io.exports.segy import write_model_segy
from torchtomo.io.tables.picks import write_sgt_picks
from torchtomo.numerics.arrays import array
from torchtomo.numerics.interpolation import interpolate
from torchtomo.paths import PathLike, staged_file
from torchtomo.tomogram.types import Tomogram

SURFER_NO_DATA = 1.70141e38
VTK_TITLE = 255  # characters, at most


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
        f"torchtomo, in metres and seconds {tomogram.summary.get('crs', '')}".strip()[:VTK_TITLE],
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


def _write_sgt(tomogram: Tomogram, path: Path) -> None:
    """It stages its own file, so that its messages name the real one."""
    write_sgt_picks(tomogram.picks, path, tomogram.grid)


def _write_grd(tomogram: Tomogram, path: Path, name: str, elevation: float | None) -> None:
    """Surfer's text grid, whose nodes are ours: rows from the bottom up, in the model's axes."""
    grid = tomogram.grid
    values = tomogram.maps[name]
    if grid.ndim == 3:
        bottom, top = grid.ranges[0]
        if elevation is None or not bottom <= elevation <= top:
            raise InputError(
                "a Surfer grid holds one level of a volume; "
                f"give an `elevation` from {bottom:.7g} to {top:.7g} m"
            )
        z = grid.axes(values.device)[0]
        values = interpolate(z.new_tensor(elevation), z, values.double().movedim(0, -1))
    elif elevation is not None:
        raise InputError("`elevation` chooses a level of a volume; leave it out for a 2-D model")
    rows = array(values).astype(float)
    known = rows[np.isfinite(rows)]
    limits = (
        grid.ranges[-1],
        grid.ranges[-2],
        (known.min(), known.max()) if known.size else (0, 0),
    )
    lines = ["DSAA", f"{rows.shape[1]} {rows.shape[0]}"]
    lines += [f"{low:.12g} {high:.12g}" for low, high in limits]
    np.savetxt(
        path, np.nan_to_num(rows, nan=SURFER_NO_DATA), "%.7g", header="\n".join(lines), comments=""
    )


def _writer(
    path: Path, name: str | None, elevation: float | None
) -> Callable[[Tomogram, Path], None]:
    suffix = path.suffix.lower()
    of_all_maps = {".vtk": _write_vtk, ".xyz": _write_xyz, ".sgt": _write_sgt}
    of_all_maps |= {".tif": write_geotiff, ".tiff": write_geotiff, ".gpkg": write_geopackage}
    of_one_map: dict[str, Callable[..., None]] = {
        ".grd": partial(_write_grd, elevation=elevation),
        ".dxf": write_dxf,
        ".sgy": write_model_segy,
        ".segy": write_model_segy,
    }
    if suffix not in of_all_maps | of_one_map:
        raise InputError(
            f"{path}: the ending chooses the format; give .vtk, .xyz, .grd, .dxf, .tif, .gpkg, "
            ".sgy or .sgt"
        )
    if elevation is not None and suffix != ".grd":
        raise InputError(f"{path}: `elevation` is only for a .grd; leave it out")
    if suffix in of_one_map:
        return partial(of_one_map[suffix], name=name or "velocity")
    if name is not None:
        raise InputError(f"{path}: `map` is only for .grd, .dxf and .sgy; leave it out")
    return of_all_maps[suffix]


def export(
    tomogram: Tomogram, path: PathLike, *, map: str | None = None, elevation: float | None = None
) -> None:
    """Write a result for another program.

    Parameters
    ----------
    tomogram : Tomogram
        The result.
    path : path
        Its ending chooses the format. .vtk and .xyz hold every map, and .sgt the usable picks.
        .grd is a Surfer grid of one map, and .sgy is that map as SEG-Y traces against depth. .dxf
        holds its contours, the ground, the interfaces and the sensors, in map coordinates.
        .tif is a GeoTIFF of the rock under an area, and .gpkg a GeoPackage of the lines, the holes
        and the rock's contours. Those two need the extra `gis`.
    map : str, optional
        The name of that one map. By default it is the velocity.
    elevation : float, optional
        The level of a volume that a .grd holds, m.

    Examples
    --------
    >>> tt.export(tt.read_result("result"), "model.vtk")
    >>> tt.export(tt.read_result("result"), "deviation.grd", map="velocity_std")
    """
    write = _writer(Path(path), map, elevation)
    if map is not None and map not in tomogram.maps:
        raise InputError(f"there is no map {map!r}; choose from {', '.join(tomogram.maps)}")
    if write is _write_sgt:
        write(tomogram, Path(path))
        return
    with staged_file(path) as scratch:
        write(tomogram, scratch)
