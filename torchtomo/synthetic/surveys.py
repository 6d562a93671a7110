"""Whole surveys over random velocity models, with eikonal times and realistic records."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.random import Draw
from torchtomo.synthetic.arrivals import Arrivals
from torchtomo.synthetic.records import record, wavefield
from torchtomo.traveltime.operator import traveltimes

Kind = Literal["crosshole", "refraction"]
# Dominant period, sample interval and first sample's time, s.
_TIMING = {"crosshole": (1e-3, 5e-5, 0.0), "refraction": (12e-3, 2.5e-4, -0.01)}


@dataclass(frozen=True)
class SyntheticSurvey:
    """A known model and its first-arrival times, source by source."""

    kind: Kind
    grid: Grid
    velocity: Tensor  # grid.shape, m/s
    survey: Survey
    time: Tensor  # (pairs,), s
    shots: int

    def velocity_on(self, grid: Grid) -> Tensor:
        """The true model at another grid's nodes."""
        return self.grid.sample(
            self.velocity, self.grid.local(grid.map_points(self.velocity.device))
        ).view(grid.shape)

    def records(self, generator: torch.Generator, *, snr: float = 20.0) -> list[Gather]:
        """One gather a shot. `snr` is the first lobe over the noise on a gather's median trace."""
        draw, (period, interval, start) = Draw(generator), _TIMING[self.kind]
        first, offset = (
            (self.time / period).view(self.shots, -1),
            self.survey.offset.float().view(self.shots, -1),
        )
        position = torch.arange(first.shape[1], device=first.device).expand_as(first).float()
        emergence = offset / (offset + 10)
        if self.kind == "refraction":  # the surface wave, the direct wave and the air wave
            times = [
                offset / 190 / period + 0.2,
                first.maximum(offset / 450 / period) + 0.3,
                offset / 340 / period,
            ]
            strengths, periods = (
                [25 * emergence**2, 2 * emergence, 0.1 * emergence],
                [2.5, 1.3, 0.2],
            )
        else:  # the shear wave and a tube wave
            times = [1.8 * first, first.amin(-1, keepdim=True) + 2 + position * 0.7]
            strengths, periods = [2 * emergence, emergence], [1.4, 2.0]
        later = torch.stack(
            [torch.maximum(time, first * (k < 2)) for k, time in enumerate(times)], 1
        )
        strength, stretch = (offset + 1) ** -1.2, first.new_tensor(periods)[:, None]
        arrivals = Arrivals(
            position, offset, first, strength, later, torch.stack(strengths, 1), stretch
        )
        samples = int((2.5 * float(self.time.max()) + 5 * period - start) / interval)
        clock = ((start + interval * torch.arange(samples, device=first.device)) / period).expand(
            self.shots, 1, -1
        )
        one = torch.ones_like(first[:, :1])
        field = wavefield(
            draw, arrivals, clock, reverberation=one * (0.5 if self.kind == "refraction" else 0.15)
        )
        traces, count = record(draw, field, clock, snr=snr * one, misfires=0).traces, first.shape[1]
        return [
            Gather(traces[k], interval, self.survey[k * count : (k + 1) * count], start)
            for k in range(self.shots)
        ]


def _anomalies(
    draw: Draw, z: Tensor, x: Tensor, centres: Tensor, radii: tuple[float, float]
) -> Tensor:
    """Factors on velocity: bodies 10 to 30 % fast or slow, in turn, at `centres` : (n, 2) of x and z."""
    count = len(centres)
    contrast = (
        draw.uniform(0.1, 0.3, count)
        * draw.sign(1)
        * (-1) ** torch.arange(count, device=draw.device)
    )
    height = draw.uniform(*radii, count)
    width = height * draw.uniform(1, 2.2, count)
    distance = torch.hypot(
        (x[..., None] - centres[:, 0]) / width, (z[..., None] - centres[:, 1]) / height
    )
    return (1 + contrast * torch.sigmoid(5 * (1 - distance))).prod(-1)


def synthetic_survey(kind: Kind, generator: torch.Generator) -> SyntheticSurvey:
    """Two holes 20 m apart and 30 m deep, or a 94 m line over soil and bedrock, on the generator's device."""
    if kind not in _TIMING:
        raise InputError(f"the kind of survey is {kind!r}; give 'crosshole' or 'refraction'")
    draw, device = Draw(generator), generator.device

    def spaced(first: float, last: float, count: int) -> Tensor:
        return torch.linspace(first, last, count, dtype=torch.float64, device=device)

    if kind == "crosshole":
        grid = Grid.spanning(x=(-1, 21), z=(-33, 0), spacing=0.23)
        z, x = (axis.float() for axis in grid.nodes(device))
        bedding = draw.smooth((z + draw.uniform(-0.2, 0.2) * x).flatten(), 10, 50).view_as(z)
        centres = torch.stack(
            [draw.uniform(5, 15, 2), -draw.uniform(7, 13, 2) - z.new_tensor([0, 13])], -1
        )
        velocity = (
            (2000 - 12 * z) * (1 + 0.03 * bedding) * _anomalies(draw, z, x, centres, (2.2, 4))
        )
        shots, stations = spaced(-2, -30.5, 20), spaced(-2, -31, 30)
        sources, receivers = (
            torch.stack([0 * shots, shots], -1),
            torch.stack([0 * stations + 20, stations], -1),
        )
    else:
        grid = Grid.spanning(x=(-6, 100), z=(-32, 4), spacing=(0.21, 0.37))
        z, x = (axis.float() for axis in grid.nodes(device))
        surface = 1.0 * draw.smooth(x[0], 70, 200)
        depth = (surface - z).clamp(min=0)
        bedrock = draw.uniform(7, 10) + 1.3 * draw.smooth(x[0], 30, 90)
        layers = torch.lerp(
            450 + 70 * depth, 2000 + 35 * depth, torch.sigmoid((depth - bedrock) / 1.2)
        )
        centres = torch.stack(
            [draw.uniform(15, 40, 2) + z.new_tensor([0, 40]), -draw.uniform(3, 8, 2)], -1
        )
        velocity = layers * _anomalies(draw, z, x, centres, (2.5, 4.5))
        grid = grid.with_surface(surface.double())
        along = (spaced(-3, 97, 11), spaced(0, 94, 48))
        sources, receivers = (
            torch.stack([a, interpolate(a, grid.axes(device)[1], surface.double())], -1)
            for a in along
        )
    survey = Survey.all_pairs(sources.round(decimals=3), receivers.round(decimals=3))
    return SyntheticSurvey(
        kind, grid, velocity, survey, traveltimes(1 / velocity, grid, survey), len(sources)
    )
