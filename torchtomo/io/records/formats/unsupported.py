"""Formats that torchtomo knows by sight but does not read, so that it can refuse them by name."""

import re
from pathlib import Path

_CONVERT = "convert it to SEG-Y or SEG-2"
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b\x08": "a gzip archive",
    b"BZh": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
}
_BY_FIRST_BYTES = {b"\x89HDF": "HDF5", b"TDSm": "TDMS", b"MS\x03": "miniSEED 3"}
# These have no mark of their own in the file.
_BY_ENDING = {
    ".segd": "SEG-D",
    ".sgd": "SEG-D",
    ".dt1": "pulseEKKO DT1",
    ".dzt": "GSSI DZT",
    ".iprb": "ImpulseRadar IPRB",
    ".sac": "SAC",
}
# SEG-D opens with a file number and one of these format codes, both in binary-coded decimal.
_SEG_D = re.compile(r"([0-9]{4}|ffff)(00|80|90)(15|22|24|36|38|42|44|48|58|80)[0-9a-f]{12}[0-9]{2}")
_SEG_D_TAPE_LABEL = re.compile(rb"[ 0-9]{4}SD[0-9]\.[0-9]")
_HEAD_BYTES = 32


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def unread_records(path: Path) -> str | None:
    """What the file is and what to do about it, if it holds records that are not read."""
    head = _head(path)
    names = [name for mark, name in _BY_FIRST_BYTES.items() if head.startswith(mark)]
    if _SEG_D.match(head.hex()) or _SEG_D_TAPE_LABEL.match(head):
        names.append("SEG-D")
    if path.suffix.lower() in _BY_ENDING:
        names.append(_BY_ENDING[path.suffix.lower()])
    return f"{path} is {names[0]}, which torchtomo does not read; {_CONVERT}" if names else None


def unread_archive(path: Path) -> str | None:
    """What the file is and what to do about it, if it is an archive."""
    head = _head(path)
    names = [name for mark, name in _ARCHIVES.items() if head.startswith(mark)]
    return f"{path} is {names[0]}; unpack it, and give the records inside" if names else None
