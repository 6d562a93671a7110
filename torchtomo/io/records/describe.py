"""What is in a set of record files, for `torchtomo info`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtomo.errors import spelled
from torchtomo.io.records.formats.recordfile import RecordFile, located
from torchtomo.io.records.gathers import plan_gathers
from torchtomo.io.records.geometry import crs_for
from torchtomo.io.records.header_doubts import Headers, header_doubts
from torchtomo.io.records.opening import unplaced_traces
from torchtomo.io.records.options import ReadOptions
from torchtomo.io.tables.positions import read_surface
from torchtomo.layout.decide import understand
from torchtomo.layout.describe import in_words

_CHUNK_SAMPLES = 4_000_000


def _range(values: np.ndarray) -> list[float]:
    return [values.min().item(), values.max().item()]


def _ends(files: Sequence[RecordFile]) -> dict[str, Any] | None:
    pairs = Headers(files).pairs
    if not len(pairs):
        return None
    described: dict[str, Any] = {"offset_m": _range(pairs.offset)}
    for end, points in (("source", pairs.shots), ("receiver", pairs.stations)):
        described[f"{end}s"] = len(points)
        described |= {f"{end}_{axis}_m": _range(points[:, k]) for k, axis in enumerate("xyz")}
    return described


def _amplitudes(file: RecordFile) -> tuple[float | None, int]:
    """The mean absolute amplitude, and the number of dead traces."""
    total = 0.0
    count = dead = 0
    chunks = min(len(file), file.samples.sum() // _CHUNK_SAMPLES + 1)
    for indices in np.array_split(np.arange(len(file)), chunks):
        for index, trace in zip(indices, file.read(indices), strict=True):
            finite = trace[np.isfinite(trace)]
            with np.errstate(over="ignore"):
                total += float(np.abs(finite).sum())
            count += len(finite)
            dead += bool(file.dead[index] or not len(finite) or finite.min() == finite.max())
    return total / count if count and np.isfinite(total) else None, dead


def _file(file: RecordFile) -> dict[str, Any]:
    mean_amplitude, dead = _amplitudes(file)
    described = {
        "path": str(file.path),
        "format": file.format,
        "traces": len(file),
        "samples": int(file.samples.max()),
        "sample_interval_s": float(file.interval[0]),
        "first_sample_s": float(file.start[0]),
        "mean_abs_amplitude": mean_amplitude,
        "dead_traces": dead,
        "traces_with_positions": int(located(file).sum()),
        "geometry": _ends([file]),
    }
    by_trace = {
        "samples": file.samples,
        "sample_interval_s": file.interval,
        "first_sample_s": file.start,
    }
    return described | {
        f"{name}_range": _range(values) for name, values in by_trace.items() if np.ptp(values)
    }


def _layout(files: Sequence[RecordFile], options: ReadOptions) -> dict[str, str]:
    """As far as the positions alone can tell."""
    pairs = Headers(files).pairs
    topography = None
    if options.topography is not None:
        topography = read_surface(options.topography, pairs.sensors, crs_for(options))
    layout = understand(pairs, options.layout, has_topography=topography is not None)
    described = {"kind": layout.kind, "description": in_words(layout, pairs, topography)}
    if layout.other_reading:
        described["other_reading"] = spelled(layout.other_reading)
    return described


def describe(files: Sequence[RecordFile], options: ReadOptions) -> dict[str, Any]:
    """In values that JSON can hold."""
    geometry = _ends(files)
    gathers = plan_gathers(files, options, by_record=geometry is None)
    faults = [
        f"{file.path}: {file.faults['geometry']}" for file in files if "geometry" in file.faults
    ]
    doubts = header_doubts(files, options)
    warnings = faults[:1] if faults and geometry is None else [doubt.message for doubt in doubts]
    if geometry is not None and (unplaced := unplaced_traces(files)):
        warnings.append(unplaced)
    has_offsets = geometry is not None and geometry["offset_m"][1] > 0
    has_shape = has_offsets and not any(doubt.condemns for doubt in doubts)
    blows = [members for gather in gathers for members in (gather.members, *gather.repeats)]
    return {
        "files": [_file(file) for file in files],
        "traces": sum(map(len, files)),
        "traces_used": sum(int((members[:, 0] >= 0).sum()) for members in blows),
        "gathers": len(gathers),
        "geometry": geometry,
        "layout": _layout(files, options) if has_shape else None,
        "warnings": [spelled(warning) for warning in warnings],
    }
