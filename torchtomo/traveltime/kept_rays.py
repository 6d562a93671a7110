"""Rays that are let go when newer ones need their memory, and traced again if they are wanted.

An inversion holds on to several models: its start, the start of a stage, the present one and a
trial. On a large survey, the rays of each take gigabytes.
"""

from collections.abc import Callable
from weakref import WeakSet

from torchtomo.errors import collected_warnings, muted_warnings, warn
from torchtomo.traveltime.ray_matrices import Rays

# Rays with more entries than this, which take 80 MB, are kept only until others are traced.
MOST_KEPT_ENTRIES = 10_000_000

_large: "WeakSet[KeptRays]" = WeakSet()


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
            for other in _large:
                other._rays = None
            with muted_warnings(), collected_warnings() as self._notices:
                self._rays = self._trace()
            if len(self._rays.bearings) > MOST_KEPT_ENTRIES:
                _large.add(self)
        return self._rays

    def give_warnings(self) -> None:
        """Those that were held back."""
        for notice in self._notices:
            warn(notice)
