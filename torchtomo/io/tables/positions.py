"""Positions in a table's columns, and the tables that hold nothing else."""

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.tables.table import Table, read_table
from torchtomo.paths import PathLike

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


def point_columns(table: Table, prefix: str = "") -> np.ndarray:
    """x, y and z of each row, from the columns whose names start with `prefix`."""
    x = table.values(f"{prefix}x")
    y = table.values(f"{prefix}y") if f"{prefix}y" in table else np.zeros_like(x)
    return np.stack([x, y, _elevations(table, prefix)], -1)


def positions(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's source and receiver, (rows, 3)."""
    if ("source_y" in table) != ("receiver_y" in table):
        raise InputError(
            f"{table.path} has only one of source_y and receiver_y; give both or neither"
        )
    return point_columns(table, "source_"), point_columns(table, "receiver_")


def read_surface(path: PathLike) -> np.ndarray:
    """Rows of x and elevation as (points, 2), or of x, y and elevation as (points, 3)."""
    table = read_table(path, unheaded={2: ("x", "z"), 3: ("x", "y", "z")})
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
