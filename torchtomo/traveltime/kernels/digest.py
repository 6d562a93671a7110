"""A name for this version of the kernels. It needs no Numba."""

from functools import cache
from hashlib import sha256
from pathlib import Path

DIGITS = 12


@cache
def source_digest(part: str = "traveltime") -> str:
    """It changes with any file of that `part` of the package, whose constants its kernels use."""
    files = sorted((Path(__file__).parents[2] / part).rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:DIGITS]
