"""What every record format is read into: headers now, samples on demand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtomo.errors import InputError

MAX_SAMPLES = 10_000_000
MAX_TRACES = 10_000_000
# So few traces may be the components of one receiver, which may well stand at the origin.
_FEW_TRACES = 3


class Sweep(NamedTuple):
    """What is said about a vibrator. For any other source, all is left as it is here."""

    start: float = 0.0  # Hz
    end: float = 0.0
    length: float = 0.0  # s
    is_linear: bool = True
    is_correlated: bool | None = None
    pilots: tuple[int, ...] = ()  # the traces that recorded the sweep itself


@dataclass(frozen=True)
class RecordFile:
    """One file's traces. Each array has a row for each, in metres and seconds; NaN is unknown."""

    path: Path
    format: str
    samples: np.ndarray
    interval: np.ndarray
    start: np.ndarray  # the first sample's time after the shot
    source: np.ndarray  # (traces, 3)
    receiver: np.ndarray  # (traces, 3)
    source_station: np.ndarray
    receiver_station: np.ndarray
    record: np.ndarray  # field record number
    dead: np.ndarray  # flagged in the header as dead or as not seismic
    component: np.ndarray  # "x", "y", "z" or ""
    read: Callable[[np.ndarray], list[np.ndarray]]  # the samples of the traces at these indices
    # By topic, which is "interval", "start" or "geometry": why the headers' values cannot be used,
    # and what is doubtful about those that can.
    faults: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    has_only_depths: bool = False  # z is a depth along each hole, and the holes' places are unknown
    offset: np.ndarray | float = 0.0  # as a header states it, perhaps with a sign
    descaling: np.ndarray | float = 1.0  # what takes out the gains that the samples still hold
    is_gained: bool = False  # by the headers, with a gain that changes along the trace
    sweep: Sweep = field(default_factory=Sweep)
    zero_phase: bool = False  # a vibrator's records, once they are correlated

    def __len__(self) -> int:
        return len(self.samples)


def located(file: RecordFile) -> np.ndarray:
    """Which traces have a position at both ends. Headers left at zero give none."""
    known = np.isfinite(file.source).all(-1) & np.isfinite(file.receiver).all(-1)
    if len(file) <= _FEW_TRACES or file.receiver[known].any():
        return known
    # Many sources into one receiver at the origin are a survey. One source into many is not.
    return known & (len(np.unique(file.source[known], axis=0)) > 1)


def check_limits(path: Path, traces: int, samples: int) -> None:
    """Refuse sizes that only a damaged header gives, before any memory is taken for them."""
    sizes = {"traces": (traces, MAX_TRACES), "samples a trace": (samples, MAX_SAMPLES)}
    for what, (count, limit) in sizes.items():
        if count > limit:
            raise InputError(
                f"{path} declares {count:,} {what}, above the limit of {limit:,}; "
                "split or re-export it"
            )
