"""Open record files of any format, and apply the user's overrides."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io import geometry as placing
from torchtomo.io import mala
from torchtomo.io.miniseed import is_miniseed, read_miniseed
from torchtomo.io.recordfile import RecordFile, located
from torchtomo.io.seg2 import is_seg2, read_seg2
from torchtomo.io.segy import read_segy
from torchtomo.io.segy_structure import find_structure
from torchtomo.io.unread import unread_archive, unread_records
from torchtomo.layout.types import Kind, check_kind
from torchtomo.paths import PathLike, existing_file, expand, natural_order

_FORMATS = "SEG-Y, SU, SEG-2, miniSEED or MALÅ"
_RECORD_SUFFIXES = {".sgy", ".segy", ".sg2", ".seg2", ".su", ".mseed", *mala.SAMPLE_TYPES}
_OVERRIDES = {
    "interval": "--sample-interval",
    "start": "--first-sample-time",
    "geometry": "--geometry",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What overrides or completes the headers. docs/formats.md describes each file."""

    geometry: PathLike | None = None
    topography: PathLike | None = None
    first_sample_time: float | None = None
    sample_interval: float | None = None
    source_stations: PathLike | None = None
    receiver_stations: PathLike | None = None
    source_hole: PathLike | None = None
    receiver_hole: PathLike | None = None
    component: str | None = (
        None  # "x", "y" or "z" by the headers; "1", "2" or "3" by order at each receiver
    )
    stack: Literal["add", "subtract"] | None = None
    layout: Kind | None = None  # where the ground is; the inversion's too, unless that has its own
    antenna_offset: float | None = None  # m down the hole from each recorded depth to the sensor
    air_shots: PathLike | Sequence[PathLike] = ()  # radar records that set time zero
    air_distance: float | None = None  # m between the antennas in those

    def __post_init__(self) -> None:
        check_kind(self.layout)
        if self.sample_interval is not None and not 0 < self.sample_interval < np.inf:
            raise InputError(
                f"--sample-interval is {self.sample_interval:g}; give a time above zero, in seconds"
            )
        if not np.isfinite(self.first_sample_time or 0):
            raise InputError("--first-sample-time is not a number; give a time in seconds")
        if self.antenna_offset is not None and not np.isfinite(self.antenna_offset):
            raise InputError("--antenna-offset is not a number; give a length in metres")
        if (
            self.antenna_offset is not None
            and self.source_hole is None
            and self.receiver_hole is None
        ):
            raise InputError(
                "--antenna-offset is along a hole; give --source-hole and --receiver-hole too"
            )
        if bool(self.air_shots) != (self.air_distance is not None):
            raise InputError(
                "--air-shots and --air-distance go together; no radar file holds the distance"
            )
        if self.air_distance is not None and not 0 < self.air_distance < np.inf:
            raise InputError(
                f"--air-distance is {self.air_distance:g}; give a length above zero, in metres"
            )
        if self.air_shots and self.first_sample_time is not None:
            raise InputError(
                "--air-shots and --first-sample-time both set time zero; give one of them"
            )

    @property
    def placing_files(self) -> list[PathLike]:
        """The files that give positions in place of the headers."""
        paths = (
            self.geometry,
            self.source_stations,
            self.receiver_stations,
            self.source_hole,
            self.receiver_hole,
        )
        return [path for path in paths if path is not None]

    @property
    def air_shot_files(self) -> Sequence[PathLike]:
        """`air_shots` as a sequence, even if it is one path."""
        return [self.air_shots] if isinstance(self.air_shots, str | os.PathLike) else self.air_shots

    def as_stored(self) -> dict[str, Any]:
        """The options that were given, as plain values that mean the same in any working folder."""
        given = {name: value for name, value in vars(self).items() if value not in (None, ())}
        for name in _FILE_OPTIONS & set(given):
            given[name] = str(Path(given[name]).absolute())
        if self.air_shots:
            given["air_shots"] = [str(Path(path).absolute()) for path in self.air_shot_files]
        return given


_FILE_OPTIONS = {
    "geometry",
    "topography",
    "source_stations",
    "receiver_stations",
    "source_hole",
    "receiver_hole",
}


def _open(path: Path) -> RecordFile | None:
    """None if the file is in no format that is read."""
    with existing_file(path).open("rb") as file:
        head = file.read(32)
    if path.suffix.lower() in mala.SAMPLE_TYPES:
        return mala.read_mala(path)
    if is_seg2(head):
        return read_seg2(path)
    if is_miniseed(head):
        return read_miniseed(path)
    try:
        structure = find_structure(path)
    except InputError:
        # SEG-Y has no mark of its own, so a file of another format can pass for a damaged one.
        if unread_records(path) or unread_archive(path):
            return None
        raise
    return read_segy(structure) if structure else None


def _open_file(path: Path) -> RecordFile:
    file = _open(path)
    if file is None:
        unknown = f"{path} is not {_FORMATS}, or is truncated; export it again"
        raise InputError(unread_records(path) or unread_archive(path) or unknown)
    return file


