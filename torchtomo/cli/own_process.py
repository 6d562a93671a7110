"""What the command may do to a process of its own, and must not do to a caller's."""

import ctypes
import gc
import os
import platform
import sys
from contextlib import AbstractContextManager, nullcontext

# Importing torch makes a million objects that never die, and each search for cycles would visit
# them all. So none is made until they have been set aside, and then only after this many new ones.
OBJECTS_OF_THE_IMPORTS = 2_000_000
OBJECTS_BETWEEN_COLLECTIONS = 100_000
# For glibc's mallopt: blocks up to the first size come from the heap, which keeps the second in
# hand. Or each step of a fit would return its tensors' memory, and fault on every page of the next.
_M_MMAP_THRESHOLD, LARGEST_FROM_THE_HEAP = -3, 32 << 20
_M_TRIM_THRESHOLD, KEPT_IN_HAND = -1, 256 << 20

_is_ours = False


def take_over() -> None:
    """Tune this process, before torch is imported."""
    global _is_ours
    _is_ours = True
    gc.set_threshold(OBJECTS_OF_THE_IMPORTS)
    # Linux then gives large tensors their memory in huge pages, and not 4 kB at a time.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, LARGEST_FROM_THE_HEAP)
        mallopt(_M_TRIM_THRESHOLD, KEPT_IN_HAND)


def _load_what_members_need() -> None:
    """Before the workers are forked, so that it is loaded once."""
    import torchtomo.inversion.invert  # noqa: F401
    from torchtomo.traveltime.backends import HAS_NUMBA

    if HAS_NUMBA:
        from torchtomo.traveltime.kernels.compiling import load_numba

        load_numba()


def ready_to_compute(*, has_members: bool, has_records: bool) -> AbstractContextManager[None]:
    """For the rest of a command. It must come before anything has run on a card."""
    if not _is_ours:
        return nullcontext()
    from torchtomo.numerics.teams import workers

    # Under torchrun, the ranks take the workers' place.
    can_fork = sys.platform == "linux" and os.environ.get("WORLD_SIZE", "1") == "1"
    if can_fork and has_members:
        _load_what_members_need()
    gc.freeze()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    return workers() if can_fork and (has_members or has_records) else nullcontext()
