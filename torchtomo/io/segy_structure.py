"""Where the traces of a SEG-Y or SU file lie, proved against the file's size before anything is allocated."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.recordfile import check_limits

TRACE_HEADER = 240
_TEXT_HEADER, _FILE_HEADER = 3200, 3600
_MOST_TRAILERS = 1000  # that are tried when their count is not given
IBM, IEEE = 1, 5
# Sample format code: NumPy kind and bytes. "i3" and "u3" are the 24-bit integers.
SAMPLE_TYPES = {IBM: "u4", 2: "i4", 3: "i2", IEEE: "f4", 6: "f8", 7: "i3", 8: "i1"}
SAMPLE_TYPES |= {9: "i8", 10: "u4", 11: "u2", 12: "u8", 15: "u3", 16: "u1"}


@dataclass(frozen=True)
class Structure:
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
        return (
            max(self.file_header[3500:3502], default=0)
            if self.order == "<"
            else sum(self.file_header[3500:3501])
        )

    def binary(self, byte: int, kind: str) -> float:
        """The binary header's field at a 1-based byte; 0 for SU."""
        return (
            struct.unpack_from(self.order + kind, self.file_header, byte - 1)[0]
            if self.file_header
            else 0
        )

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


def _trace_header_sizes(bare: Structure) -> list[int]:
    """The bytes of header that each trace may have, the likeliest first."""
    if bare.revision != 2:
        return [TRACE_HEADER]
    # Revision 2.0 gives the count of extra headers four bytes. Revision 2.1 gives it the first two,
    # and the survey's type the others; and writers do not always say which they follow.
    counts = [int(bare.binary(3507, "i")), int(bare.binary(3507, "H"))]
    if min(bare.file_header[3500:3502]) == 1:
        counts.reverse()
    return [TRACE_HEADER * (1 + count) for count in counts if 0 <= count < 1 << 16]


def _first_trace_offsets(file: BinaryIO, bare: Structure) -> list[int]:
    """Where the first trace may start, the likeliest first."""
    after_text = _after_text_headers(file, int(bare.binary(3505, "h")))
    if bare.revision == 2:
        return [int(bare.binary(3521, "Q")) or after_text]
    # Revision 0 leaves the count of text headers unassigned, so it may hold anything.
    return [after_text] if bare.revision == 1 else [_FILE_HEADER, after_text]


def _trailer_counts(bare: Structure) -> Sequence[int]:
    """How many blocks of text may follow the last trace. A count of -1 leaves that open."""
    declared = int(bare.binary(3529, "i")) if bare.revision == 2 else 0
    return [declared] if declared >= 0 else range(_MOST_TRAILERS)


def _segy(path: Path, file: BinaryIO, order: str, head: bytes) -> Structure | str:
    """The structure, or why the sizes do not fit."""
    size = path.stat().st_size
    bare = Structure(
        path, order, _read(file, 3224, order + "h"), _FILE_HEADER, TRACE_HEADER, 0, 0, head
    )
    declared_samples = [
        int(bare.binary(3269, "I")) * (bare.revision == 2),
        int(bare.binary(3221, "H")),
    ]
    problems = []
    for first, header in product(_first_trace_offsets(file, bare), _trace_header_sizes(bare)):
        first_trace_samples = _read(file, min(first, size) + 114, order + "H")
        sample_counts = dict.fromkeys(filter(None, [*declared_samples, first_trace_samples]))
        for samples, trailers in product(sample_counts, _trailer_counts(bare)):
            structure = replace(bare, first=first, header=header, samples=samples)
            traces, leftover = divmod(size - _TEXT_HEADER * trailers - first, structure.stride)
            if traces <= 0 or leftover:
                problems.append(
                    f"with {samples} samples a trace, it ends inside trace {max(traces, 0)}"
                )
                continue
            check_limits(path, traces, samples)
            structure = replace(structure, traces=traces)
            # With the right stride every trace header gives one sample count, even a wrong one.
            if np.ptp(structure.field(115, "u2")) == 0:
                return structure
            problems.insert(0, "its traces differ in length")
    return problems[0] if problems else "its headers give no sample count"


def _su(path: Path, file: BinaryIO) -> Structure | None:
    fits = []
    for order in "<>":
        samples = _read(file, 114, order + "H")
        traces, rest = divmod(path.stat().st_size, TRACE_HEADER + 4 * samples)
        if samples and traces and not rest:
            check_limits(path, traces, samples)
            structure = Structure(path, order, IEEE, 0, TRACE_HEADER, samples, traces, b"")
            if (structure.field(115, "u2") == samples).all():
                fits.append(structure)

    def wildness(structure: Structure) -> float:
        """Floats read in the wrong byte order have their exponents all over the range."""
        words = np.array(structure.rows()[:64, TRACE_HEADER:]).view(structure.order + "u4")
        exponents = (words[words > 0] >> 23) & 0xFF
        return float(np.abs(exponents - 127.0).mean()) if exponents.size else 0.0

    # A count such as 1028 reads the same both ways.
    return min(fits, key=wildness, default=None)


def find_structure(path: Path) -> Structure | None:
    """None if the file is neither SEG-Y nor SU."""
    with path.open("rb") as file:
        head = file.read(_FILE_HEADER)
        orders = [
            order
            for order in "><"
            if len(head) == _FILE_HEADER and _read(file, 3224, order + "h") in SAMPLE_TYPES
        ]
        found = _segy(path, file, orders[0], head) if orders else None
        if isinstance(found, Structure):
            return found
        structure = _su(path, file)
    if structure is None and found:
        raise InputError(
            f"{path}: {found}; this SEG-Y file is truncated or damaged, so copy or export it again"
        )
    return structure
