"""Open record files of any format, apply the user's overrides, and group the traces into gathers."""

from collections import Counter, defaultdict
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
    shot_stations: PathLike | None = None
    receiver_stations: PathLike | None = None
    source_hole: PathLike | None = None
    receiver_hole: PathLike | None = None
    component: str | None = None  # "x", "y" or "z" by the headers; "1", "2" or "3" by order at each receiver
    stack: Literal["add", "subtract"] | None = None

    @property
    def placing_files(self) -> list[PathLike]:
        paths = (self.geometry, self.shot_stations, self.receiver_stations, self.source_hole, self.receiver_hole)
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
        ("source", options.shot_stations, options.source_hole),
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
            "if so, give --shot-stations and --receiver-stations, or --geometry"
        )
    heights = np.unique(receiver[:, 2])
    in_a_hole = len(heights) > 3 and len(np.unique(receiver[:, :2].round(0), axis=0)) <= len(heights) / 3
    first = files[0].receiver[masks[0], 2]
    deepens = len(first) > 1 and first[-1] > first[0]
    if in_a_hole and 0 <= heights[0] < 0.25 * heights[-1] and (deepens or source[:, 2].max() <= heights[0]):
        doubts.append("z rises from near zero along the hole, so it may be depth; z is elevation, up positive")
    return doubts


@dataclass(frozen=True)
class GatherPlan:
    """The traces of one gather, as (file, trace) index pairs, and those of the repeats to stack onto it."""

    members: np.ndarray  # (traces, 2)
    repeats: tuple[np.ndarray, ...] = ()  # each (traces, 2), with -1 where that blow lacks the trace


def _component_mask(file: RecordFile, component: str | None) -> np.ndarray:
    if component is None:
        return np.ones(len(file), bool)
    if component.isdigit():
        seen: Counter[bytes] = Counter()
        rank = []
        for row in np.column_stack([file.record, file.source, file.receiver]):
            seen[row.tobytes()] += 1
            rank.append(seen[row.tobytes()])
        mask = np.array(rank) == int(component)
    else:
        mask = file.component == component.lower()
    if not mask.any():
        raise InputError(
            f"{file.path} has no component {component}; try --component 1, 2 or 3, the order at a receiver"
        )
    return mask


def _along_the_line(members: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Put neighbours side by side where the receivers form one line; otherwise keep the channel order."""
    if len(points) < 3 or not np.isfinite(points).all():
        return np.arange(len(members))
    centred = points - points.mean(0)
    _, spread, axes = np.linalg.svd(centred, full_matrices=False)
    along = centred @ axes[0]
    order = np.argsort(along if along[-1] >= along[0] else -along, kind="stable")

    def walk(route: np.ndarray) -> float:
        return float(np.linalg.norm(np.diff(route, axis=0), axis=-1).sum())

    return order if spread[0] > 0 and walk(points[order]) < walk(points) else np.arange(len(members))


def plan_gathers(files: Sequence[RecordFile], options: ReadOptions, *, by_record: bool = False) -> list[GatherPlan]:
    """A gather is one source position's traces, across files; a repeat of a pair starts another gather.

    With `by_record`, each field record of each file is a gather, and positions may be missing.
    """
    groups: dict[tuple, dict[object, tuple[int, int]]] = defaultdict(dict)
    repeats: Counter[tuple] = Counter()
    for k, file in enumerate(files):
        wanted = _component_mask(file, options.component) & (by_record or located(file))
        for index in np.flatnonzero(wanted).tolist():
            shot = (k, file.record[index]) if by_record else tuple(file.source[index].tolist())
            receiver = index if by_record else tuple(file.receiver[index].tolist())
            key = (shot, file.interval[index], file.component[index])
            groups[key, repeats[key, receiver]][receiver] = (k, index)
            repeats[key, receiver] += 1
    if len(kinds := {key[2] for key, _ in groups} - {""}) > 1:
        warn(f"the records hold the components {', '.join(sorted(kinds))}, and all are used; --component chooses one")

    plans = []
    for (key, blow), traces in groups.items():
        if options.stack and blow:
            continue
        members = np.array(list(traces.values()))
        order = _along_the_line(members, np.array([files[k].receiver[index] for k, index in members]))
        blows = max(repeats[key, receiver] for receiver in traces) if options.stack else 1
        if options.stack == "subtract" and blows < 2:
            raise InputError(f"{files[members[0, 0]].path} has no opposite blow at its source; add it or drop --stack")
        others = [np.array([groups[key, n].get(r, (-1, -1)) for r in traces])[order] for n in range(1, blows)]
        plans.append(GatherPlan(members[order], tuple(others)))
    return plans


def _samples(files: Sequence[RecordFile], members: np.ndarray) -> np.ndarray:
    """(traces, samples); shorter traces end in NaN."""
    present = members[:, 0] >= 0
    block = np.full((len(members), max(files[k].samples[index] for k, index in members[present])), np.nan)
    for k in np.unique(members[present, 0]):
        rows = np.flatnonzero(members[:, 0] == k)
        for row, trace in zip(rows, files[k].read(members[rows, 1]), strict=True):
            block[row, : len(trace)] = 0 if files[k].dead[members[row, 1]] else trace
    return block


def read_gather(files: Sequence[RecordFile], plan: GatherPlan, options: ReadOptions) -> np.ndarray:
    """The gather's samples, stacked if asked. Traces flagged as dead are zero."""
    first = _samples(files, plan.members)
    total = first.copy()
    for members in plan.repeats:
        for (k, index), (j, other) in zip(plan.members, members, strict=True):
            if j >= 0 and abs(files[k].start[index] - files[j].start[other]) > 0.01 * files[k].interval[index]:
                raise InputError(f"{files[k].path} and {files[j].path} start at different times; drop --stack")
        blow = np.nan_to_num(_samples(files, members))[:, : total.shape[1]]
        blow = np.pad(blow, ((0, 0), (0, total.shape[1] - blow.shape[1])))
        # Of several shear blows, those struck the other way correlate negatively with the first.
        opposite = options.stack == "subtract" and (len(plan.repeats) == 1 or np.nansum(blow * first) < 0)
        total += -blow if opposite else blow
    return total