def _open_folder(folder: Path) -> list[RecordFile]:
    """A folder may hold notes and tables too, but a file that is named as a record must be one."""
    files, others = [], []
    for path in natural_order(p for p in folder.iterdir() if p.is_file() and p.name[0] != "."):
        if path.suffix.lower() in _RECORD_SUFFIXES:
            files.append(_open_file(path))
        elif path.stat().st_size and (file := _open(path)) is not None:
            files.append(file)
        else:
            others.append(path)
    unread = list(filter(None, map(unread_records, others)))
    if not files:
        causes = [*unread, *filter(None, map(unread_archive, others))]
        raise InputError(
            causes[0] if causes else f"{folder} holds no {_FORMATS} file; check the path"
        )
    if unread:
        warn(f"{len(unread)} files in {folder} are left out: {unread[0]}")
    return files


def _open_all(patterns: Iterable[PathLike]) -> list[RecordFile]:
    """Each file once, however often it is named."""
    files: dict[Path, RecordFile] = {}
    for path in (path for pattern in patterns for path in expand(pattern)):
        for file in _open_folder(path) if path.is_dir() else [_open_file(path)]:
            files.setdefault(file.path.resolve(), file)
    if not files:
        raise InputError("no record files were given; name at least one")
    return list(files.values())


def _with_timing(file: RecordFile, options: ReadOptions) -> RecordFile:
    given = {"interval": options.sample_interval, "start": options.first_sample_time}
    for topic, fault in file.faults.items():
        if topic in given and given[topic] is None:
            raise InputError(f"{file.path}: {fault}; give {_OVERRIDES[topic]} SECONDS")
    if options.sample_interval is not None:
        file = replace(file, interval=np.full(len(file), options.sample_interval))
    if options.first_sample_time is not None:
        # miniSEED's starts differ between channels for real, and say nothing about the shot.
        stagger = file.start if file.format == "miniSEED" else np.zeros(len(file))
        file = replace(file, start=stagger + options.first_sample_time)
    return file


def _warn_of_unsettled_doubts(files: Sequence[RecordFile], options: ReadOptions) -> None:
    """Once for each doubt that a reader had, unless an option has settled it."""
    is_settled = {
        "interval": options.sample_interval is not None,
        "start": options.first_sample_time is not None or bool(options.air_shots),
        "geometry": bool(options.placing_files),
    }
    doubts = {
        doubt: (file, topic) for file in reversed(files) for topic, doubt in file.doubts.items()
    }
    for doubt, (file, topic) in doubts.items():
        if not is_settled[topic]:
            warn(f"{file.path.name}: {doubt}; {_OVERRIDES[topic]} overrides that")


def _without_false_positions(file: RecordFile, options: ReadOptions) -> RecordFile:
    if file.has_only_depths and (options.source_hole is None or options.receiver_hole is None):
        fault = "it gives only depths along two holes, which need --source-hole and --receiver-hole"
        file = replace(file, faults=file.faults | {"geometry": fault})
    if "geometry" in file.faults:
        file = replace(file, source=file.source * np.nan, receiver=file.receiver * np.nan)
    return file


def _placed(as_read: list[RecordFile], options: ReadOptions) -> list[RecordFile]:
    files = [_without_false_positions(file, options) for file in as_read]
    if options.geometry is not None:
        files = placing.apply_geometry(files, options.geometry)
        for logged, placed in zip(as_read, files, strict=True):
            if logged.has_only_depths:
                mala.warn_of_reversed_sweeps(logged, placed, options.geometry)
    ends = (
        ("source", options.source_stations, options.source_hole),
        ("receiver", options.receiver_stations, options.receiver_hole),
    )
    for end, stations, hole in ends:
        if stations is not None:
            files = placing.apply_stations(files, stations, end)
        if hole is not None:
            files = placing.apply_hole(files, hole, end, options.antenna_offset or 0.0)
    if options.topography is not None:
        files = placing.apply_topography(files, options.topography, options.layout)
    return files


def open_records(patterns: Iterable[PathLike], options: ReadOptions) -> list[RecordFile]:
    """Read the headers of files, folders or wildcards. Positions that cannot be trusted become NaN."""
    files = [_with_timing(file, options) for file in _open_all(patterns)]
    if options.air_distance is not None:
        # Imported here because it needs torch, which `info` otherwise starts without.
        from torchtomo.io.air_shots import with_time_zero

        air_shots = [_with_timing(file, options) for file in _open_all(options.air_shot_files)]
        files = with_time_zero(files, air_shots, options.air_distance)
    _warn_of_unsettled_doubts(files, options)
    return _placed(files, options)


def require_geometry(files: Sequence[RecordFile]) -> None:
    spread = any((file.source != file.receiver)[located(file)].any() for file in files)
    for file in files:
        if not (spread and located(file).any()):
            cause = file.faults.get(
                "geometry", "it has no geometry: its source and receiver positions are unset"
            )
            raise InputError(
                f"{file.path}: {cause}; {'or ' * file.has_only_depths}give the positions with --geometry FILE"
            )


def unplaced_traces(files: Sequence[RecordFile]) -> str | None:
    """A warning of the traces that have no position, if there are any."""
    missing = {file.path: count for file in files if (count := int((~located(file)).sum()))}
    if not missing:
        return None
    return (
        f"{sum(missing.values())} traces have no position and are left out, "
        f"the first in {next(iter(missing))}; see --geometry"
    )
