"""SEG-2, the engineering seismographs' format."""

import math
import re
import struct
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.records.formats.recordfile import RecordFile, check_limits
from torchtomo.io.tables.units import LENGTH_UNITS

_BYTE_ORDERS = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
# In bytes: the block that opens the file, and each trace.
_BLOCK = 32
_TRACE_MARK = 0x4422
_MOST_KEYWORD_BYTES = 1 << 20
# In this format, each four samples take five words: their exponents, and then their mantissas.
_PACKED = 3
_SAMPLE_TYPES = {1: "i2", 2: "i4", _PACKED: "i2", 4: "f4", 5: "f8"}
_DIRECTIONS = {"X": "x", "Y": "y", "Z": "z", "INLINE": "x", "CROSSLINE": "y", "VERTICAL": "z"}


@dataclass(frozen=True)
class _Trace:
    start: int  # of its samples, in bytes
    size: int
    samples: int
    code: int
    keywords: dict[str, str]


def is_seg2(head: bytes) -> bool:
    """By a file's first bytes."""
    return head[:2] in _BYTE_ORDERS


def _damaged(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: {what}; this SEG-2 file is truncated or damaged, so copy or export it again"
    )


def _keywords(block: bytes, order: str, terminator: bytes) -> dict[str, str]:
    """Follow the length prefixes, since some recorders write no terminator."""
    found = {}
    at = 0
    while at + 2 <= len(block) and (length := struct.unpack_from(order + "H", block, at)[0]) >= 2:
        text = block[at + 2 : at + length].split(b"\0")[0].removesuffix(terminator)
        if words := text.decode("latin-1").split(None, 1):
            found[words[0].upper()] = words[1].strip() if len(words) > 1 else ""
        at += length
    return found


def _data_size(samples: int, code: int) -> int:
    words = 5 * math.ceil(samples / 4) if code == _PACKED else samples
    return words * np.dtype(_SAMPLE_TYPES[code]).itemsize


def _descriptors(path: Path) -> tuple[str, list[_Trace]]:
    """The byte order, and where each trace lies."""
    file_size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_BLOCK)
        if len(head) < _BLOCK:
            raise _damaged(path, "the file header is cut short")
        order = _BYTE_ORDERS[head[:2]]
        table_size, count = struct.unpack_from(order + "HH", head, 4)
        if count == 0 or 4 * count > table_size or _BLOCK + table_size > file_size:
            raise _damaged(path, f"the table of {count} traces does not fit")
        pointers = struct.unpack_from(f"{order}{count}I", file.read(table_size))
        terminator = head[9 : 9 + min(head[8], 2)]
        shared_size = min(max(min(pointers) - file.tell(), 0), _MOST_KEYWORD_BYTES)
        shared = _keywords(file.read(shared_size), order, terminator)

        traces = []
        for index, pointer in enumerate(pointers):
            file.seek(pointer)
            block = file.read(_BLOCK)
            if len(block) < _BLOCK:
                raise _damaged(path, f"trace {index} starts beyond the end of the file")
            mark, header_size, _, samples, code = struct.unpack_from(order + "HHIIB", block)
            if (
                mark != _TRACE_MARK
                or header_size < _BLOCK
                or code not in _SAMPLE_TYPES
                or not samples
            ):
                raise _damaged(path, f"trace {index} has no valid descriptor")
            size = _data_size(samples, code)
            if pointer + header_size + size > file_size:
                raise _damaged(path, f"trace {index} ends beyond the end of the file")
            check_limits(path, count, samples)
            keywords = shared | _keywords(file.read(header_size - _BLOCK), order, terminator)
            traces.append(_Trace(pointer + header_size, size, samples, code, keywords))

    spans = sorted(zip(pointers, (trace.start + trace.size for trace in traces), strict=True))
    if any(end > following for (_, end), (following, _) in pairwise(spans)):
        raise _damaged(path, "two traces overlap")
    return order, traces


def _decode(raw: bytes, trace: _Trace, order: str) -> np.ndarray:
    values = np.frombuffer(raw, order + _SAMPLE_TYPES[trace.code])
    if trace.code != _PACKED:
        return values.astype(np.float64)
    words = values.astype(np.int64).reshape(-1, 5)
    exponents = (words[:, :1] >> np.arange(0, 16, 4)) & 0xF
    mantissas = words[:, 1:] + (words[:, 1:] < 0)  # they are in one's complement
    return (mantissas * 2.0**exponents).ravel()[: trace.samples]


