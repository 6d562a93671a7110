"""Open record files of any format, and apply the user's overrides."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io import geometry as placing
from torchtomo.io.miniseed import is_miniseed, read_miniseed
from torchtomo.io.recordfile import RecordFile
from torchtomo.io.seg2 import is_seg2, read_seg2
from torchtomo.io.segy import read_segy
from torchtomo.io.segy_layout import find_layout
from torchtomo.paths import PathLike, existing_file, expand, natural_order

_RECORD_SUFFIXES = {".sgy", ".segy", ".sg2", ".seg2", ".su", ".mseed"}
_OVERRIDES = {"interval": "--sample-interval", "start": "--first-sample-time", "geometry": "--geometry"}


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
    component: str | None = None  # "x", "y" or "z" by the headers; "1", "2" or "3" by order at each receiver
    stack: Literal["add", "subtract"] | None = None

    @property
    def placing_files(self) -> list[PathLike]:
        paths = (self.geometry, self.source_stations, self.receiver_stations, self.source_hole, self.receiver_hole)
        return [path for path in paths if path is not None]


def _open(path: Path) -> RecordFile | None:
    with existing_file(path).open("rb") as file:
        head = file.read(32)
    if is_seg2(head):
        return read_seg2(path)
    if is_miniseed(head):
        return read_miniseed(path)
    layout = find_layout(path)
    return read_segy(layout) if layout else None


def _open_all(patterns: Iterable[PathLike]) -> list[RecordFile]:
    files: dict[Path, RecordFile] = {}
    for given in (path for pattern in patterns for path in expand(pattern)):
        inside = [p for p in given.iterdir() if p.is_file() and p.name[0] != "."] if given.is_dir() else []
        opened = {}
        for path in natural_order(inside) if given.is_dir() else [given]:
            # A folder may hold notes and tables too, but a file named as a record must be one.
            expected = path == given or path.suffix.lower() in _RECORD_SUFFIXES
            if (expected or path.stat().st_size) and (file := _open(path)) is not None:
                opened[path.resolve()] = file
            elif expected:
                raise InputError(f"{path} is not SEG-Y, SU, SEG-2 or miniSEED, or is truncated; export it again")
        if not opened:
            raise InputError(f"{given} holds no SEG-Y, SU, SEG-2 or miniSEED file; check the path")
        files = files | {key: file for key, file in opened.items() if key not in files}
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


def open_records(patterns: Iterable[PathLike], options: ReadOptions) -> list[RecordFile]:
    """Read the headers of files, folders or wildcards. Positions that cannot be trusted become NaN."""
    if options.sample_interval is not None and not 0 < options.sample_interval < np.inf:
        raise InputError(f"--sample-interval is {options.sample_interval:g}; give a time above zero, in seconds")
    if not np.isfinite(options.first_sample_time or 0):
        raise InputError("--first-sample-time is not a number; give a time in seconds")
    files = [_with_timing(file, options) for file in _open_all(patterns)]
    settled = {"interval": options.sample_interval, "start": options.first_sample_time}
    settled["geometry"] = len(options.placing_files) or None
    doubts = {doubt: (file, topic) for file in reversed(files) for topic, doubt in file.doubts.items()}
    for doubt, (file, topic) in doubts.items():
        if settled[topic] is None:
            warn(f"{file.path.name}: {doubt}; {_OVERRIDES[topic]} overrides that")

    for k, file in enumerate(files):
        if "geometry" in file.faults:
            files[k] = replace(file, source=file.source * np.nan, receiver=file.receiver * np.nan)
    if options.geometry is not None:
        files = placing.apply_geometry(files, options.geometry)
    ends = (
        ("source", options.source_stations, options.source_hole),
        ("receiver", options.receiver_stations, options.receiver_hole),
    )
    for end, stations, hole in ends:
        if stations is not None:
            files = placing.apply_stations(files, stations, end)
        if hole is not None:
            files = placing.apply_hole(files, hole, end)
    return files


def located(file: RecordFile) -> np.ndarray:
    """Which traces have a position at both ends. Headers left at zero give none."""
    known = np.isfinite(file.source).all(-1) & np.isfinite(file.receiver).all(-1)
    receivers_unset = not file.receiver[known].any() and len(file) > 3 and len(np.unique(file.source, axis=0)) == 1
    return (
        known & (not receivers_unset) & bool(file.source[known].any() or file.receiver[known].any() or len(file) <= 3)
    )


def require_geometry(files: Sequence[RecordFile]) -> None:
    spread = any((file.source != file.receiver)[located(file)].any() for file in files)
    for file in files:
        if not (spread and located(file).any()):
            cause = file.faults.get("geometry", "it has no geometry: its source and receiver positions are unset")
            raise InputError(f"{file.path}: {cause}; give the positions with --geometry FILE")
    if missing := [(file, count) for file in files if (count := int((~located(file)).sum()))]:
        total = sum(count for _, count in missing)
        warn(f"{total} traces have no position and are left out, the first in {missing[0][0].path}; see --geometry")


def geometry_doubts(files: Sequence[RecordFile]) -> list[str]:
    """Signs that the positions are not what they claim to be."""
    masks = [located(file) for file in files]
    if not any(mask.any() for mask in masks):
        return ["the records have no geometry: their positions are missing or all zero; give --geometry FILE"]

    def gathered(name: str) -> np.ndarray:
        return np.concatenate([getattr(file, name)[mask] for file, mask in zip(files, masks, strict=True)])

    doubts = []
    source, receiver = gathered("source"), gathered("receiver")
    counts_up = np.ptp(receiver[:, 0] - gathered("receiver_station")) == 0 and np.ptp(receiver[:, 0]) > 2
    if counts_up and np.ptp(source[:, 0] - gathered("source_station")) == 0 and not receiver[:, 1:].any():
        doubts.append(
            "the positions rise by one with each station, so they may be station numbers, not metres; "
            "if so, give --source-stations and --receiver-stations, or --geometry"
        )
    heights = np.unique(receiver[:, 2])
    in_a_hole = len(heights) > 3 and len(np.unique(receiver[:, :2].round(0), axis=0)) <= len(heights) / 3
    first = files[0].receiver[masks[0], 2]
    deepens = len(first) > 1 and first[-1] > first[0]
    if in_a_hole and 0 <= heights[0] < 0.25 * heights[-1] and (deepens or source[:, 2].max() <= heights[0]):
        doubts.append("z rises from near zero along the hole, so it may be depth; z is elevation, up positive")
    return doubts
