"""Where a user says that a SEG-Y file keeps its positions."""

import re

from torchtomo.errors import InputError
from torchtomo.io.records.formats.segy_structure import TRACE_HEADER
from torchtomo.io.tables.headings import identify

# For each quantity, its first byte from 1 and its kind, as NumPy spells that.
HeaderBytes = dict[str, tuple[int, str]]
_QUANTITIES = [
    *(f"{end}_{axis}" for end in ("source", "receiver") for axis in ("x", "y", "z", "depth")),
    "offset",
]


def parsed_bytes(text: str | None) -> HeaderBytes:
    """From such as "sx=181,rx=189:f4"."""
    stated = {}
    for entry in text.split(",") if text else ():
        parts = re.fullmatch(r"(.+)=\s*([0-9]{1,3})(?::(i2|i4|f4))?", entry.strip())
        meaning = identify(parts[1] if parts else "")
        quantity = meaning.quantity.replace("_elevation", "_z")
        if not parts or quantity not in _QUANTITIES or meaning.unit:
            raise InputError(
                f"`header_bytes` has {entry!r}; give entries such as source_x=181 or "
                f"receiver_z=197:i2, for any of {', '.join(_QUANTITIES)}"
            )
        byte, kind = int(parts[2]), parts[3] or "i4"
        if not 1 <= byte <= TRACE_HEADER + 1 - int(kind[1]):
            raise InputError(f"`header_bytes` has {entry!r}; a trace header has bytes 1 to 240")
        stated[quantity] = byte, kind
    return stated
