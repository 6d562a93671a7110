"""Labelled batches of synthetic gathers: the picker's training set. Time is in dominant periods."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtomo.numerics.random import Draw, Range, seeded
from torchtomo.picking.network.architecture import LEAD_PERIODS, SAMPLES_PER_PERIOD, Panel
from torchtomo.picking.network.panels import END_SLACK
from torchtomo.synthetic.arrivals import Arrivals, statics
from torchtomo.synthetic.borehole import borehole_arrivals
from torchtomo.synthetic.elastic import KEPT_GROUNDS, elastic_gathers, elastic_ground
from torchtomo.synthetic.records import record
from torchtomo.synthetic.refraction import refraction_arrivals
from torchtomo.synthetic.wavefield import Wavefield, wavefield

Split = Literal["training", "validation", "calibration", "test"]
SPLITS = get_args(Split)
# The CPU generator keeps 32 bits of its seed: two for the split, and the rest for the batch.
BATCH_SEEDS = 2**30
# From one seed's first batch to the next one's: more than any training takes.
SEED_STRIDE = 1_000_003

# An elastic ground takes longer to make than a step of training, so it is used again.
BATCHES_A_GROUND = 24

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

    # Elastic gathers are short, in samples. Longer ones, and all in boreholes, are closed forms.
    elastic_share: float = 0.5
    longest_elastic: int = 300
    borehole_chance: float = 0.55
    with_offsets_chance: float = 0.85
    # The period of real data is only estimated, so the network must tolerate a wrong one.
    log_period_error_mean: float = 0.05
    log_period_error_std: float = 0.35
    log_period_error_limits: Range = (-0.7, 1.0)
    pre_trigger_chance: float = 0.55
    cut_short_chance: float = 0.1
    cut_short_to: Range = (0.8, 1)

    zero_phase_chance: float = 0.05
    # An air gun's ghost and its bubble repeat the whole record, later and weaker.
    air_gun_chance: float = 0.12
    ghost_delay: Range = (0.25, 0.6)
    ghost: Range = (-1, -0.5)
    bubble_delay: Range = (0.8, 2)
    bubble: Range = (0.3, 1.1)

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
# Down to this ratio it is still taught where the onset is, or it would take a later wave for that.
HIDDEN_SNR = 0.1
# An onset can still be seen this long before the record starts, and needs this much before its end.
START_MARGIN, END_MARGIN = 0.3, 0.25


class Example(NamedTuple):
    """One batch of labelled gathers.

    Attributes
    ----------
    panel : Panel
        The gathers.
    onset : Tensor, shape (gathers, traces)
        In samples; NaN where there is none or it is unknown. One that is just lost in the noise is
        still given, with an `arrival` of 0.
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
        cycle, place = divmod(index, CYCLE)
        shape = FEW_TRACES[cycle % 2] if place == CYCLE - 1 else SHAPES[index % len(SHAPES)]
        draw = Draw(seeded(self._seed(index), self.device))
        # The batches take turns among some grounds, until each has served its share.
        first_of_turns = index - index % (KEPT_GROUNDS * BATCHES_A_GROUND)
        ground = self._seed(first_of_turns + index % KEPT_GROUNDS)
        return _example(draw, ground, *shape)

    def _seed(self, index: int) -> int:
        return len(SPLITS) * ((self.first + index) % BATCH_SEEDS) + self.split


class _Waves(NamedTuple):
    """Noise-free gathers, and which arrival is wanted. Each tensor is (gathers, traces)."""

    traces: Tensor  # with samples on a last axis
    strength: Tensor  # of the first lobe that the noise is measured against
    offset: Tensor
    onset: Tensor  # of the wanted arrival
    wanted_strength: Tensor
    passed: Tensor  # an earlier arrival that a search window must shut out; NaN if there is none


