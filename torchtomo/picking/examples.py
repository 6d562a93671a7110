"""Labelled batches of synthetic gathers: the picker's training set."""

from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtomo.numerics.random import Draw, seeded
from torchtomo.picking.network import LEAD_PERIODS, SAMPLES_PER_PERIOD, Panel
from torchtomo.synthetic.arrivals import Arrivals, borehole_arrivals, refraction_arrivals
from torchtomo.synthetic.records import record, wavefield

# Below this ratio of first lobe to noise, a trace counts as having no arrival to measure.
FAINTEST_SNR = 0.4
# (gathers, traces, samples): every batch costs about the same.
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
FEW_TRACES = ((48, 1, 256), (24, 3, 256))
_SPLITS = {"training": 0, "validation": 1, "calibration": 2, "test": 3}


class Example(NamedTuple):
    panel: Panel
    onset: Tensor  # (gathers, traces), in samples; NaN where there is none or it is unknown
    arrival: Tensor  # (gathers, traces): 1 with an arrival, 0 without, NaN where unknown


class SyntheticGathers(Dataset[Example]):
    """Batches made on `device` when asked for. Each gather is a survey of its own, and no two splits share one."""

    def __init__(
        self,
        batches: int,
        *,
        split: Literal["training", "validation", "calibration", "test"] = "training",
        seed: int = 0,
        device: torch.device | str = "cpu",
    ) -> None:
        self.batches, self.device = batches, device
        # The CPU generator keeps 32 bits of its seed: two for the split, and the rest for the batch.
        self.split, self.first = _SPLITS[split], seed * 1_000_003

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Example:
        if not 0 <= index < self.batches:
            raise IndexError(index)
        draw = Draw(seeded(4 * ((self.first + index) % 2**30) + self.split, self.device))
        shape = FEW_TRACES[index // 23 % 2] if index % 23 == 22 else SHAPES[index % len(SHAPES)]
        return _example(draw, *shape)


def _mixed_arrivals(draw: Draw, traces: int, duration: Tensor) -> tuple[Arrivals, Tensor]:
    """Surface and borehole gathers, with statics and trigger errors; and which of them are borehole ones."""
    one = (len(duration), 1)
    borehole = draw.chance(0.38, *one)
    surface, hole = (
        vars(refraction_arrivals(draw, traces, duration)),
        vars(borehole_arrivals(draw, traces, duration)),
    )
    mixed = Arrivals(
        **{
            k: torch.where(borehole.view(-1, *[1] * (v.ndim - 1)), hole[k], v)
            for k, v in surface.items()
        }
    )
    statics = (
        draw.log_uniform(0.005, 0.1, *one)
        * torch.where(borehole, 0.5, 1)
        * draw.normal(len(duration), traces)
    )
    statics = statics * (1 + 3 * draw.chance(0.02, *statics.shape)) * mixed.first.clamp(max=1)
    shift = statics + draw.chance(0.25, *one) * draw.uniform(-0.25, 0.4, *one)
    return replace(mixed, first=mixed.first + shift, later=mixed.later + shift[:, None]), borehole


def _example(draw: Draw, gathers: int, traces: int, samples: int) -> Example:
    one = (gathers, 1)
    # The period of real data is only estimated, so the network must tolerate a wrong one.
    step = (0.35 * draw.normal(*one) + 0.05).clamp(-0.7, 1.0).exp() / SAMPLES_PER_PERIOD
    lead = LEAD_PERIODS * SAMPLES_PER_PERIOD * step
    start = -lead * draw.chance(0.55, *one) * draw.uniform(0, 2, *one).clamp(max=1)
    clock = (start + step * torch.arange(samples, device=draw.device))[:, None]
    arrivals, borehole = _mixed_arrivals(draw, traces, clock[..., -1])

    reverberation = torch.where(
        draw.uniform(0, 1, *one) < torch.where(borehole, 0.55, 0.12), 0.12, 1.0
    )
    field = wavefield(
        draw, arrivals, clock, reverberation=reverberation * draw.uniform(0.3, 1.3, *one)
    )
    snr = torch.where(
        draw.chance(0.12, *one), draw.log_uniform(50, 5000, *one), draw.log_uniform(0.9, 60, *one)
    )
    records = record(draw, field, clock, snr=snr)

    # A search window either brackets the first arrival, or opens after it to select the shear wave.
    first, shear = field.first_break, arrivals.later[:, 0]
    takes_shear = (
        borehole
        & draw.chance(0.25, *one)
        & (arrivals.later_strength[:, 0].amin(-1, keepdim=True) > 0.7)
    )
    target = torch.where(takes_shear, shear, first)
    windowed = takes_shear | draw.chance(0.08, *one)
    apparent = target / arrivals.offset.clamp(min=0.3)
    opens = apparent.amin(-1, keepdim=True) * draw.uniform(0.5, 0.97, *one) * arrivals.offset
    opens = torch.where(takes_shear, opens.maximum(first + 0.3 * (shear - first)), opens) * windowed
    closes = apparent.amax(-1, keepdim=True) * draw.uniform(1.05, 2, *one) * arrivals.offset + 0.3
    closes = torch.where(windowed, closes, torch.inf)
    searched = (clock >= opens[..., None]) & (clock <= closes[..., None])
    ends = (
        torch.where(draw.chance(0.1, *one), draw.uniform(0.8, 1, *one), 1.0)
        * (clock[..., -1] - start)
        + start
    )
    recorded = (clock >= (opens - lead)[..., None]) & (clock <= ends[..., None] + 1e-3)

    onset = (target - start) / step
    level = torch.where(takes_shear, records.second_snr, records.snr)
    inside = (onset > -0.3 / step) & (target < ends - 0.25)
    arrival = inside & (level > FAINTEST_SNR)
    onset = torch.where(arrival, onset.clamp(min=0), torch.nan)
    offset = arrivals.offset * draw.chance(0.85, *one)
    reverse = draw.chance(0.5, *one)

    def either_way(values: Tensor) -> Tensor:
        return torch.where(reverse.view(-1, *[1] * (values.ndim - 1)), values.flip(1), values)

    panel = Panel(*map(either_way, (records.traces * recorded, recorded, searched, offset)))
    return Example(panel, either_way(onset), either_way(arrival).float())
