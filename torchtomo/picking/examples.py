"""Labelled batches of synthetic gathers: the picker's training set. Time is in dominant periods."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtomo.numerics.random import Draw, Range, seeded
from torchtomo.picking.network import LEAD_PERIODS, SAMPLES_PER_PERIOD, Panel
from torchtomo.picking.panels import END_SLACK
from torchtomo.synthetic.arrivals import Arrivals
from torchtomo.synthetic.borehole import borehole_arrivals
from torchtomo.synthetic.records import record
from torchtomo.synthetic.refraction import refraction_arrivals
from torchtomo.synthetic.wavefield import wavefield

Split = Literal["training", "validation", "calibration", "test"]
SPLITS = get_args(Split)
# The CPU generator keeps 32 bits of its seed: two for the split, and the rest for the batch.
BATCH_SEEDS = 2**30
# From one seed's first batch to the next one's. No training takes so many.
SEED_STRIDE = 1_000_003

# (gathers, traces, samples). Every batch costs about the same.
SHAPES = (
    *3 * [(6, 24, 192)],
    *2 * [(4, 40, 160)],
    *2 * [(4, 24, 288)],
    (8, 12, 256),
    (8, 24, 128),
    (3, 48, 224),
    (3, 20, 480),
    (2, 16, 800),
)
# The last batch of each cycle has gathers with hardly any neighbours.
CYCLE = 23
FEW_TRACES = ((48, 1, 256), (24, 3, 256))


@dataclass(frozen=True)
class _Mixture:
    """How often each kind of gather comes up. A `Range` is drawn from anew for each gather."""

    borehole_chance: float = 0.38
    with_offsets_chance: float = 0.85
    # The period of real data is only estimated, so the network must tolerate a wrong one.
    log_period_error_mean: float = 0.05
    log_period_error_std: float = 0.35
    log_period_error_limits: Range = (-0.7, 1.0)
    pre_trigger_chance: float = 0.55
    cut_short_chance: float = 0.1
    cut_short_to: Range = (0.8, 1)

    statics: Range = (0.005, 0.1)
    borehole_statics_factor: float = 0.5
    bad_planting_chance: float = 0.02
    bad_planting_excess: float = 3
    trigger_error_chance: float = 0.25
    trigger_error: Range = (-0.25, 0.4)

    # Sound rock hardly reverberates, and holes are more often in it.
    quiet_borehole_chance: float = 0.55
    quiet_surface_chance: float = 0.12
    quiet_reverberation: float = 0.12
    reverberation: Range = (0.3, 1.3)
    pristine_chance: float = 0.12
    pristine_snr: Range = (50, 5000)
    snr: Range = (0.9, 60)


@dataclass(frozen=True)
class _Windows:
    """A search window brackets the first arrival, or opens after it to select the shear wave."""

    first_arrival_chance: float = 0.08
    shear_chance: float = 0.25
    weakest_shear: float = 0.7  # over the first arrival
    opens: Range = (0.5, 0.97)  # over the least apparent slowness
    closes: Range = (1.05, 2)  # over the greatest
    closes_later_by: float = 0.3
    shear_opens_after: float = 0.3  # of the way from the first arrival to the shear wave
    least_offset: float = 0.3  # in channel spacings, for an apparent slowness


MIXTURE = _Mixture()
WINDOWS = _Windows()
# Below this ratio of first lobe to noise, a trace counts as having no arrival to measure.
FAINTEST_SNR = 0.4
# An onset can still be seen this long before the record starts, and needs this much before its end.
START_MARGIN, END_MARGIN = 0.3, 0.25


class Example(NamedTuple):
    """One batch of labelled gathers.

    Attributes
    ----------
    panel : Panel
        The gathers.
    onset : Tensor, shape (gathers, traces)
        In samples; NaN where there is none or it is unknown.
    arrival : Tensor, shape (gathers, traces)
        1 with an arrival, 0 without, and NaN where that is unknown.
    """

    panel: Panel
    onset: Tensor
    arrival: Tensor


class SyntheticGathers(Dataset[Example]):
    """Labelled batches that are made when asked for. Each gather is a survey of its own.

    Parameters
    ----------
    batches : int
        How many there are. Each item is a whole batch, as an `Example`.
    split : {"training", "validation", "calibration", "test"}
        No two splits share a gather.
    seed : int
        Another seed gives other gathers.
    device : torch.device or str
        Where they are made.

    Examples
    --------
    >>> tt.SyntheticGathers(10)[0].panel.traces.shape
    torch.Size([6, 24, 192])
    """

    def __init__(
        self,
        batches: int,
        *,
        split: Split = "training",
        seed: int = 0,
        device: torch.device | str = "cpu",
    ) -> None:
        self.batches = batches
        self.device = device
        self.split = SPLITS.index(split)
        self.first = seed * SEED_STRIDE

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Example:
        if not 0 <= index < self.batches:
            raise IndexError(index)
        seed = len(SPLITS) * ((self.first + index) % BATCH_SEEDS) + self.split
        cycle, place = divmod(index, CYCLE)
        shape = FEW_TRACES[cycle % 2] if place == CYCLE - 1 else SHAPES[index % len(SHAPES)]
        return _example(Draw(seeded(seed, self.device)), *shape)


def _either(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where`, with one `condition` for each gather."""
    return torch.where(condition.view(-1, *[1] * (other.ndim - 1)), chosen, other)


