"""Positions in a table's columns, and the tables that hold nothing else."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, about, warn
from torchtomo.io.tables.headings import slug
from torchtomo.io.tables.raster import is_raster, read_raster
from torchtomo.io.tables.table import Table, read_table
from torchtomo.io.tables.unread import unread_numbers, warn_of_unread
from torchtomo.layout.crs import named, projected, utm_zone
from torchtomo.paths import PathLike, existing_file

POSITION_QUANTITIES = [
    f"{end}_{axis}"
    for end in ("source", "receiver")
    for axis in ("x", "y", "z", "elevation", "depth")
]
MAP_QUANTITIES = ("x", "y", "longitude", "latitude")
# If what is left of each offset beside its depth varies by less than this share, it is a slant one.
SAME_OFFSET = 0.1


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
    if not prefix and "ground_level" in table:
        return table.values("ground_level") + z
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


def _by_depth_and_offset(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The receivers' hole is at x = 0. The source is beside it, on the ground or in a hole."""
    if "offset" not in table:
        raise InputError(
            f"{table.path} has depths, but no column offset or source_x; add the source's level "
            "distance from the hole as offset"
        )
    offset = table.values("offset")
    is_named = "receiver_depth" in table or "receiver_z" in table
    receiver_z = _elevations(table, "receiver_" if is_named else "")
    if "source_depth" in table or "source_z" in table:
        source_z = _elevations(table, "source_")
    elif "ground_level" in table:
        source_z = table.values("ground_level")
    elif receiver_z.min() > 0:
        raise InputError(
            f"{table.path} has the receivers' elevations; add the source's as source_z"
        )
    else:
        source_z = np.zeros(len(table))
    level_squared = offset**2 - (source_z - receiver_z) ** 2
    level = np.sqrt(np.abs(level_squared))
    if level_squared.min() >= 0 and np.ptp(level) < SAME_OFFSET * np.ptp(offset):
        raise InputError(
            f"{table.path}: the offsets grow with depth, as the slant distance does; give the "
            f"level distance from the hole, which seems to be {np.median(level):.3g} m"
        )
    zero = np.zeros(len(table))
    return np.column_stack([offset, zero, source_z]), np.column_stack([zero, zero, receiver_z])


def is_by_depth(table: Table) -> bool:
    """Whether it has only depths in a hole, as a downhole test's has."""
    has_places = any(name in table for name in ("source_x", "receiver_x", "source_longitude"))
    return not has_places and any(name in table for name in ("depth", "z", "receiver_depth"))


def positions(table: Table, crs: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's source and receiver, (rows, 3)."""
    if is_by_depth(table):
        return _by_depth_and_offset(table)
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
    is_plain_y = "y" in table and slug(table.heading("y")).startswith("y")
    if "z" not in table and is_plain_y:
        if unread := unread_numbers(table, ("x", "y")):
            raise InputError(
                f"{table.path} has x and y, and {unread[0]!r} is not known as an elevation; "
                "name that column z, or remove it if y is the elevation"
            )
        table = table.relabelled("y", f"z ({table.unit('y')})")
    table = table.without_gaps("z")
    warn_of_unread(table, (*MAP_QUANTITIES, "z"))
    on_the_map = map_columns(table, "", crs)[:, : 1 + has_y(table, "")]
    points = np.unique(np.column_stack([on_the_map, table.values("z")]), axis=0)
    if len(points) < 2:
        raise InputError(f"{table.path} has one point; topography needs at least two")
    is_repeated = (np.diff(points[:, :-1], axis=0) == 0).all(-1)
    if is_repeated.any():
        x = points[np.argmax(is_repeated), 0]
        raise InputError(f"{table.path} gives two elevations at x = {x:g}; keep one")
    return points


def point_quantities(table: Table) -> list[str]:
    """Those that `point_columns` reads."""
    return [*MAP_QUANTITIES, *(["z"] if "z" in table else ["depth", "ground_level"])]
