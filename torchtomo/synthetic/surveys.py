"""Whole surveys over random velocity models, with eikonal times and realistic records."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import require_choice
from torchtomo.numerics.random import Draw
from torchtomo.synthetic.arrivals import Arrivals
from torchtomo.synthetic.records import record
from torchtomo.synthetic.sites import crosshole_site, refraction_site
from torchtomo.synthetic.wavefield import wavefield
from torchtomo.traveltime.operator import traveltimes

SurveyKind = Literal["crosshole", "refraction"]


class _Recording(NamedTuple):
    period: float  # s, like the next two
    interval: float
    start: float
    reverberation: float


class _Wave(NamedTuple):
    """Its time is in periods, and its strength and period are over the first arrival's."""

    time: Tensor
    strength: Tensor
    period: float


RECORDINGS = {
    "crosshole": _Recording(period=1e-3, interval=5e-5, start=0.0, reverberation=0.15),
    "refraction": _Recording(period=12e-3, interval=2.5e-4, start=-0.01, reverberation=0.5),
}
# A record runs well past the latest first arrival, as in the field, so it holds later waves too.
LENGTH_FACTOR, EXTRA_PERIODS = 2.5, 5
SPREADING_POWER = 1.2
EMERGENCE = 10  # m
# On the surface, m/s; and the periods by which the first two come later still.
SURFACE_WAVE, DIRECT_WAVE, AIR_WAVE = 190, 450, 340
SURFACE_DELAY, DIRECT_DELAY = 0.2, 0.3
AIR_STRENGTH = 0.1
# Between holes: the shear wave's time over the first, and a tube wave's periods for each channel.
SHEAR_RATIO, TUBE_SLOWNESS = 1.8, 0.7


def _surface_waves(first: Tensor, offset: Tensor, period: float) -> list[_Wave]:
    emergence = offset / (offset + EMERGENCE)
    surface = first.maximum(offset / SURFACE_WAVE / period + SURFACE_DELAY)
    direct = first.maximum(offset / DIRECT_WAVE / period) + DIRECT_DELAY
    return [
        _Wave(surface, 25 * emergence**2, period=2.5),
        _Wave(direct, 2 * emergence, period=1.3),
        _Wave(offset / AIR_WAVE / period, AIR_STRENGTH * emergence, period=0.2),
    ]


def _borehole_waves(first: Tensor, offset: Tensor, channel: Tensor) -> list[_Wave]:
    emergence = offset / (offset + EMERGENCE)
    tube = first.amin(-1, keepdim=True) + 2 + channel * TUBE_SLOWNESS
    return [
        _Wave(SHEAR_RATIO * first, 2 * emergence, period=1.4),
        _Wave(first.maximum(tube), emergence, period=2.0),
    ]


@dataclass(frozen=True)
class SyntheticSurvey:
    """A known model and its first-arrival times, source by source.

    Attributes
    ----------
    kind : {"crosshole", "refraction"}
        Of survey.
    grid : Grid
        The model's nodes.
    velocity : Tensor, shape grid.shape
        m/s.
    survey : Survey
        Every source into every receiver.
    time : Tensor, shape (pairs,)
        Seconds.
    shots : int
        The number of sources.
    """

    kind: SurveyKind
    grid: Grid
    velocity: Tensor
    survey: Survey
    time: Tensor
    shots: int

    def velocity_on(self, grid: Grid) -> Tensor:
        """The true model at the nodes of another `grid`, m/s."""
        nodes = self.grid.local(grid.map_points(self.velocity.device))
        return self.grid.sample(self.velocity, nodes).view(grid.shape)

    def _arrivals(self, period: float) -> Arrivals:
        first = (self.time / period).view(self.shots, -1)
        offset = self.survey.offset.float().view(self.shots, -1)
        channel = torch.arange(first.shape[1], device=first.device).expand_as(first).float()
        if self.kind == "refraction":
            waves = _surface_waves(first, offset, period)
        else:
            waves = _borehole_waves(first, offset, channel)
        return Arrivals(
            position=channel,
            offset=offset,
            first=first,
            strength=(offset + 1) ** -SPREADING_POWER,
            later=torch.stack([wave.time for wave in waves], 1),
            later_strength=torch.stack([wave.strength for wave in waves], 1),
            later_period=first.new_tensor([[wave.period] for wave in waves]),
        )

    def records(self, generator: torch.Generator, *, snr: float = 20.0) -> list[Gather]:
        """One gather for each shot, with later waves, noise and faults.

        Parameters
        ----------
        generator : torch.Generator
            On the survey's device.
        snr : float
            The first lobe over the noise, on a gather's median trace.
        """
        draw = Draw(generator)
        period, interval, start, reverberation = RECORDINGS[self.kind]
        end = LENGTH_FACTOR * float(self.time.max()) + EXTRA_PERIODS * period
        sample = torch.arange(int((end - start) / interval), dtype=draw.dtype, device=draw.device)
        clock = ((start + interval * sample) / period).expand(self.shots, 1, -1)
        ones = sample.new_ones(self.shots, 1)
        field = wavefield(draw, self._arrivals(period), clock, reverberation=reverberation * ones)
        records = record(draw, field, clock, snr=snr * ones, misfires=0)
        channels = len(self.survey) // self.shots
        return [
            Gather(traces, interval, self.survey[shot * channels : (shot + 1) * channels], start)
            for shot, traces in enumerate(records.traces)
        ]


def synthetic_survey(kind: SurveyKind, generator: torch.Generator) -> SyntheticSurvey:
    """Make a random model, and a survey over it.

    Parameters
    ----------
    kind : {"crosshole", "refraction"}
        Two holes 20 m apart and 30 m deep, or a line of 94 m over soil and bedrock.
    generator : torch.Generator
        The survey is made on its device.

    Returns
    -------
    SyntheticSurvey
        The `grid`, `velocity`, `survey` and `time`. Its method `records` makes the gathers.

    Examples
    --------
    >>> truth = tt.synthetic_survey("crosshole", torch.Generator().manual_seed(0))
    >>> truth.survey
    Survey(600 pairs of 20 sources and 30 receivers)
    """
    require_choice("kind", kind, SurveyKind)
    make_site = crosshole_site if kind == "crosshole" else refraction_site
    site = make_site(Draw(generator))
    # To the millimetre, as a SEG-Y file keeps them.
    survey = Survey.all_pairs(site.sources.round(decimals=3), site.receivers.round(decimals=3))
    time = traveltimes(1 / site.velocity, site.grid, survey)
    return SyntheticSurvey(kind, site.grid, site.velocity, survey, time, len(site.sources))
