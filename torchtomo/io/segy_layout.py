"""Where the traces of a SEG-Y or SU file lie, proved against the file's size before anything is allocated."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.recordfile import check_limits

TRACE_HEADER = 240
_TEXT_HEADER, _FILE_HEADER = 3200, 3600
IBM, IEEE = 1, 5
# Sample format code: NumPy kind and bytes. "i3" and "u3" are the 24-bit integers.
SAMPLE_TYPES = {IBM: "u4", 2: "i4", 3: "i2", IEEE: "f4", 6: "f8", 7: "i3", 8: "i1"}
SAMPLE_TYPES |= {9: "i8", 10: "u4", 11: "u2", 12: "u8", 15: "u3", 16: "u1"}


@dataclass(frozen=True)
class Layout:
    path: Path
    order: str  # "<" or ">"
    code: int
    first: int  # byte offset of the first trace
    header: int  # bytes of header before each trace's samples
    samples: int
    traces: int
    file_header: bytes  # empty for SU

    @property
    def stride(self) -> int:
        return self.header + self.samples * int(SAMPLE_TYPES[self.code][1])

    @property
    def revision(self) -> int:
        # Little-endian writers disagree on whether the two revision bytes swap.
        return max(self.file_header[3500:3502], default=0) if self.order == "<" else sum(self.file_header[3500:3501])

    def binary(self, byte: int, kind: str) -> float:
        """The binary header's field at a 1-based byte; 0 for SU."""
        return struct.unpack_from(self.order + kind, self.file_header, byte - 1)[0] if self.file_header else 0

    def rows(self) -> np.ndarray:
        return np.memmap(self.path, np.uint8, "r", self.first, (self.traces, self.stride))

    def field(self, byte: int, kind: str) -> np.ndarray:
        """The trace headers' field at a 1-based byte."""
        columns = self.rows()[:, byte - 1 : byte - 1 + int(kind[1])]
        return np.array(columns).view(self.order + kind)[:, 0].astype(np.float64)


def _read(file: BinaryIO, at: int, kind: str) -> int:
    file.seek(at)
    raw = file.read(struct.calcsize(kind))
    return struct.unpack(kind, raw)[0] if len(raw) == struct.calcsize(kind) else 0


def _after_text_headers(file: BinaryIO, declared: int) -> int:
    if declared >= 0:
        return _FILE_HEADER + _TEXT_HEADER * declared
    file.seek(_FILE_HEADER)
    for _ in range(10_000):
        block = file.read(_TEXT_HEADER)
        if any("endtext" in block.decode(code).lower() for code in ("latin-1", "cp500")):
            return file.tell()
    return _FILE_HEADER


def _segy(path: Path, file: BinaryIO, order: str, head: bytes) -> Layout | str:
    """The layout, or why the sizes do not fit."""
    size = path.stat().st_size
    bare = Layout(path, order, _read(file, 3224, order + "h"), _FILE_HEADER, TRACE_HEADER, 0, 0, head)
    starts = [_after_text_headers(file, int(bare.binary(3505, "h")))]
    header, end, counts = TRACE_HEADER, size, [int(bare.binary(3221, "H"))]
    if bare.revision == 2:
        # The standard gives the count of extra trace headers four bytes; some writers use the first two.
        extra = int(bare.binary(3507, "i"))
        header *= 1 + (extra if 0 <= extra < 1 << 16 else int(bare.binary(3507, "H")))
        starts = [int(bare.binary(3521, "Q")) or starts[0]]
        end -= _TEXT_HEADER * max(int(bare.binary(3529, "i")), 0)
        counts.insert(0, int(bare.binary(3269, "I")))
    elif bare.revision != 1:
        starts.append(_FILE_HEADER)  # revision 0 leaves the count of text headers unassigned
    problem = "its headers give no sample count"
    for first in reversed(starts):
        own = _read(file, min(first, size) + 114, order + "H")
        fits = []
        for samples in dict.fromkeys(filter(None, [*counts, own])):
            stride = header + samples * int(SAMPLE_TYPES[bare.code][1])
            traces, rest = divmod(end - first, stride)
            if traces > 0 and rest == 0:
                check_limits(path, traces, samples)
                fits.append(Layout(path, order, bare.code, first, header, samples, traces, head))
            elif not fits and problem.startswith("its headers"):
                problem = f"with {samples} samples a trace, it ends inside trace {max(traces, 0)}"
        for layout in fits:
            # If the stride is right, the sample count reads the same in every trace header, even where it is wrong.
            if np.ptp(layout.field(115, "u2")) == 0:
                return layout
            problem = "its traces differ in length"
    return problem


def _su(path: Path, file: BinaryIO) -> Layout | None:
    fits = []
    for order in "<>":
        samples = _read(file, 114, order + "H")
        traces, rest = divmod(path.stat().st_size, TRACE_HEADER + 4 * samples)
        if samples and traces and not rest:
            check_limits(path, traces, samples)
            layout = Layout(path, order, IEEE, 0, TRACE_HEADER, samples, traces, b"")
            if (layout.field(115, "u2") == samples).all():
                fits.append(layout)

    def wildness(layout: Layout) -> float:
        """Floats read in the wrong byte order have their exponents all over the range."""
        words = np.array(layout.rows()[:64, TRACE_HEADER:]).view(layout.order + "u4")
        exponents = (words[words > 0] >> 23) & 0xFF
        return float(np.abs(exponents - 127.0).mean()) if exponents.size else 0.0

    # A count such as 1028 reads the same both ways.
    return min(fits, key=wildness, default=None)


def find_layout(path: Path) -> Layout | None:
    """None if the file is neither SEG-Y nor SU."""
    with path.open("rb") as file:
        head = file.read(_FILE_HEADER)
        orders = [
            order for order in "><" if len(head) == _FILE_HEADER and _read(file, 3224, order + "h") in SAMPLE_TYPES
        ]
        found = _segy(path, file, orders[0], head) if orders else None
        if isinstance(found, Layout):
            return found
        layout = _su(path, file)
    if layout is None and found:
        raise InputError(f"{path}: {found}; this SEG-Y file is truncated or damaged, so copy or export it again")
    return layout
