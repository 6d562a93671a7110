"""Where the traces of a SEG-Y or SU file lie, proved against its size before anything is read."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.records.formats.recordfile import check_limits

TEXT_HEADER, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240
# Where the search for blocks of text gives up, when their count is not given.
_MOST_TEXT_HEADERS, _MOST_TRAILERS = 10_000, 1000
_JUDGED_TRACES = 64
IBM, IEEE = 1, 5
# Sample format code: NumPy kind and bytes. "i3" and "u3" are the 24-bit integers.
SAMPLE_TYPES = {IBM: "u4", 2: "i4", 3: "i2", IEEE: "f4", 6: "f8", 7: "i3", 8: "i1"}
SAMPLE_TYPES |= {9: "i8", 10: "u4", 11: "u2", 12: "u8", 15: "u3", 16: "u1"}


class Entry(NamedTuple):
    """A field of the binary file header."""

    byte: int  # counted from 1, as the standard does
    kind: str  # as `struct` spells it


INTERVAL = Entry(3217, "H")
SAMPLES = Entry(3221, "H")
FORMAT_CODE = Entry(3225, "h")
SWEEP_START, SWEEP_END, SWEEP_LENGTH = Entry(3233, "h"), Entry(3235, "h"), Entry(3237, "H")
SWEEP_TYPE = Entry(3239, "h")
CORRELATED = Entry(3249, "h")
AMPLITUDE_RECOVERY = Entry(3253, "h")
MEASUREMENT_SYSTEM = Entry(3255, "h")
EXTENDED_SAMPLES = Entry(3269, "I")
EXTENDED_INTERVAL = Entry(3273, "d")
MAJOR_REVISION, MINOR_REVISION = Entry(3501, "B"), Entry(3502, "B")
TEXT_HEADERS = Entry(3505, "h")
# Revision 2.0 gives this count four bytes. Revision 2.1 gives it the first two, and the survey's
# type the others; and writers do not always say which they follow.
EXTRA_HEADERS_2_0, EXTRA_HEADERS_2_1 = Entry(3507, "i"), Entry(3507, "H")
FIRST_TRACE = Entry(3521, "Q")
TRAILERS = Entry(3529, "i")
TRACE_SAMPLES = 115


@dataclass(frozen=True)
class Structure:
    """The layout of one file."""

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
        """Bytes from one trace to the next."""
        return self.header + self.samples * int(SAMPLE_TYPES[self.code][1])

    @property
    def revision(self) -> int:
        major = self.binary(MAJOR_REVISION)
        # Little-endian writers disagree on whether the two revision bytes swap.
        return max(major, self.binary(MINOR_REVISION)) if self.order == "<" else major

    def binary(self, entry: Entry) -> Any:
        """The value in the file header; 0 for SU."""
        if not self.file_header:
            return 0
        return struct.unpack_from(self.order + entry.kind, self.file_header, entry.byte - 1)[0]

    def rows(self) -> np.ndarray:
        """The bytes of each trace, read on demand."""
        return np.memmap(self.path, np.uint8, "r", self.first, (self.traces, self.stride))

    def field(self, byte: int, kind: str) -> np.ndarray:
        """The trace headers' field at a byte that counts from 1."""
        columns = self.rows()[:, byte - 1 : byte - 1 + int(kind[1])]
        return np.array(columns).view(self.order + kind)[:, 0].astype(np.float64)


def _read(file: BinaryIO, at: int, kind: str) -> int:
    file.seek(at)
    raw = file.read(struct.calcsize(kind))
    return struct.unpack(kind, raw)[0] if len(raw) == struct.calcsize(kind) else 0


def _samples_of_trace_at(file: BinaryIO, start: int, order: str) -> int:
    return _read(file, start + TRACE_SAMPLES - 1, order + "H")


def _format_code(file: BinaryIO, order: str) -> int:
    return _read(file, FORMAT_CODE.byte - 1, order + FORMAT_CODE.kind)


def _after_text_headers(file: BinaryIO, declared: int) -> int:
    if declared >= 0:
        return FILE_HEADER + TEXT_HEADER * declared
    file.seek(FILE_HEADER)
    for _ in range(_MOST_TEXT_HEADERS):
        block = file.read(TEXT_HEADER)
        if any("endtext" in block.decode(code).lower() for code in ("latin-1", "cp500")):
            return file.tell()
    return FILE_HEADER


