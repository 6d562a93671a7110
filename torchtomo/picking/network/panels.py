"""Put gathers on the network's clock: a fixed number of samples per dominant period."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.numerics.signal import sample_at
from torchtomo.picking.network.architecture import LEAD_PERIODS, SAMPLES_PER_PERIOD, Panel
from torchtomo.picking.options import PickOptions

# In samples. The network halves its input four times, and has learned nothing of very long records.
SHORTEST_PANEL = 32
LONGEST_PANEL = 500 * SAMPLES_PER_PERIOD
# The network needs to see the wave that follows an onset at the very end of the search.
TRAILING_PERIODS = 3
LATE_SAMPLES = 2
# Shares of a sample that keep rounding from losing the last one, or the one at time zero.
END_SLACK, ZERO_SLACK = 1e-3, 1e-6


@dataclass(frozen=True)
class Clock:
    """The times of a panel's samples, s."""

    start: float
    step: float
    samples: int

    @classmethod
    def covering(
        cls,
        gathers: Sequence[Gather],
        options: PickOptions,
        period: float,
        until: float = torch.inf,
    ) -> "Clock":
        """From just before the first search opens, to the last one's close or at most `until`."""
        opens, closes = options.window(torch.cat([gather.offset for gather in gathers]))
        first_sample = min(float(gather.starts.min()) for gather in gathers)
        last_sample = max(gather.end for gather in gathers)
        start = max(first_sample, float(opens.min()) - LEAD_PERIODS * period)
        end = min(last_sample, float(closes.max()) + TRAILING_PERIODS * period, until)
        step = period / SAMPLES_PER_PERIOD
        samples = int((end - start) / step + END_SLACK) + 1
        return cls(start, step, min(max(samples, SHORTEST_PANEL), LONGEST_PANEL))

    def times(self, device: torch.device) -> Tensor:
        sample = torch.arange(self.samples, dtype=torch.float64, device=device)
        return self.start + self.step * sample

    def sample(self, time: Tensor) -> Tensor:
        """The fractional index of each `time`."""
        return (time - self.start) / self.step

    @property
    def period(self) -> float:
        return self.step * SAMPLES_PER_PERIOD


def resampled(gather: Gather, clock: Clock) -> Tensor:
    """(traces, clock.samples); NaN where nothing was recorded."""
    position = (clock.times(gather.traces.device) - gather.starts[:, None]) / gather.interval
    return sample_at(gather.traces, position, stride=clock.step / gather.interval)


def make_panel(gathers: Sequence[Gather], clock: Clock, options: PickOptions) -> Panel:
    """The traces of conditioned gathers, one after another, as a panel of one gather."""
    traces = torch.cat([resampled(gather, clock) for gather in gathers])
    offset = torch.cat([gather.offset for gather in gathers])
    time = clock.times(traces.device) + ZERO_SLACK * clock.step
    opens, closes = options.window(offset[:, None])
    recorded = traces.isfinite() & (time >= opens - LEAD_PERIODS * clock.period)
    searched = (time >= opens) & (time <= closes + LATE_SAMPLES * clock.step)
    traces = traces.nan_to_num() * recorded
    return Panel(traces[None], recorded[None], searched[None], offset.float()[None])
