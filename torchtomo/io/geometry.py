"""Where the sensors are: geometry tables, station lists, borehole logs and topography."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from torchtomo.errors import InputError, about, warn
from torchtomo.io.recordfile import RecordFile, located
from torchtomo.io.table import Table, read_table
from torchtomo.layout.topography import draped
from torchtomo.layout.types import Kind, Pairs
from torchtomo.paths import PathLike

POSITION_QUANTITIES = [
    f"{e}_{a}" for e in ("source", "receiver") for a in ("x", "y", "z", "elevation", "depth")
]
# How far above its collar a sensor may be recorded, as a share of the deepest one's depth.
COLLAR_SLACK = 0.02


def _point_columns(table: Table, prefix: str) -> np.ndarray:
    x = table.values(f"{prefix}x")
    y = table.values(f"{prefix}y") if f"{prefix}y" in table else np.zeros_like(x)
    has_elevation, has_depth = (
        bool(prefix) and f"{prefix}elevation" in table,
        f"{prefix}depth" in table,
    )
    if f"{prefix}z" in table:
        z = table.values(f"{prefix}z")
    elif has_elevation and has_depth:
        raise InputError(
            f"{table.path} has both {prefix}elevation and {prefix}depth; add {prefix}z, the sensor's own"
        )
    elif has_elevation:
        z = table.values(f"{prefix}elevation")
    elif has_depth:
        z = 0.0 - table.values(f"{prefix}depth")
        if (z >= 0).all() and z.any():
            warn(
                f"{table.path}: {prefix}depth is positive down, so these sensors are above zero; is it an elevation?"
            )
    else:
        raise InputError(
            f"{table.path} has no column {prefix}z or {prefix}depth; add one (all 0 for flat ground)"
        )
    return np.stack([x, y, z], -1)


def positions(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's source and receiver, (rows, 3)."""
    if ("source_y" in table) != ("receiver_y" in table):
        raise InputError(
            f"{table.path} has only one of source_y and receiver_y; give both or neither"
        )
    return _point_columns(table, "source_"), _point_columns(table, "receiver_")


def _parts(name: object) -> tuple[str, ...]:
    return PurePosixPath(unicodedata.normalize("NFC", str(name)).replace("\\", "/")).parts


def match_files(names: Sequence[str], paths: Sequence[PathLike], where: object) -> np.ndarray:
    """For each name, the index of the path that it means, or -1: by base name, then by more of the path."""
    by_name = defaultdict(list)
    for index, path in enumerate(paths):
        by_name[_parts(path)[-1].casefold()].append(index)

    def agreement(name: str, index: int) -> tuple[int, bool]:
        pairs = list(zip(reversed(_parts(name)), reversed(_parts(paths[index])), strict=False))
        same = [a.casefold() == b.casefold() for a, b in pairs]
        return [*same, False].index(False), pairs[0][0] == pairs[0][1]

    chosen, claims = {}, defaultdict(list)
    for name in dict.fromkeys(names):
        ranked = sorted(
            (agreement(name, k), k) for k in by_name.get((_parts(name) or ("",))[-1].casefold(), [])
        )
        if len(ranked) > 1 and ranked[-1][0] == ranked[-2][0]:
            both = f"{paths[ranked[-2][1]]} or {paths[ranked[-1][1]]}"
            raise InputError(
                f"{where}: {name!r} could be {both}; put more of the path in the file column"
            )
        chosen[name] = -1
        if ranked:
            claims[ranked[-1][1]].append((ranked[-1][0][0], name))
    for index, claimants in claims.items():
        # A table may also list namesakes from other folders; the closest path is the one meant.
        closest = max(depth for depth, _ in claimants)
        chosen |= {name: index for depth, name in claimants if depth == closest}
    return np.array([chosen[name] for name in names], int)


