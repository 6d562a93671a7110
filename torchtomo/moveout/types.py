"""What a moveout search is told, and what it finds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class MoveoutOptions:
    """docs/moveout.md explains each."""

    model: Literal["auto", "line", "hyperbola", "conic", "surface", "sorted"] = "auto"
    candidates: Literal["local", "global"] | Callable[[Gather], Tensor] = (
        "local"  # or a score for every sample
    )
    wavelet: Tensor | None = None  # sampled like the records
    frequency: float | None = None  # Hz, of a Ricker wavelet
    threshold: float = 0.4  # θ
    tolerance: float | None = None  # s
    inlier_ratio: float | None = (
        None  # accept by this share of the candidates, as the paper does with 0.1
    )
    max_events: int = 6
    concave: bool = False
    source: tuple[float, float, float] | None = None  # m: what the sorted model sorts by
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("threshold", "inlier_ratio"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1:
                raise InputError(
                    f"--{name.replace('_', '-')} is {value}; give a share above 0, up to 1"
                )
        for name in ("frequency", "tolerance", "max_events"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} is {value}; give a number above zero")
        if self.wavelet is not None and not (
            self.wavelet.ndim == 1 and self.wavelet.isfinite().all() and self.wavelet.std() > 0
        ):
            raise InputError("the wavelet must be one row of finite samples, not all alike")


@dataclass(frozen=True)
class Event:
    """One arrival across a gather. Tensors are (traces,), in s."""

    time: Tensor  # of the wavelet's main peak, on the fitted curve
    measured: Tensor  # of the inlying candidate; NaN where there is none
    error: float  # the inliers' scatter about the curve
    false_alarms: float  # how many events as good noise alone would give
    source: Tensor | None = None  # (3,), m: where the sorted model put it

    @property
    def inlier(self) -> Tensor:
        return self.measured.isfinite()


@dataclass(frozen=True)
class Moveout:
    """One gather's events, earliest first."""

    gather: Gather
    period: float  # s
    lead: float  # s from the wavelet's onset to its main peak
    candidates: Tensor  # (traces, n), s; NaN where a trace has fewer
    events: list[Event] = field(default_factory=list)
    reason: str = ""  # why there is no event

    def __repr__(self) -> str:
        found = ", ".join(
            f"{e.time.median():.4g} s on {int(e.inlier.sum())} traces" for e in self.events
        )
        return f"Moveout({len(self.events)} events in {len(self.gather)} traces: {found or self.reason})"

    def plot(self) -> "Figure":
        """Draw the gather with its candidates, inliers and fitted curves."""
        from torchtomo.drawing.figure import shown
        from torchtomo.moveout.plot import plot_moveout

        return shown(plot_moveout(self))
