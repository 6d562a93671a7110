"""SEG-2, the engineering seismographs' format."""

import re
import struct
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.recordfile import RecordFile, check_limits
from torchtomo.io.units import LENGTH_UNITS

_BYTE_ORDERS = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
_PACKED = 3
_SAMPLE_TYPES = {1: "i2", 2: "i4", _PACKED: "i2", 4: "f4", 5: "f8"}
_DIRECTIONS = {"X": "x", "Y": "y", "Z": "z", "INLINE": "x", "CROSSLINE": "y", "VERTICAL": "z"}


@dataclass(frozen=True)
class _Trace:
    start: int
    size: int
    samples: int
    code: int
    keywords: dict[str, str]


def is_seg2(head: bytes) -> bool:
    return head[:2] in _BYTE_ORDERS


def _damaged(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: {what}; this SEG-2 file is truncated or damaged, so copy or export it again"
    )


def _keywords(block: bytes, order: str, terminator: bytes) -> dict[str, str]:
    """Follow the length prefixes: some recorders write no terminator."""
    found, at = {}, 0
    while at + 2 <= len(block) and (length := struct.unpack_from(order + "H", block, at)[0]) >= 2:
        text = block[at + 2 : at + length].split(b"\0")[0].removesuffix(terminator)
        if words := text.decode("latin-1").split(None, 1):
            found[words[0].upper()] = words[1].strip() if len(words) > 1 else ""
        at += length
    return found