def match_traces(table: Table, files: Sequence[RecordFile]) -> list[np.ndarray]:
    """For each file, the table's row for each trace, or -1."""
    if "file" in table or len(files) > 1:
        owner = match_files(
            table.text("file"), [file.path.absolute() for file in files], table.path
        )
    else:
        owner = np.zeros(len(table), int)
    trace = table.integers("trace")
    rows = [np.full(len(file), -1) for file in files]
    unmatched = []
    for row, (k, index) in enumerate(zip(owner, trace, strict=True)):
        if k < 0 or not 0 <= index < len(files[k]):
            if k >= 0 and index == len(files[k]) and not (trace[owner == k] == 0).any():
                raise InputError(
                    f"{table.place(row)}: {files[k].path} has no trace {index}; count traces from 0"
                )
            unmatched.append(row)
        elif rows[k][index] >= 0:
            earlier = table.lines[rows[k][index]]
            raise InputError(
                f"{table.place(row)}: trace {index} of {files[k].path} is also on line {earlier}; keep one"
            )
        else:
            rows[k][index] = row
    if 0 < len(unmatched) < len(table):
        warn(
            f"{table.path}: {len(unmatched)} rows match no trace, the first on line {table.lines[unmatched[0]]}"
        )
    elif unmatched:
        raise InputError(
            f"{table.path}: no row matches a trace of {files[0].path}; check its file and trace columns"
        )
    return rows


def apply_geometry(files: Sequence[RecordFile], path: PathLike) -> list[RecordFile]:
    """Replace the headers' positions. Traces that the table omits have none, and are left out."""
    table = read_table(path)
    source, receiver = (np.vstack([points, np.full(3, np.nan)]) for points in positions(table))
    placed = []
    for file, rows in zip(files, match_traces(table, files), strict=True):
        if (rows < 0).all():
            raise InputError(
                f"{table.path} has no rows for {file.path}; add them, or leave that file out"
            )
        placed.append(replace(file, source=source[rows], receiver=receiver[rows]))
    return placed


def apply_stations(files: Sequence[RecordFile], path: PathLike, end: str) -> list[RecordFile]:
    """Look up the headers' station numbers, for the "source" or "receiver" end, in rows of station, x, [y,] z."""
    table = read_table(path, unheaded={3: ("station", "x", "z"), 4: ("station", "x", "y", "z")})
    stations, points = table.values("station").tolist(), _point_columns(table, "")
    lookup = {station: row for row, station in enumerate(stations)}
    if len(lookup) < len(stations):
        row = next(row for row, station in enumerate(stations) if lookup[station] != row)
        raise InputError(f"{table.place(row)}: station {stations[row]:g} is listed twice; keep one")
    placed = []
    for file in files:
        numbers = getattr(file, f"{end}_station")
        numbers = np.where(np.isnan(numbers), getattr(file, end)[:, 0], numbers)
        if unknown := [number for number in numbers.tolist() if number not in lookup]:
            raise InputError(
                f"{table.path} lacks {end} station {unknown[0]:g} of {file.path}; add it or use --geometry"
            )
        placed.append(_moved(file, end, points[[lookup[number] for number in numbers.tolist()]]))
    return placed


def _moved(file: RecordFile, end: str, points: np.ndarray) -> RecordFile:
    return replace(file, source=points) if end == "source" else replace(file, receiver=points)


def hole_positions(path: PathLike, depth: np.ndarray) -> np.ndarray:
    """Points at `depth` along a hole, by minimum curvature.

    The log has rows of depth, inclination from the vertical and azimuth from +y; its first row gives the collar.
    """
    table = read_table(path)
    if "z" not in table:
        raise InputError(f"{table.path} has no column z for the collar's elevation; add it")
    collar = _point_columns(replace(table, rows=table.rows[:1]), "")[0]
    if "inclination" not in table:
        if len(table) > 1:
            raise InputError(
                f"{table.path} has no column inclination; add it, or give one row for a vertical hole"
            )
        return np.round(collar - depth[:, None] * [0, 0, 1], 6)
    logged = table.values("depth")
    tilt, bearing = np.radians(table.values("inclination")), np.radians(table.values("azimuth"))
    if (np.diff(logged) <= 0).any() or logged[0] < 0:
        raise InputError(f"{table.path}: depths must rise from the collar downwards; sort the rows")
    if tilt[0] < 0 or tilt[0] > np.radians(75):
        warn(
            f"{table.path}: inclination counts from the vertical, so this hole starts nearly level; is it a dip?"
        )
    heading = np.stack(
        [np.sin(tilt) * np.sin(bearing), np.sin(tilt) * np.cos(bearing), -np.cos(tilt)], -1
    )
    knots = np.unique(np.concatenate([[0.0], logged, depth]))
    # Each direction turns at a steady rate from one logged depth to the next, and holds beyond the log.
    position = np.interp(knots, logged, np.arange(len(logged)))
    upper = np.floor(position).astype(int)
    lower, share = np.minimum(upper + 1, len(logged) - 1), (position - upper)[:, None]
    turn = (
        np.arccos(np.clip((heading[upper] * heading[lower]).sum(-1, keepdims=True), -1, 1)) + 1e-9
    )
    tangent = (
        np.sin((1 - share) * turn) * heading[upper] + np.sin(share * turn) * heading[lower]
    ) / np.sin(turn)
    bend = np.arccos(np.clip((tangent[1:] * tangent[:-1]).sum(-1, keepdims=True), -1, 1)) + 1e-9
    steps = np.diff(knots)[:, None] * (tangent[1:] + tangent[:-1]) * np.tan(bend / 2) / bend
    track = np.vstack([np.zeros(3), steps.cumsum(0)])
    return np.round(
        collar + track[np.searchsorted(knots, depth)] - track[np.searchsorted(knots, 0.0)], 6
    )


