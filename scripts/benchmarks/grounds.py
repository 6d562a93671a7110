"""Random ground of many kinds, with first arrivals from eikonalfm and errors like a real line's."""

from collections.abc import Callable
from dataclasses import dataclass

import eikonalfm
import numpy as np
from scipy.interpolate import RegularGridInterpolator

import torchtomo as tt

Curve = Callable[[np.ndarray], np.ndarray]  # of x
Velocity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of x and depth
Random = np.random.Generator

# The solver's cells, as a share of the geophones' spacing.
CELL = 1 / 16
# Slower than real air, so that no air wave comes first.
AIR = 100.0


@dataclass(frozen=True)
class Ground:
    """One model, and the survey that was shot over it."""

    surface: Curve
    velocity: Velocity
    interfaces: list[Curve]  # their depths
    picks: tt.Picks
    stations: np.ndarray  # x


def _wavy(random: Random, length: float, mean: float, relief: float) -> Curve:
    """About `mean`, and varying by the share `relief` of it."""
    wavelengths = length * np.exp(random.uniform(np.log(0.25), np.log(2.5), 4))
    sizes = np.sqrt(wavelengths / wavelengths.sum())
    phases = random.uniform(0, 2 * np.pi, 4)
    return lambda x: (
        mean
        * np.exp(
            relief * np.sqrt(2) * np.sin(2 * np.pi * x[..., None] / wavelengths + phases) @ sizes
        )
    )