def _either(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where`, with one `condition` for each gather."""
    return torch.where(condition.view(-1, *[1] * (other.ndim - 1)), chosen, other)


def _mixed_arrivals(draw: Draw, traces: int, duration: Tensor) -> tuple[Arrivals, Tensor]:
    """Surface and borehole gathers with statics and trigger errors; and which are in boreholes."""
    one = (len(duration), 1)
    is_borehole = draw.chance(MIXTURE.borehole_chance, *one)
    surface = vars(refraction_arrivals(draw, traces, duration))
    borehole = vars(borehole_arrivals(draw, traces, duration))
    mixed = Arrivals(
        **{name: _either(is_borehole, borehole[name], surface[name]) for name in surface}
    )

    shift = statics(draw, mixed.first)
    shifted = replace(mixed, first=mixed.first + shift, later=mixed.later + shift[:, None])
    return shifted, is_borehole


def _reverberation(draw: Draw, is_borehole: Tensor) -> Tensor:
    quiet_chance = torch.where(
        is_borehole, MIXTURE.quiet_borehole_chance, MIXTURE.quiet_surface_chance
    )
    is_quiet = draw.uniform(0, 1, *is_borehole.shape) < quiet_chance
    usual = draw.uniform(*MIXTURE.reverberation, *is_borehole.shape)
    return torch.where(is_quiet, MIXTURE.quiet_reverberation * usual, usual)


def _with_air_gun(draw: Draw, traces: Tensor, clock: Tensor) -> Tensor:
    one = (len(traces), 1, 1)
    is_air_gun = draw.chance(MIXTURE.air_gun_chance, *one)
    step = clock[..., 1:2] - clock[..., :1]
    sample = torch.arange(traces.shape[-1], device=draw.device)
    for delay, size in (
        (MIXTURE.ghost_delay, MIXTURE.ghost),
        (MIXTURE.bubble_delay, MIXTURE.bubble),
    ):
        earlier = sample - (draw.uniform(*delay, *one) / step).long()
        echo = traces.gather(-1, earlier.clamp(min=0).expand_as(traces)) * (earlier >= 0)
        traces = traces + is_air_gun * draw.uniform(*size, *one) * echo
    return traces


def _closed_form_waves(draw: Draw, traces: int, clock: Tensor) -> _Waves:
    one = (len(clock), 1)
    arrivals, is_borehole = _mixed_arrivals(draw, traces, clock[..., -1])
    field = wavefield(
        draw,
        arrivals,
        clock,
        reverberation=_reverberation(draw, is_borehole),
        is_zero_phase=draw.chance(MIXTURE.zero_phase_chance, *one),
    )
    has_shear = arrivals.later_strength[:, 0].amin(-1, keepdim=True) > WINDOWS.weakest_shear
    takes_shear = is_borehole & has_shear & draw.chance(WINDOWS.shear_chance, *one)
    return _Waves(
        traces=_with_air_gun(draw, field.traces, clock),
        strength=field.strength,
        offset=arrivals.offset,
        onset=torch.where(takes_shear, arrivals.later[:, 0], field.first_break),
        wanted_strength=torch.where(takes_shear, field.second_strength, field.strength),
        passed=torch.where(takes_shear, field.first_break, torch.nan),
    )


def _waves(draw: Draw, ground: int, traces: int, clock: Tensor) -> _Waves:
    """The first gathers are over the elastic `ground` of this seed."""
    elastic = int(MIXTURE.elastic_share * len(clock)) * (clock.shape[-1] <= MIXTURE.longest_elastic)
    closed_form = _closed_form_waves(draw, traces, clock[elastic:])
    if not elastic:
        return closed_form
    field, offset, p_wave = elastic_gathers(
        draw, elastic_ground(ground, draw.device), traces, clock[:elastic]
    )
    modelled = _Waves(
        field.traces, field.strength, offset, field.first_break, field.strength, p_wave
    )
    return _Waves(*map(torch.cat, zip(modelled, closed_form, strict=True)))


def _window(draw: Draw, waves: _Waves) -> tuple[Tensor, Tensor]:
    """When each trace's search opens and closes."""
    one = (len(waves.onset), 1)
    offset = waves.offset
    has_window = waves.passed[:, :1].isfinite() | draw.chance(WINDOWS.first_arrival_chance, *one)
    slowness = waves.onset / offset.clamp(min=WINDOWS.least_offset)
    opens = slowness.amin(-1, keepdim=True) * draw.uniform(*WINDOWS.opens, *one) * offset
    opens = opens.fmax(waves.passed.lerp(waves.onset, WINDOWS.shear_opens_after))
    closes = slowness.amax(-1, keepdim=True) * draw.uniform(*WINDOWS.closes, *one) * offset
    closes = torch.where(has_window, closes + WINDOWS.closes_later_by, torch.inf)
    return opens * has_window, closes


def _example(draw: Draw, ground: int, gathers: int, traces: int, samples: int) -> Example:
    one = (gathers, 1)
    log_error = MIXTURE.log_period_error_std * draw.normal(*one) + MIXTURE.log_period_error_mean
    step = log_error.clamp(*MIXTURE.log_period_error_limits).exp() / SAMPLES_PER_PERIOD
    lead = LEAD_PERIODS * SAMPLES_PER_PERIOD * step
    has_pre_trigger = draw.chance(MIXTURE.pre_trigger_chance, *one)
    # Half of the pre-triggers are as long as the network is ever shown.
    start = -lead * has_pre_trigger * draw.uniform(0, 2, *one).clamp(max=1)
    clock = (start + step * torch.arange(samples, device=draw.device))[:, None]

    waves = _waves(draw, ground, traces, clock)
    field = Wavefield(waves.traces, waves.strength, waves.wanted_strength, waves.onset)
    snr = torch.where(
        draw.chance(MIXTURE.pristine_chance, *one),
        draw.log_uniform(*MIXTURE.pristine_snr, *one),
        draw.log_uniform(*MIXTURE.snr, *one),
    )
    records = record(draw, field, clock, snr=snr)

    opens, closes = _window(draw, waves)
    searched = (clock >= opens[..., None]) & (clock <= closes[..., None])
    is_cut_short = draw.chance(MIXTURE.cut_short_chance, *one)
    kept_share = torch.where(is_cut_short, draw.uniform(*MIXTURE.cut_short_to, *one), 1.0)
    end = kept_share * (clock[..., -1] - start) + start
    recorded = (clock >= (opens - lead)[..., None]) & (clock <= end[..., None] + END_SLACK)

    onset = (waves.onset - start) / step
    is_inside = (onset > -START_MARGIN / step) & (waves.onset < end - END_MARGIN)
    arrival = is_inside & (records.second_snr > FAINTEST_SNR)
    is_timed = is_inside & (records.second_snr > HIDDEN_SNR)
    onset = torch.where(is_timed, onset.clamp(min=0), torch.nan)
    offset = waves.offset * draw.chance(MIXTURE.with_offsets_chance, *one)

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