def apply_hole(
    files: Sequence[RecordFile], path: PathLike, end: str, sensor_offset: float
) -> list[RecordFile]:
    """Read one end's positions as depths along a hole: a lone first coordinate, or else the depth below zero.

    Each sensor lies `sensor_offset`, m, farther down the hole than its recorded depth.
    """
    points = np.concatenate([getattr(file, end) for file in files])
    known = np.isfinite(points[:, 0])
    depth = -points[known, 2] if points[known, 2].any() else points[known, 0]
    if (depth <= 0).all() and depth.any() and not points[known, 2].any():
        depth = -depth
    # A measuring wheel can slip to a little above the collar.
    if (depth + sensor_offset < -COLLAR_SLACK * depth.max(initial=0)).any() or not known.any():
        raise InputError(
            f"{path}: the records give no {end} depths along the hole; give {end}_depth in --geometry"
        )
    points[known] = hole_positions(path, depth + sensor_offset)
    parts = np.split(points, np.cumsum([len(file) for file in files])[:-1])
    return [_moved(file, end, part) for file, part in zip(files, parts, strict=True)]


def read_topography(path: PathLike) -> np.ndarray:
    """Rows of x and elevation as (points, 2), or of x, y and elevation as (points, 3)."""
    table = read_table(path, unheaded={2: ("x", "z"), 3: ("x", "y", "z")})
    axes = [axis for axis in "xyz" if axis in table]
    points = np.stack(
        [table.values(axis) for axis in (axes if len(axes) > 1 and "x" in axes else "xz")], -1
    )
    points = np.unique(points, axis=0)
    if len(points) < 2:
        raise InputError(f"{table.path} has one point; topography needs at least two")
    if (twice := (np.diff(points[:, :-1], axis=0) == 0).all(-1)).any():
        raise InputError(
            f"{table.path} gives two elevations at x = {points[np.argmax(twice), 0]:g}; keep one"
        )
    return points


def apply_topography(
    files: Sequence[RecordFile], path: PathLike, layout: Kind | None
) -> list[RecordFile]:
    """Give the sensors that stand on the ground its elevation."""
    topography = read_topography(path)
    sources = np.concatenate([file.source for file in files])
    receivers = np.concatenate([file.receiver for file in files])
    known = np.concatenate([located(file) for file in files])
    if not known.any():
        return list(files)
    with about(path):
        moved = draped(Pairs.untimed(sources[known], receivers[known]), topography, layout)
    sources[known] = moved.sources
    receivers[known] = moved.receivers
    starts = np.cumsum([len(file) for file in files])[:-1]
    parts = zip(files, np.split(sources, starts), np.split(receivers, starts), strict=True)
    return [replace(file, source=source, receiver=receiver) for file, source, receiver in parts]


def read_known_velocities(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions (rows, 3), velocities and their errors (NaN where not given), such as a sonic log's."""
    table = read_table(path)
    velocity = table.values("velocity")
    if (velocity <= 0).any():
        raise InputError(
            f"{table.place(int(np.argmin(velocity)))}: a velocity must be above zero; delete the row"
        )
    error = (
        table.values("velocity_error", blank=True)
        if "velocity_error" in table
        else np.full(len(table), np.nan)
    )
    points = _point_columns(table, "")
    points[:, 1] = points[:, 1] if "y" in table else np.nan
    return points, velocity, error