def _trace_header_sizes(bare: Structure) -> list[int]:
    """The bytes of header that each trace may have, the likeliest first."""
    if bare.revision != 2:
        return [TRACE_HEADER]
    counts = [bare.binary(EXTRA_HEADERS_2_0), bare.binary(EXTRA_HEADERS_2_1)]
    if min(bare.binary(MAJOR_REVISION), bare.binary(MINOR_REVISION)) == 1:
        counts.reverse()
    return [TRACE_HEADER * (1 + count) for count in counts if 0 <= count < 1 << 16]


def _first_trace_offsets(file: BinaryIO, bare: Structure) -> list[int]:
    """Where the first trace may start, the likeliest first."""
    after_text = _after_text_headers(file, bare.binary(TEXT_HEADERS))
    if bare.revision == 2:
        return [bare.binary(FIRST_TRACE) or after_text]
    # Revision 0 leaves the count of text headers unassigned, so it may hold anything.
    return [after_text] if bare.revision == 1 else [FILE_HEADER, after_text]


def _trailer_counts(bare: Structure) -> Sequence[int]:
    """How many blocks of text may follow the last trace. A count of -1 leaves that open."""
    declared = bare.binary(TRAILERS) if bare.revision == 2 else 0
    return [declared] if declared >= 0 else range(_MOST_TRAILERS)


def _segy(path: Path, file: BinaryIO, order: str, head: bytes) -> Structure | str:
    """The structure, or why the sizes do not fit."""
    size = path.stat().st_size
    bare = Structure(path, order, _format_code(file, order), FILE_HEADER, TRACE_HEADER, 0, 0, head)
    extended_samples = bare.binary(EXTENDED_SAMPLES) if bare.revision == 2 else 0
    declared_samples = [extended_samples, bare.binary(SAMPLES)]
    problems = []
    for first, header in product(_first_trace_offsets(file, bare), _trace_header_sizes(bare)):
        first_trace_samples = _samples_of_trace_at(file, min(first, size), order)
        sample_counts = dict.fromkeys(filter(None, [*declared_samples, first_trace_samples]))
        for samples, trailers in product(sample_counts, _trailer_counts(bare)):
            structure = replace(bare, first=first, header=header, samples=samples)
            traces, leftover = divmod(size - TEXT_HEADER * trailers - first, structure.stride)
            if traces <= 0 or leftover:
                problems.append(
                    f"with {samples} samples a trace, it ends inside trace {max(traces, 0)}"
                )
                continue
            check_limits(path, traces, samples)
            structure = replace(structure, traces=traces)
            # With the right stride every trace header gives one sample count, even a wrong one.
            if np.ptp(structure.field(TRACE_SAMPLES, "u2")) == 0:
                return structure
            problems.insert(0, "its traces differ in length")
    return problems[0] if problems else "its headers give no sample count"


def _su(path: Path, file: BinaryIO) -> Structure | None:
    fits = []
    for order in "<>":
        samples = _samples_of_trace_at(file, 0, order)
        traces, rest = divmod(path.stat().st_size, TRACE_HEADER + 4 * samples)
        if samples and traces and not rest:
            check_limits(path, traces, samples)
            structure = Structure(path, order, IEEE, 0, TRACE_HEADER, samples, traces, b"")
            if (structure.field(TRACE_SAMPLES, "u2") == samples).all():
                fits.append(structure)

    def wildness(structure: Structure) -> float:
        """Floats read in the wrong byte order have their exponents all over the range."""
        words = np.array(structure.rows()[:_JUDGED_TRACES, TRACE_HEADER:]).view(
            structure.order + "u4"
        )
        exponents = (words[words > 0] >> 23) & 0xFF
        return float(np.abs(exponents.astype(int) - 127).mean()) if exponents.size else 0.0

    # A count such as 1028 reads the same both ways.
    return min(fits, key=wildness, default=None)


def find_structure(path: Path) -> Structure | None:
    """None if the file is neither SEG-Y nor SU."""
    with path.open("rb") as file:
        head = file.read(FILE_HEADER)
        orders = [order for order in "><" if _format_code(file, order) in SAMPLE_TYPES]
        found = _segy(path, file, orders[0], head) if orders and len(head) == FILE_HEADER else None
        if isinstance(found, Structure):
            return found
        structure = _su(path, file)
    if structure is None and found:
        raise InputError(
            f"{path}: {found}; this SEG-Y file is truncated or damaged, so copy or export it again"
        )
    return structure
