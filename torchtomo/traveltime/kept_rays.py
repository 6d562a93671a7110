"""Rays that are let go when newer ones need their memory, and traced again if they are wanted.

An inversion holds on to several models: its start, the start of a stage, the present one and a
trial. On a large survey, the rays of each take gigabytes.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from torchtomo.errors import collected_warnings, muted_warnings, warn
from torchtomo.traveltime.ray_matrices import Rays

# Before more are traced, the oldest rays are let go until only so many entries, or 0.25 GB, remain.
MOST_KEPT_ENTRIES = 30_000_000

# The entries of each that is at hand, from the oldest on.
_kept: "WeakKeyDictionary[KeptRays, int]" = WeakKeyDictionary()


class KeptRays:
    """What `trace` gives. Its warnings are held back, since a trial model may be dropped."""

    def __init__(self, trace: Callable[[], Rays]) -> None:
        self._trace = trace
        self._rays: Rays | None = None
        self._notices: list[str] = []

    @property
    def rays(self) -> Rays:
        """Traced now, unless they are at hand."""
        if self._rays is None:
            for oldest in list(_kept):
                if sum(_kept.values()) <= MOST_KEPT_ENTRIES:
                    break
                oldest._rays = None
                del _kept[oldest]
            with muted_warnings(), collected_warnings() as self._notices:
                self._rays = self._trace()
            _kept[self] = len(self._rays.bearings)
        return self._rays

    def give_warnings(self) -> None:
        """Those that were held back."""
        for notice in self._notices:
            warn(notice)