def _layered(
    random: Random, length: float, depths: list[float], speeds: list[float]
) -> tuple[Velocity, list[Curve]]:
    """Half of the soils get faster with depth, and a third of the rock is faulted."""
    thicknesses = [
        _wavy(random, length, each, random.uniform(0.05, 0.3)) for each in np.diff([0, *depths])
    ]
    throw = random.uniform(0.2, 0.5) * depths[-1] * (random.random() < 1 / 3)
    fault = random.uniform(0.3, 0.7) * length

    def interface(number: int) -> Curve:
        step = throw * (number == len(depths) - 1)
        return lambda x: sum(each(x) for each in thicknesses[: number + 1]) + step * (x > fault)

    interfaces = [interface(number) for number in range(len(depths))]
    lateral = [_wavy(random, length, each, random.uniform(0.01, 0.08)) for each in speeds]
    rises = random.uniform(0, 0.3, len(speeds)) * (random.random(len(speeds)) < 1 / 2)
    gradients = rises / np.diff([0, *depths, depths[-1] + length / 4])

    def velocity(x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        found = lateral[0](x) * (1 + gradients[0] * depth)
        for top, speed, gradient in zip(interfaces, lateral[1:], gradients[1:], strict=True):
            below = depth - top(x)
            found = np.where(below > 0, speed(x) * (1 + gradient * below), found)
        return found

    return velocity, interfaces


def smooth(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Weathering that fades with depth."""
    top = _wavy(random, length, random.uniform(300, 900), 0.1)
    rock = _wavy(random, length, random.uniform(2000, 5000), 0.05)
    scale = _wavy(random, length, random.uniform(0.06, 0.2) * length, random.uniform(0.1, 0.3))
    power = random.uniform(0.8, 1.5)
    return (
        lambda x, depth: rock(x) - (rock(x) - top(x)) * np.exp(-((depth / scale(x)) ** power)),
        [],
    )


def soil_on_rock(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """One sharp interface."""
    speeds = [random.uniform(350, 800), random.uniform(1700, 4500)]
    return _layered(random, length, [random.uniform(0.03, 0.09) * length], speeds)


def three_layers(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Dry soil, wet soil and rock."""
    depths = [random.uniform(0.015, 0.03) * length, random.uniform(0.08, 0.13) * length]
    speeds = [random.uniform(300, 600), random.uniform(1300, 1900), random.uniform(3200, 5000)]
    return _layered(random, length, depths, speeds)


def thin(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Topsoil so thin that hardly a geophone records its direct wave."""
    depths = [random.uniform(0.003, 0.008) * length, random.uniform(0.05, 0.09) * length]
    speeds = [random.uniform(200, 350), random.uniform(700, 1100), random.uniform(2500, 4500)]
    return _layered(random, length, depths, speeds)


def _with_a_middle_layer(
    random: Random, length: float, ratio: float
) -> tuple[Velocity, list[Curve]]:
    first = random.uniform(0.03, 0.05) * length
    top = random.uniform(500, 800)
    speeds = [top, ratio * top, random.uniform(3000, 4500)]
    return _layered(random, length, [first, first * random.uniform(1.4, 1.8)], speeds)


def hidden(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """A middle layer that is too thin to give a first arrival."""
    return _with_a_middle_layer(random, length, 2.0)


def slow_layer(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """A middle layer that is slower than the one above, which no member has."""
    return _with_a_middle_layer(random, length, 0.7)


def weathered(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Soil on rock whose top is soft, to a depth that varies by itself."""
    host, interfaces = soil_on_rock(random, length)
    fading = _wavy(random, length, random.uniform(0.01, 0.04) * length, 0.5)
    loss = random.uniform(0.2, 0.4)

    def velocity(x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        below = depth - interfaces[0](x)
        return host(x, depth) * (1 - (below > 0) * loss * np.exp(-np.abs(below) / fading(x)))

    return velocity, interfaces


def lenses(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Soil on rock, with long lenses of soft clay and of dense gravel in the soil."""
    host, interfaces = soil_on_rock(random, length)
    along = random.uniform(0.1, 0.9, 4) * length
    down = random.uniform(0.3, 0.8, 4) * interfaces[0](along)
    contrasts = random.choice([-0.3, 0.45], 4)

    def velocity(x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        found = host(x, depth)
        for middle, level, contrast in zip(along, down, contrasts, strict=True):
            is_inside = np.hypot((x - middle) / (0.1 * length), (depth / level - 1) / 0.4) < 1
            found = found * (1 + contrast * (is_inside & (depth < interfaces[0](x))))
        return found

    return velocity, interfaces


def channel(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """A steep-sided channel in the rock, filled with wet gravel, under level soil."""
    cover = random.uniform(0.02, 0.04) * length
    middle, half_width = random.uniform([0.35, 0.08], [0.65, 0.15]) * length
    cut = random.uniform(0.6, 1.2) * cover
    soil, fill, rock = random.uniform([400, 1000, 3000], [650, 1400, 4500])

    def bed(x: np.ndarray) -> np.ndarray:
        return cover + cut * np.clip(4 * (1 - np.abs(x - middle) / half_width), 0, 1)

    return lambda x, depth: np.select([depth < cover, depth < bed(x)], [soil, fill], rock), [bed]


def compacting(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Loose soil on rock. Its velocity rises as a power of depth, as that of dry sand does."""
    depth = random.uniform(0.04, 0.09) * length
    speeds = [random.uniform(220, 400), random.uniform(2000, 4500)]
    host, interfaces = _layered(random, length, [depth], speeds)
    scale = random.uniform(0.1, 0.5) * depth
    power = random.uniform(0.25, 0.45)

    def velocity(x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return host(x, depth) * np.where(depth > interfaces[0](x), 1, (1 + depth / scale) ** power)

    return velocity, interfaces


def _with_bodies(host: Velocity, centres: np.ndarray, radii: np.ndarray, speed: float) -> Velocity:
    def velocity(x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        found = host(x, depth)
        for (along, down), radius in zip(centres, radii, strict=True):
            found = np.where(np.hypot((x - along) / 1.5, depth - down) < radius, speed, found)
        return found

    return velocity


def boulders(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Soil on rock, with blocks of that rock in the soil."""
    host, interfaces = soil_on_rock(random, length)
    x = random.uniform(0.1, 0.9, 6) * length
    depth = interfaces[0](x)
    centres = np.stack([x, random.uniform(0.35, 0.75, 6) * depth], -1)
    return _with_bodies(host, centres, random.uniform(0.12, 0.25, 6) * depth, 3000.0), interfaces


def voids(random: Random, length: float) -> tuple[Velocity, list[Curve]]:
    """Soil on rock, with cavities at the top of the rock."""
    host, interfaces = soil_on_rock(random, length)
    x = random.uniform(0.2, 0.8, 3) * length
    radii = random.uniform(0.012, 0.025, 3) * length
    centres = np.stack([x, interfaces[0](x) + random.uniform(0.6, 1.6, 3) * radii], -1)
    return _with_bodies(host, centres, radii, 340.0), interfaces


KINDS = {
    "smooth": smooth,
    "soil on rock": soil_on_rock,
    "three layers": three_layers,
    "thin topsoil": thin,
    "hidden layer": hidden,
    "boulders": boulders,
    "voids": voids,
    "compacting soil": compacting,
    "weathered rock": weathered,
    "lenses": lenses,
    "channel": channel,
    "slow layer": slow_layer,
}


def _shot_times(
    surface: Curve, velocity: Velocity, shot: float, stations: np.ndarray, cell: float
) -> np.ndarray:
    """The solver needs its source on a node, so each shot has its own grid."""
    length = np.ptp(stations)
    top = float(surface(np.array(shot)))
    heights = surface(stations)
    before = np.ceil([shot - min(shot, stations[0]), top - heights.min() + length / 3]) / cell
    after = np.ceil([max(shot, stations[-1]) - shot, max(heights.max() - top, 0)]) / cell
    before = before.astype(int) + 4
    x, z = (
        at + cell * np.arange(-low, high + 5)
        for at, low, high in zip((shot, top), before, after.astype(int), strict=True)
    )
    depth = surface(x)[:, None] - z
    speeds = np.where(depth < -2 * cell, AIR, velocity(x[:, None], np.maximum(depth, 0)))
    factor = eikonalfm.factored_fast_marching(speeds, tuple(before), (cell, cell), 2)
    distance = np.hypot(stations - shot, heights - top)
    return distance * RegularGridInterpolator((x, z), factor)(np.stack([stations, heights], -1))


def random_line(kind: str, seed: int) -> Ground:
    """24 to 72 geophones with a shot at every third to sixth, noisy picks and late triggers."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    spacing = random.choice([1.5, 2.0, 3.0])
    stations = spacing * np.arange(random.choice([24, 48, 48, 72]))
    length = stations[-1]
    hills = _wavy(random, 2 * length, length, random.uniform(0, 0.025))
    velocity, interfaces = KINDS[kind](random, length)
    between = np.linspace(-1, len(stations) - 1, len(stations) // random.integers(3, 7) + 1).round()
    shots = spacing * (between + 1 / 2)

    time = np.stack([_shot_times(hills, velocity, x, stations, CELL * spacing) for x in shots])
    std = random.uniform(2e-4, 6e-4) + 0.005 * time
    late = random.choice([0, 3e-4]) * random.normal(size=(len(shots), 1))
    time = time + late + std * random.normal(size=time.shape)
    survey = tt.Survey.all_pairs(*(np.stack([x, hills(x)], -1) for x in (shots, stations)))
    return Ground(hills, velocity, interfaces, tt.Picks(survey, time.flatten()), stations)
