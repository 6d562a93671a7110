"""What is in a set of record files, for `torchtomo info`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtomo.io.gathers import plan_gathers
from torchtomo.io.recordfile import RecordFile
from torchtomo.io.records import ReadOptions, geometry_doubts, located

_CHUNK_SAMPLES = 4_000_000


def _ends(files: Sequence[RecordFile]) -> dict[str, Any] | None:
    ends = {
        end: np.concatenate([getattr(file, end)[located(file)] for file in files]) for end in ("source", "receiver")
    }
    if not len(ends["source"]):
        return None
    offset = np.linalg.norm(ends["receiver"] - ends["source"], axis=-1)
    described: dict[str, Any] = {"offset_m": [offset.min(), offset.max()]}
    for end, points in ends.items():
        described[f"{end}s"] = len(np.unique(points, axis=0))
        described |= {f"{end}_{axis}_m": [v.min(), v.max()] for axis, v in zip("xyz", points.T, strict=True)}
    return described


def _file(file: RecordFile) -> dict[str, Any]:
    total, count, dead = 0.0, 0, 0
    for indices in np.array_split(np.arange(len(file)), min(len(file), file.samples.sum() // _CHUNK_SAMPLES + 1)):
        for index, trace in zip(indices, file.read(indices), strict=True):
            finite = trace[np.isfinite(trace)]
            with np.errstate(over="ignore"):
                total, count = total + float(np.abs(finite).sum()), count + len(finite)
            dead += bool(file.dead[index] or not len(finite) or finite.min() == finite.max())
    described = {
        "path": str(file.path),
        "format": file.format,
        "traces": len(file),
        "samples": int(file.samples.max()),
        "sample_interval_s": float(file.interval[0]),
        "first_sample_s": float(file.start[0]),
        "mean_abs_amplitude": total / count if count and np.isfinite(total) else None,
        "dead_traces": dead,
        "geometry": _ends([file]),
    }
    varying = {"samples": file.samples, "sample_interval_s": file.interval, "first_sample_s": file.start}
    return described | {f"{k}_range": [v.min().item(), v.max().item()] for k, v in varying.items() if np.ptp(v)}


def describe(files: Sequence[RecordFile], options: ReadOptions) -> dict[str, Any]:
    geometry = _ends(files)
    faults = [f"{file.path}: {file.faults['geometry']}" for file in files if "geometry" in file.faults]
    doubts = [] if options.placing_files else faults[:1] or geometry_doubts(files)
    return {
        "files": [_file(file) for file in files],
        "traces": sum(map(len, files)),
        "gathers": len(plan_gathers(files, options, by_record=geometry is None)),
        "geometry": geometry,
        "warnings": doubts,
    }
