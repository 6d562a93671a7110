"""Positions in a table's columns, and the tables that hold nothing else."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, about, warn
from torchtomo.io.tables.raster import is_raster, read_raster
from torchtomo.io.tables.table import Table, read_table
from torchtomo.layout.crs import named, projected, utm_zone
from torchtomo.paths import PathLike, existing_file

POSITION_QUANTITIES = [
    f"{end}_{axis}"
    for end in ("source", "receiver")
    for axis in ("x", "y", "z", "elevation", "depth")
]


def _elevations(table: Table, prefix: str) -> np.ndarray:
    if f"{prefix}z" in table:
        return table.values(f"{prefix}z")
    # With no prefix, "elevation" is another name for z.
    has_elevation = bool(prefix) and f"{prefix}elevation" in table
    has_depth = f"{prefix}depth" in table
    if has_elevation and has_depth:
        raise InputError(
            f"{table.path} has both {prefix}elevation and {prefix}depth; "
            f"add {prefix}z, the sensor's own"
        )
    if has_elevation:
        return table.values(f"{prefix}elevation")
    if not has_depth:
        raise InputError(
            f"{table.path} has no column {prefix}z or {prefix}depth; "
            "add one (all 0 for flat ground)"
        )
    z = 0.0 - table.values(f"{prefix}depth")
    if (z >= 0).all() and z.any():
        warn(
            f"{table.path}: {prefix}depth is positive down, so these sensors are above zero; "
            "is it an elevation?"
        )
    return z


def has_degrees(table: Table, prefix: str = "source_") -> bool:
    """Whether longitude and latitude stand for its x and y."""
    return f"{prefix}longitude" in table and f"{prefix}x" not in table


def crs_of(table: Table, crs: str | None, prefix: str = "source_") -> str | None:
    """The one that was given; or else, for a table in degrees, its zone of UTM."""
    if crs is not None:
        return named(crs)
    if not has_degrees(table, prefix):
        return None
    return utm_zone(table.values(f"{prefix}longitude"), table.values(f"{prefix}latitude"))


def map_columns(table: Table, prefix: str, crs: str | None) -> np.ndarray:
    """x and y of each row, from the columns whose names start with `prefix`."""
    if has_degrees(table, prefix):
        if crs is None:
            raise InputError(f"{table.path} has longitude and latitude; give `crs`, or x and y")
        degrees = table.values(f"{prefix}longitude"), table.values(f"{prefix}latitude")
        with about(table.path):
            return projected(*degrees, named(crs))
    x = table.values(f"{prefix}x")
    y = table.values(f"{prefix}y") if f"{prefix}y" in table else np.zeros_like(x)
    return np.stack([x, y], -1)


def point_columns(table: Table, prefix: str = "", crs: str | None = None) -> np.ndarray:
    """The same with z."""
    return np.column_stack([map_columns(table, prefix, crs), _elevations(table, prefix)])


def has_y(table: Table, prefix: str = "source_") -> bool:
    """Whether its positions are on a map."""
    return f"{prefix}y" in table or has_degrees(table, prefix)


def positions(table: Table, crs: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's source and receiver, (rows, 3)."""
    if has_y(table) != has_y(table, "receiver_"):
        raise InputError(
            f"{table.path} has only one of source_y and receiver_y; give both or neither"
        )
    crs = crs_of(table, crs)
    return point_columns(table, "source_", crs), point_columns(table, "receiver_", crs)


def read_surface(
    path: PathLike, near: np.ndarray | None = None, crs: str | None = None
) -> np.ndarray:
    """Rows of x and elevation as (points, 2), or of x, y and elevation as (points, 3).

    Of a GeoTIFF, only the part that is `near` some map points is read.
    """
    if is_raster(existing_file(path)):
        return read_raster(Path(path), near, crs)
    table = read_table(path, unheaded={2: ("x", "z"), 3: ("x", "y", "z")})
    if has_degrees(table, ""):
        return np.unique(point_columns(table, "", crs), axis=0)
    axes = [axis for axis in "xyz" if axis in table]
    if len(axes) < 2 or "x" not in axes:
        axes = ["x", "z"]
    points = np.unique(np.stack([table.values(axis) for axis in axes], -1), axis=0)
    if len(points) < 2:
        raise InputError(f"{table.path} has one point; topography needs at least two")
    is_repeated = (np.diff(points[:, :-1], axis=0) == 0).all(-1)
    if is_repeated.any():
        x = points[np.argmax(is_repeated), 0]
        raise InputError(f"{table.path} gives two elevations at x = {x:g}; keep one")
    return points
