from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchtomo.data.display import span
from torchtomo.data.picked import picked_panel
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Gather:
    """The traces of one shot, with neighbours side by side.

    traces : (traces, samples). A trace shorter than the rest ends in NaN.
    interval : s between samples.
    survey : where each trace was shot and recorded, if known.
    start : s from the shot to the first sample, for all traces or (traces,).
    origin : each trace's file, and its index there.
    record : the field record number.
    """

    traces: Tensor
    interval: float
    survey: Survey | None = None
    start: Tensor | float = 0.0
    origin: tuple[tuple[str, int], ...] | None = None
    record: int | None = None

    def __post_init__(self) -> None:
        if self.traces.ndim != 2 or not self.traces.numel():
            raise InputError(
                f"traces have the shape {tuple(self.traces.shape)}; give (traces, samples)"
            )
        if not 0 < self.interval < float("inf"):
            raise InputError(
                f"the sample interval is {self.interval}; give a time above zero, in seconds"
            )
        if self.survey is not None and len(self.survey) != len(self):
            raise InputError(
                f"{len(self)} traces but {len(self.survey)} positions; give one pair for each trace"
            )

    def __len__(self) -> int:
        return len(self.traces)

    def __repr__(self) -> str:
        timing = (
            f"{self.traces.shape[1]} samples at {self.interval:g} s from {span(self.starts, 's')}"
        )
        place = (
            "no geometry"
            if self.survey is None
            else f"offsets {span(self.offset.round(decimals=3), 'm')}"
        )
        return f"Gather({len(self)} traces of {timing}, {place})"

    @property
    def starts(self) -> Tensor:
        """(traces,), s."""
        return torch.as_tensor(self.start, dtype=torch.float64, device=self.traces.device).expand(
            len(self)
        )

    @property
    def end(self) -> float:
        """The time of the latest sample, s."""
        return float(self.starts.max()) + self.interval * (self.traces.shape[1] - 1)

    @property
    def offset(self) -> Tensor:
        """(traces,), m; zero where the geometry is unknown."""
        return (
            torch.zeros_like(self.starts)
            if self.survey is None
            else self.survey.offset.nan_to_num()
        )

    @property
    def placed(self) -> tuple[Survey, Sequence[tuple[str, int]]]:
        """The survey and the origin, with zeros and blanks standing in for what is unknown."""
        nowhere = self.traces.new_zeros(len(self), 3)
        survey = Survey(nowhere, nowhere) if self.survey is None else self.survey
        return survey, self.origin or [("", index) for index in range(len(self))]

    def plot(self, picks: Picks | None = None) -> "Figure":
        """Draw the traces; with a survey's `picks`, the first breaks and those of its rows that belong here."""
        from torchtomo.drawing.figure import shown
        from torchtomo.drawing.gathers import picked_gathers

        return shown(picked_gathers([picked_panel(self, picks)]))

    def to(self, device: torch.device | str) -> "Gather":
        survey = None if self.survey is None else self.survey.to(device)
        return replace(
            self, traces=self.traces.to(device), survey=survey, start=self.starts.to(device)
        )


def as_gathers(gathers: Gather | Sequence[Gather]) -> Sequence[Gather]:
    gathers = [gathers] if isinstance(gathers, Gather) else gathers
    if len(gathers) == 0:
        raise InputError("there are no gathers; give at least one")
    return gathers