def _mixed_arrivals(draw: Draw, traces: int, duration: Tensor) -> tuple[Arrivals, Tensor]:
    """Surface and borehole gathers with statics and trigger errors; and which are in boreholes."""
    one = (len(duration), 1)
    each = (len(duration), traces)
    is_borehole = draw.chance(MIXTURE.borehole_chance, *one)
    surface = vars(refraction_arrivals(draw, traces, duration))
    borehole = vars(borehole_arrivals(draw, traces, duration))
    mixed = Arrivals(
        **{name: _either(is_borehole, borehole[name], surface[name]) for name in surface}
    )

    size = draw.log_uniform(*MIXTURE.statics, *one)
    size = torch.where(is_borehole, MIXTURE.borehole_statics_factor * size, size)
    statics = size * draw.normal(*each)
    is_badly_planted = draw.chance(MIXTURE.bad_planting_chance, *each)
    statics = statics * (1 + MIXTURE.bad_planting_excess * is_badly_planted)
    # A static cannot be larger than the time itself.
    statics = statics * mixed.first.clamp(max=1)
    is_mistimed = draw.chance(MIXTURE.trigger_error_chance, *one)
    shift = statics + is_mistimed * draw.uniform(*MIXTURE.trigger_error, *one)
    return replace(
        mixed, first=mixed.first + shift, later=mixed.later + shift[:, None]
    ), is_borehole


def _reverberation(draw: Draw, is_borehole: Tensor) -> Tensor:
    quiet_chance = torch.where(
        is_borehole, MIXTURE.quiet_borehole_chance, MIXTURE.quiet_surface_chance
    )
    is_quiet = draw.uniform(0, 1, *is_borehole.shape) < quiet_chance
    usual = draw.uniform(*MIXTURE.reverberation, *is_borehole.shape)
    return torch.where(is_quiet, MIXTURE.quiet_reverberation * usual, usual)


def _window(
    draw: Draw, arrivals: Arrivals, first: Tensor, is_borehole: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """When each trace's search opens and closes, and where it selects the shear wave."""
    one = is_borehole.shape
    shear = arrivals.later[:, 0]
    has_shear = arrivals.later_strength[:, 0].amin(-1, keepdim=True) > WINDOWS.weakest_shear
    takes_shear = is_borehole & has_shear & draw.chance(WINDOWS.shear_chance, *one)
    has_window = takes_shear | draw.chance(WINDOWS.first_arrival_chance, *one)

    slowness = torch.where(takes_shear, shear, first) / arrivals.offset.clamp(
        min=WINDOWS.least_offset
    )
    opens = slowness.amin(-1, keepdim=True) * draw.uniform(*WINDOWS.opens, *one) * arrivals.offset
    after_first = first + WINDOWS.shear_opens_after * (shear - first)
    opens = torch.where(takes_shear, opens.maximum(after_first), opens)
    closes = slowness.amax(-1, keepdim=True) * draw.uniform(*WINDOWS.closes, *one) * arrivals.offset
    closes = torch.where(has_window, closes + WINDOWS.closes_later_by, torch.inf)
    return opens * has_window, closes, takes_shear


def _example(draw: Draw, gathers: int, traces: int, samples: int) -> Example:
    one = (gathers, 1)
    log_error = MIXTURE.log_period_error_std * draw.normal(*one) + MIXTURE.log_period_error_mean
    step = log_error.clamp(*MIXTURE.log_period_error_limits).exp() / SAMPLES_PER_PERIOD
    lead = LEAD_PERIODS * SAMPLES_PER_PERIOD * step
    has_pre_trigger = draw.chance(MIXTURE.pre_trigger_chance, *one)
    # Half of the pre-triggers are as long as the network is ever shown.
    start = -lead * has_pre_trigger * draw.uniform(0, 2, *one).clamp(max=1)
    clock = (start + step * torch.arange(samples, device=draw.device))[:, None]

    arrivals, is_borehole = _mixed_arrivals(draw, traces, clock[..., -1])
    field = wavefield(draw, arrivals, clock, reverberation=_reverberation(draw, is_borehole))
    snr = torch.where(
        draw.chance(MIXTURE.pristine_chance, *one),
        draw.log_uniform(*MIXTURE.pristine_snr, *one),
        draw.log_uniform(*MIXTURE.snr, *one),
    )
    records = record(draw, field, clock, snr=snr)

    opens, closes, takes_shear = _window(draw, arrivals, field.first_break, is_borehole)
    searched = (clock >= opens[..., None]) & (clock <= closes[..., None])
    is_cut_short = draw.chance(MIXTURE.cut_short_chance, *one)
    kept_share = torch.where(is_cut_short, draw.uniform(*MIXTURE.cut_short_to, *one), 1.0)
    end = kept_share * (clock[..., -1] - start) + start
    recorded = (clock >= (opens - lead)[..., None]) & (clock <= end[..., None] + END_SLACK)

    time = torch.where(takes_shear, arrivals.later[:, 0], field.first_break)
    onset = (time - start) / step
    is_inside = (onset > -START_MARGIN / step) & (time < end - END_MARGIN)
    is_visible = torch.where(takes_shear, records.second_snr, records.snr) > FAINTEST_SNR
    arrival = is_inside & is_visible
    onset = torch.where(arrival, onset.clamp(min=0), torch.nan)
    offset = arrivals.offset * draw.chance(MIXTURE.with_offsets_chance, *one)

    is_reversed = draw.sign(*one) < 0
    parts = (
        (records.traces * recorded).float(),
        recorded,
        searched,
        offset.float(),
        onset.float(),
        arrival.float(),
    )
    *panel, onset, arrival = (_either(is_reversed, part.flip(1), part) for part in parts)
    return Example(Panel(*panel), onset, arrival)