def _descriptors(path: Path) -> tuple[str, list[_Trace]]:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(32)
        if len(head) < 32:
            raise _damaged(path, "the file header is cut short")
        order = _BYTE_ORDERS[head[:2]]
        table_size, count = struct.unpack_from(order + "HH", head, 4)
        if count == 0 or 4 * count > table_size or 32 + table_size > size:
            raise _damaged(path, f"the table of {count} traces does not fit")
        pointers = struct.unpack_from(f"{order}{count}I", file.read(table_size))
        terminator = head[9 : 9 + min(head[8], 2)]
        shared = _keywords(
            file.read(min(max(min(pointers) - file.tell(), 0), 1 << 20)), order, terminator
        )
        traces = []
        for index, pointer in enumerate(pointers):
            file.seek(pointer)
            block = file.read(32)
            if len(block) < 32:
                raise _damaged(path, f"trace {index} starts beyond the end of the file")
            mark, header_size, _, samples, code = struct.unpack_from(order + "HHIIB", block)
            if mark != 0x4422 or header_size < 32 or code not in _SAMPLE_TYPES or samples == 0:
                raise _damaged(path, f"trace {index} has no valid descriptor")
            length = (
                -(-samples // 4) * 10 if code == _PACKED else samples * int(_SAMPLE_TYPES[code][1])
            )
            if pointer + header_size + length > size:
                raise _damaged(path, f"trace {index} ends beyond the end of the file")
            check_limits(path, count, samples)
            keywords = shared | _keywords(file.read(header_size - 32), order, terminator)
            traces.append(_Trace(pointer + header_size, length, samples, code, keywords))
    spans = sorted(
        (pointer, trace.start + trace.size) for pointer, trace in zip(pointers, traces, strict=True)
    )
    if any(end > following for (_, end), (following, _) in pairwise(spans)):
        raise _damaged(path, "two traces overlap")
    return order, traces


def _decode(raw: bytes, trace: _Trace, order: str) -> np.ndarray:
    values = np.frombuffer(raw, order + _SAMPLE_TYPES[trace.code])
    if trace.code != _PACKED:
        return values.astype(np.float64)
    # Four 4-bit exponents in one word, then four one's-complement mantissas.
    words = values.astype(np.int64).reshape(-1, 5)
    exponents = (words[:, :1] >> np.arange(0, 16, 4)) & 0xF
    return ((words[:, 1:] + (words[:, 1:] < 0)) * 2.0**exponents).ravel()[: trace.samples]


def _numbers(text: str) -> list[float] | None:
    """The numbers in a keyword's value, or None if it holds anything else."""
    # A lone comma is a decimal mark, written by a recorder in a European locale; "1.5,2" and "1,2,3" are lists.
    is_list = "." in text or any(word.count(",") > 1 or word.endswith(",") for word in text.split())
    try:
        values = [float(word) for word in text.replace(",", " " if is_list else ".").split()]
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _component(keywords: dict[str, str]) -> str:
    words = re.split(
        r"[\s_]+",
        f"{keywords.get('REGISTRATION_DIRECTION', '')} {keywords.get('RECEIVER', '')}".upper(),
    )
    return next((_DIRECTIONS[word] for word in words if word in _DIRECTIONS), "")


def read_seg2(path: Path) -> RecordFile:
    order, traces = _descriptors(path)
    faults: dict[str, str] = {}
    doubts: dict[str, str] = {}

    def values(keyword: str, topic: str) -> list[list[float]]:
        parsed = [_numbers(trace.keywords.get(keyword, "")) for trace in traces]
        if None in parsed:
            index = parsed.index(None)
            faults[topic] = (
                f"{keyword} of trace {index} is {traces[index].keywords[keyword]!r}, which is not a number"
            )
        return [numbers or [] for numbers in parsed]

    def scalar(keyword: str, topic: str, default: float) -> np.ndarray:
        return np.array([numbers[0] if numbers else default for numbers in values(keyword, topic)])

    unit = traces[0].keywords.get("UNITS", "").lower().strip(". ")
    if unit not in LENGTH_UNITS and unit not in ("", "none", "unknown", "undefined"):
        faults["geometry"] = f"UNITS is {unit!r}, which is no known length"

    def locations(keyword: str) -> np.ndarray:
        given = values(keyword, "geometry")
        if any(len(numbers) == 2 and numbers[1] != given[0][-1] for numbers in given):
            doubts["geometry"] = (
                f"{keyword} has two numbers, which were read as map x and y, not as x and elevation"
            )
        elif unit not in LENGTH_UNITS and any(given):
            doubts["geometry"] = "the headers name no UNITS, so positions were read as metres"
        rows = [[*numbers, 0.0, 0.0][:3] if numbers else [np.nan] * 3 for numbers in given]
        return np.array(rows) * LENGTH_UNITS.get(unit, 1.0)

    interval = scalar("SAMPLE_INTERVAL", "interval", np.nan)
    if not (interval > 0).all():
        faults.setdefault(
            "interval", f"trace {np.argmin(interval > 0)} has no positive SAMPLE_INTERVAL"
        )
    start = scalar("DELAY", "start", 0.0)
    if (start > 0).any():
        if re.search(r"SUMMIT[ _]X", traces[0].keywords.get("INSTRUMENT", "").upper()):
            doubts["start"] = (
                f"a SUMMIT X writes its pre-trigger as DELAY, so the record starts at {-start.max():g} s"
            )
            start = -np.abs(start)
        else:
            doubts["start"] = (
                f"DELAY was read as a start {start.max():g} s after the shot; some mean a pre-trigger"
            )
    gain = scalar("DESCALING_FACTOR", "gain", 1.0)
    gain[gain == 0] = 1.0

    def read(indices: np.ndarray) -> list[np.ndarray]:
        rows = []
        with path.open("rb") as file, np.errstate(all="ignore"):
            for index in indices:
                file.seek(traces[index].start)
                rows.append(
                    _decode(file.read(traces[index].size), traces[index], order) * gain[index]
                )
        return rows

    kinds = [trace.keywords.get("TRACE_TYPE", "").upper() for trace in traces]
    return RecordFile(
        path=path,
        format="SEG-2",
        samples=np.array([trace.samples for trace in traces]),
        interval=interval,
        start=start,
        source=locations("SOURCE_LOCATION"),
        receiver=locations("RECEIVER_LOCATION"),
        source_station=scalar("SOURCE_STATION_NUMBER", "station", np.nan),
        receiver_station=scalar("RECEIVER_STATION_NUMBER", "station", np.nan),
        record=np.zeros(len(traces), int),
        dead=np.isin(kinds, ["DEAD", "TEST_DATA", "UPHOLE"]),
        component=np.array([_component(trace.keywords) for trace in traces]),
        read=read,
        faults=faults,
        doubts=doubts,
    )
