"""A name for this version of the kernels. It needs no Numba."""

from functools import cache
from hashlib import sha256
from pathlib import Path

DIGITS = 12


@cache
def source_digest() -> str:
    """It changes with any file of the solver, since the kernels take constants from those too."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:DIGITS]
