"""A name for this version of the kernels. It needs no Numba."""

from functools import cache
from hashlib import sha256
from pathlib import Path

DIGITS = 12


@cache
def source_digest(part: str = "traveltime") -> str:
    """It changes with any file of the solver or of that `part`, since its kernels draw on those."""
    package = Path(__file__).parents[2]
    files = sorted({path for own in ("traveltime", part) for path in (package / own).rglob("*.py")})
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:DIGITS]
