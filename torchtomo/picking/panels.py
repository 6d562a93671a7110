"""Put gathers on the network's clock: a fixed number of samples per dominant period."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.errors import InputError
from torchtomo.numerics.signal import normalised, sample_at
from torchtomo.picking.filters import band_pass, remove_hum
from torchtomo.picking.network import LEAD_PERIODS, SAMPLES_PER_PERIOD, Panel

LONGEST_PANEL = 500 * SAMPLES_PER_PERIOD
FAULTS = ("", "excluded", "dead trace", "samples are not finite")


@dataclass(frozen=True, kw_only=True)
class PickOptions:
    """The user's controls. None is needed.

    velocity_range : m/s; search only at these apparent velocities. It can select a later arrival.
    band : Hz; the band to keep.
    notch : Hz; hum to remove.
    exclude : a channel to leave out of every file, as its 0-based trace index; or one (file name, trace).
    period : s; the first arrival's dominant period, otherwise measured.
    moveout : favour the candidates near a RANSAC fit of each shot's times against offset.
    seed : of that fit; nothing else is random.
    """

    velocity_range: tuple[float, float] | None = None
    band: tuple[float, float] | None = None
    notch: Sequence[float] = ()
    exclude: Collection[int | tuple[str, int]] = ()
    period: float | None = None
    moveout: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if (
            self.velocity_range is not None
            and not 0 < self.velocity_range[0] < self.velocity_range[1]
        ):
            raise InputError(
                f"--velocity-range is {self.velocity_range}; give two speeds above zero, the lower first"
            )
        if self.period is not None and not 0 < self.period < float("inf"):
            raise InputError(f"--period is {self.period}; give a time above zero, in seconds")

    def window(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """When each trace's search opens and closes, s."""
        if self.velocity_range is None:
            return torch.zeros_like(offset), torch.full_like(offset, torch.inf)
        return offset / self.velocity_range[1], offset / self.velocity_range[0]


def conditioned(gather: Gather, options: PickOptions) -> tuple[Gather, Tensor]:
    """Normalised and filtered traces, with the unusable ones zeroed; and each trace's index into FAULTS."""
    if options.velocity_range is not None and not gather.offset.any():
        raise InputError(
            "--velocity-range needs the distance from source to receiver; give --geometry FILE"
        )
    traces = normalised(gather.traces)
    finite = traces.isfinite()
    has_gap = (finite[:, 1:] & ~finite[:, :-1]).any(-1) | ~finite.any(-1)
    is_flat = traces.nan_to_num().abs().amax(-1) == 0
    origin = gather.placed[1]
    unwanted = [
        any(key in options.exclude for key in (i, (f, i), (PurePath(f).name, i))) for f, i in origin
    ]
    fault = torch.where(finite.new_tensor(unwanted), 1, torch.where(has_gap, 3, 2 * is_flat))
    traces = torch.where(fault[:, None] > 0, 0, traces)
    if options.notch:
        traces = remove_hum(traces, gather.interval, options.notch)
    if options.band:
        traces = band_pass(traces, gather.interval, *options.band)
    return replace(gather, traces=traces), fault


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
        """From just before the first search opens to the last one's close, the records' end, or `until`."""
        opens, closes = options.window(torch.cat([gather.offset for gather in gathers]))
        start = max(
            min(float(g.starts.min()) for g in gathers), float(opens.min()) - LEAD_PERIODS * period
        )
        end = min(max(gather.end for gather in gathers), float(closes.max()) + 3 * period, until)
        step = period / SAMPLES_PER_PERIOD
        return cls(start, step, min(max(int((end - start) / step + 1e-3) + 1, 32), LONGEST_PANEL))

    def times(self, device: torch.device) -> Tensor:
        return self.start + self.step * torch.arange(
            self.samples, dtype=torch.float64, device=device
        )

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
    time = clock.times(traces.device) + 1e-6 * clock.step
    opens, closes = (edge[:, None] for edge in options.window(offset))
    recorded = traces.isfinite() & (time >= opens - LEAD_PERIODS * clock.period)
    searched = (time >= opens) & (time <= closes + 2 * clock.step)
    return Panel(
        (traces.nan_to_num() * recorded)[None], recorded[None], searched[None], offset.float()[None]
    )
