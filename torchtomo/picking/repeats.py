"""From the picks of stacks to a row for every trace, with the blows' scatter in its error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.gather import origins_of, shapes_of
from torchtomo.data.picks import BLOW_LAG, Picks
from torchtomo.errors import warn
from torchtomo.numerics.arrays import STD_PER_MAD, group_medians
from torchtomo.picking.checks.steps import NEXT_LOBE
from torchtomo.picking.traces.conditioning import FALSE_BLOW, FAULTS, SOUND
from torchtomo.picking.traces.stacks import Blow, StackedGathers


def _scatter(departure: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
    """For each `row`, its finite departures' robust deviation, and the error of their mean."""
    count = row.bincount(departure.isfinite().double())
    deviation = STD_PER_MAD * group_medians(departure.abs(), row)
    deviation = deviation.masked_fill(count < 2, torch.nan)
    return deviation, (deviation / count.sqrt()).nan_to_num()


@dataclass(frozen=True)
class Repeats:
    """Where each trace of the records went. Each tensor is (traces,), in the records' order."""

    origin: list[tuple[str, int]]
    row: Tensor  # among the traces that were picked
    lag: Tensor  # s by which its waves are later than its stack's
    fault: Tensor  # why it is not in its stack
    time_alone: Tensor  # its own pick, s; NaN unless it is repeated and has one

    @classmethod
    def of(cls, stacked: StackedGathers, alone: dict[int, Tensor]) -> "Repeats":
        """`alone` has the times that each repeated gather gives by itself."""
        device = stacked.stacks[0][0].row.device
        counts = [count for count, _ in shapes_of(stacked)]
        rows = torch.arange(sum(counts), device=device).split(counts)
        blows = {
            index: Blow(index, row, torch.zeros_like(row).double(), torch.full_like(row, SOUND))
            for index, row in zip(stacked.singles, rows, strict=False)
        }
        for stack, row in zip(stacked.stacks, rows[len(stacked.singles) :], strict=True):
            blows |= {blow.gather: blow._replace(row=row[blow.row]) for blow in stack}
        _, every_row, lags, faults = zip(*(blows[index] for index in sorted(blows)), strict=True)
        times = [alone.get(index, lag * torch.nan) for index, lag in enumerate(lags)]
        lag, fault = torch.cat(lags), torch.cat(faults)
        fault = fault.masked_fill((fault == SOUND) & lag.isnan(), FALSE_BLOW)
        origin = [
            key
            for given, row in zip(origins_of(stacked.gathers), every_row, strict=True)
            for key in given or [("", trace) for trace in range(len(row))]
        ]
        return cls(origin, torch.cat(every_row), lag, fault, torch.cat(times))

    def warn_of_false_blows(self) -> None:
        """Name the files that hold them."""
        rows = (self.fault == FALSE_BLOW).nonzero()[:, 0].tolist()
        if rows:
            file, trace = self.origin[rows[0]]
            warn(
                f"{len(rows)} traces, from trace {trace} of {file or 'a gather'} on, are unlike "
                "the other blows at their position, and were left out as a false trigger; if they "
                "are another shot, correct its position"
            )

    def by_stack(self, values: Tensor) -> Tensor:
        """Of `values` that every copy of a trace has alike, one for each trace that was picked."""
        return group_medians(values, self.row)

    def every_trace(self, stacks: Picks) -> Picks:
        """The copies of a trace get one time, so an inversion counts them once."""
        assert stacks.error is not None and stacks.shared_error is not None
        is_in = self.fault == SOUND
        lag = self.lag.masked_fill(~is_in, torch.nan)
        departure = self.time_alone - lag - stacks.time[self.row]
        # A blow that misses by more than a lobe has missed the wave, which the stack need not have.
        lobe = NEXT_LOBE * stacks.numbers("period_s")[self.row]
        scatter, measured = _scatter(departure.clamp(-lobe, lobe), self.row)
        _, of_time_zero = _scatter(lag, self.row)
        error = torch.maximum(stacks.error, measured.hypot(stacks.shared_error)).hypot(of_time_zero)
        blows = self.row.bincount(is_in.double()).long()
        picks = replace(stacks, error=error).with_columns(blows=blows, scatter_s=scatter)[self.row]

        each = zip(self.fault.tolist(), picks.columns["reason"], strict=True)
        reasons = [FAULTS[fault] or str(of_the_stack) for fault, of_the_stack in each]
        times = {
            name: getattr(picks, name).masked_fill(~is_in, torch.nan)
            for name in ("time", "error", "shared_error")
        }
        qualities = {name: getattr(picks, name) * is_in for name in ("quality", "picker_quality")}
        return replace(picks, accepted=picks.usable & is_in, **times, **qualities).with_columns(
            file=[file for file, _ in self.origin],
            trace=self.row.new_tensor([trace for _, trace in self.origin]),
            reason=reasons,
            **{BLOW_LAG: lag.nan_to_num()},
        )