def _numbers(text: str) -> list[float] | None:
    """The numbers in a keyword's value, or None if it holds anything else."""
    # A lone comma is a European recorder's decimal mark, but "1.5,2" and "1,2,3" are lists.
    is_list = "." in text or any(word.count(",") > 1 or word.endswith(",") for word in text.split())
    try:
        values = [float(word) for word in text.replace(",", " " if is_list else ".").split()]
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _component(keywords: dict[str, str]) -> str:
    text = f"{keywords.get('REGISTRATION_DIRECTION', '')} {keywords.get('RECEIVER', '')}"
    words = re.split(r"[\s_]+", text.upper())
    return next((_DIRECTIONS[word] for word in words if word in _DIRECTIONS), "")


class _Keywords:
    """The traces' keywords as numbers, with the faults and the doubts that reading them raises."""

    def __init__(self, traces: list[_Trace]) -> None:
        self._each = [trace.keywords for trace in traces]
        self.faults: dict[str, str] = {}
        self.doubts: dict[str, str] = {}

    def _values(self, keyword: str, topic: str) -> list[list[float]]:
        parsed = [_numbers(keywords.get(keyword, "")) for keywords in self._each]
        if None in parsed:
            index = parsed.index(None)
            text = self._each[index][keyword]
            self.faults[topic] = f"{keyword} of trace {index} is {text!r}, which is not a number"
        return [numbers or [] for numbers in parsed]

    def scalar(self, keyword: str, topic: str, default: float = np.nan) -> np.ndarray:
        return np.array(
            [numbers[0] if numbers else default for numbers in self._values(keyword, topic)]
        )

    def locations(self, keyword: str) -> np.ndarray:
        unit = self._each[0].get("UNITS", "").lower().strip(". ")
        if unit not in LENGTH_UNITS and unit not in ("", "none", "unknown", "undefined"):
            self.faults["geometry"] = f"UNITS is {unit!r}, which is no known length"
        given = self._values(keyword, "geometry")
        second_numbers = {numbers[1] for numbers in given if len(numbers) == 2}
        if second_numbers - set(given[0][-1:]):
            self.doubts["geometry"] = (
                f"{keyword} has two numbers, which were read as map x and y, not as x and elevation"
            )
        elif unit not in LENGTH_UNITS and any(given):
            self.doubts["geometry"] = "the headers name no UNITS, so positions were read as metres"
        rows = [[*numbers, 0.0, 0.0][:3] if numbers else [np.nan] * 3 for numbers in given]
        return np.array(rows) * LENGTH_UNITS.get(unit, 1.0)

    def interval(self) -> np.ndarray:
        interval = self.scalar("SAMPLE_INTERVAL", "interval")
        if not (interval > 0).all():
            index = np.argmin(interval > 0)
            self.faults.setdefault("interval", f"trace {index} has no positive SAMPLE_INTERVAL")
        return interval

    def start(self) -> np.ndarray:
        delay = self.scalar("DELAY", "start", 0.0)
        if not (delay > 0).any():
            return delay
        if re.search(r"SUMMIT[ _]X", self._each[0].get("INSTRUMENT", "").upper()):
            self.doubts["start"] = (
                "a SUMMIT X writes its pre-trigger as DELAY, "
                f"so the record starts at {-delay.max():g} s"
            )
            return -np.abs(delay)
        self.doubts["start"] = (
            f"DELAY was read as a start {delay.max():g} s after the shot; some mean a pre-trigger"
        )
        return delay


def read_seg2(path: Path) -> RecordFile:
    """The samples are scaled by their DESCALING_FACTOR."""
    order, traces = _descriptors(path)
    keywords = _Keywords(traces)
    gain = keywords.scalar("DESCALING_FACTOR", "gain", 1.0)
    gain[gain == 0] = 1.0

    def read(indices: np.ndarray) -> list[np.ndarray]:
        rows = []
        with path.open("rb") as file, np.errstate(all="ignore"):
            for index in indices:
                trace = traces[index]
                file.seek(trace.start)
                rows.append(_decode(file.read(trace.size), trace, order) * gain[index])
        return rows

    kinds = [trace.keywords.get("TRACE_TYPE", "").upper() for trace in traces]
    return RecordFile(
        path=path,
        format="SEG-2",
        samples=np.array([trace.samples for trace in traces]),
        interval=keywords.interval(),
        start=keywords.start(),
        source=keywords.locations("SOURCE_LOCATION"),
        receiver=keywords.locations("RECEIVER_LOCATION"),
        source_station=keywords.scalar("SOURCE_STATION_NUMBER", "station"),
        receiver_station=keywords.scalar("RECEIVER_STATION_NUMBER", "station"),
        record=np.zeros(len(traces), int),
        dead=np.isin(kinds, ["DEAD", "TEST_DATA", "UPHOLE"]),
        component=np.array([_component(trace.keywords) for trace in traces]),
        read=read,
        faults=keywords.faults,
        doubts=keywords.doubts,
    )
