"""What is in a set of record files, for `torchtomo info`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtomo.io.gathers import plan_gathers
from torchtomo.io.geometry import read_topography
from torchtomo.io.header_doubts import Headers, header_doubts
from torchtomo.io.recordfile import RecordFile, located
from torchtomo.io.records import ReadOptions, unplaced_traces
from torchtomo.layout.decide import understand
from torchtomo.layout.describe import in_words

_CHUNK_SAMPLES = 4_000_000


def _ends(files: Sequence[RecordFile]) -> dict[str, Any] | None:
    ends = {
        end: np.concatenate([getattr(file, end)[located(file)] for file in files])
        for end in ("source", "receiver")
    }
    if not len(ends["source"]):
        return None
    offset = np.linalg.norm(ends["receiver"] - ends["source"], axis=-1)
    described: dict[str, Any] = {"offset_m": [offset.min(), offset.max()]}
    for end, points in ends.items():
        described[f"{end}s"] = len(np.unique(points, axis=0))
        described |= {
            f"{end}_{axis}_m": [v.min(), v.max()] for axis, v in zip("xyz", points.T, strict=True)
        }
    return described


def _file(file: RecordFile) -> dict[str, Any]:
    total, count, dead = 0.0, 0, 0
    for indices in np.array_split(
        np.arange(len(file)), min(len(file), file.samples.sum() // _CHUNK_SAMPLES + 1)
    ):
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
        "traces_with_positions": int(located(file).sum()),
        "geometry": _ends([file]),
    }
    varying = {
        "samples": file.samples,
        "sample_interval_s": file.interval,
        "first_sample_s": file.start,
    }
    return described | {
        f"{k}_range": [v.min().item(), v.max().item()] for k, v in varying.items() if np.ptp(v)
    }


def _layout(files: Sequence[RecordFile], options: ReadOptions) -> dict[str, str]:
    """As far as the positions alone can tell."""
    pairs = Headers(files).pairs
    topography = None if options.topography is None else read_topography(options.topography)
    layout = understand(pairs, options.layout, has_topography=topography is not None)
    described = {"kind": layout.kind, "description": in_words(layout, pairs, topography)}
    return described | ({"other_reading": layout.other_reading} if layout.other_reading else {})


def describe(files: Sequence[RecordFile], options: ReadOptions) -> dict[str, Any]:
    geometry = _ends(files)
    gathers = plan_gathers(files, options, by_record=geometry is None)
    faults = [
        f"{file.path}: {file.faults['geometry']}" for file in files if "geometry" in file.faults
    ]
    doubts = header_doubts(files, options)
    warnings = faults[:1] if faults and geometry is None else [doubt.message for doubt in doubts]
    if geometry is not None and (unplaced := unplaced_traces(files)):
        warnings.append(unplaced)
    has_shape = (
        geometry is not None
        and geometry["offset_m"][1] > 0
        and not any(doubt.condemns for doubt in doubts)
    )
    return {
        "files": [_file(file) for file in files],
        "traces": sum(map(len, files)),
        "traces_used": sum(
            int((members[:, 0] >= 0).sum()) for g in gathers for members in (g.members, *g.repeats)
        ),
        "gathers": len(gathers),
        "geometry": geometry,
        "layout": _layout(files, options) if has_shape else None,
        "warnings": warnings,
    }
