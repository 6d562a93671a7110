"""How often is a weak zone found, against its size and contrast? How often is one invented?"""

from argparse import Namespace
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import zones

import torchtomo as tt

Random = np.random.Generator
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]

LAYOUTS = {"fan": zones.fan(), "levels": zones.level_by_level(), "ring": zones.ring()}
GROUNDS = ("even", "rough", "layered")
# Of a circle with the zone's area, over the survey's width; and how much slower it is.
WIDTHS = (0.15, 0.3, 0.5)
CONTRASTS = (0.15, 0.3, 0.5)
# The method was designed on the seeds below 100.
SEEDS_WITH_A_ZONE, SOUND_SEEDS = range(100, 102), range(100, 105)
# A listed anomaly is not there if the true ground inside it departs by less than this, or the other
# way, from the true median.
HALF_AN_ANOMALY = 0.05


def sound_ground(kind: str, layout: zones.Layout, random: Random) -> Map:
    """It varies by 1 % or by 4 % rms, or else it has four beds that differ by up to 16 %."""
    waves = random.normal(0, 2 * np.pi / layout.width, (12, 2))
    phases = random.uniform(0, 2 * np.pi, len(waves))
    tops = random.uniform(layout.low[1], layout.high[1], 3)
    beds = random.uniform(-0.08, 0.08, len(tops) + 1) * (kind == "layered")
    dip = random.uniform(-0.15, 0.15)
    rms = 0.04 if kind == "rough" else 0.01

    def velocity(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        field = np.cos(np.stack([x, z], -1) @ waves.T + phases).sum(-1) * np.sqrt(2 / len(waves))
        bed = ((z + dip * x)[..., None] > tops).sum(-1)
        return 3000 * np.exp(rms * field + beds[bed])

    return velocity


def random_outline(layout: zones.Layout, width: float, random: Random) -> Map:
    """An ellipse, a box or a tilted slab, whose middle lies anywhere among the sensors."""
    radius = width * layout.width / 2
    is_box, stretch = [(False, 1.2), (True, 1.2), (True, 2.0)][random.integers(3)]
    half_sides = radius * np.array([stretch, 1 / stretch]) * (np.sqrt(np.pi) / 2 if is_box else 1)
    inset = 0.2 if layout.is_map else np.array([0.0, 0.15])
    centre = layout.low + random.uniform(inset, 1 - inset, 2) * (layout.high - layout.low)
    return zones.outline(centre, half_sides, tilt=random.uniform(-60, 60), is_box=is_box)


class Score(NamedTuple):
    """Of one survey. The last three speak of its true zone."""

    invents: bool
    is_listed: bool = False
    bound_holds: bool = False  # whether it is as slow as the table's "at least"
    could_hide: bool = False  # whether it is narrower than the result says could be missed there


def score(
    layout: zones.Layout, ground: Map, zone: Map, contrast: float, random: Random, device: str
) -> Score:
    """Half of the surveys have wild picks."""
    velocity = zones.with_zone(ground, zone, -contrast)
    noise = random.uniform(0.003, 0.008)
    picks = zones.picks_through(
        layout, velocity, random, noise=noise, wild=0.04 * random.integers(2)
    )
    result = tt.invert(picks.to(device), tt.InvertOptions(layout="map" if layout.is_map else None))
    z, x = (along.numpy() for along in result.grid.nodes())
    maps = {name: values.cpu().numpy() for name, values in result.extras.items()}
    is_surveyed = np.isfinite(maps["weak_chance"])
    true = velocity(x, z) / np.median(velocity(x, z)[is_surveyed]) - 1
    is_inside = zone(x, z) & is_surveyed
    invents = False
    weakest = []
    for number, row in enumerate(result.summary["anomalies"], 1):
        is_outlined = maps["anomaly"] == number
        if row["contrast"] < 0 and (is_outlined & is_inside).any():
            weakest.append(-row["contrast_weakest"])
        else:
            invents |= np.sign(row["contrast"]) * true[is_outlined].mean() < HALF_AN_ANOMALY
    if not is_inside.any():
        return Score(invents)
    width = 2 * np.sqrt(is_inside.sum() * np.prod(result.grid.spacing) / np.pi)
    could_hide = not (maps["hidden_width"][is_inside] < width).all()
    return Score(invents, bool(weakest), bool(weakest) and min(weakest) <= contrast, could_hide)


def with_a_zone(name: str, width: float, contrast: float, seed: int, device: str = "cpu") -> Score:
    random = np.random.default_rng([len(name), round(100 * width), round(100 * contrast), seed])
    layout = LAYOUTS[name]
    ground = sound_ground(random.choice(GROUNDS), layout, random)
    return score(layout, ground, random_outline(layout, width, random), contrast, random, device)


def sound(name: str, kind: str, seed: int, device: str = "cpu") -> Score:
    random = np.random.default_rng([len(name), GROUNDS.index(kind), seed])
    layout = LAYOUTS[name]
    ground = sound_ground(kind, layout, random)
    return score(layout, ground, lambda x, _: np.zeros(x.shape, bool), 0, random, device)


def main(arguments: Namespace) -> None:
    for kind in GROUNDS:
        scores = [sound(*each, arguments.device) for each in product(LAYOUTS, [kind], SOUND_SEEDS)]
        invented = sum(each.invents for each in scores)
        print(f"  sound, {kind}: {invented} of {len(scores)} invent an anomaly", flush=True)
    for width, contrast in product(WIDTHS, CONTRASTS):
        cases = product(LAYOUTS, [width], [contrast], SEEDS_WITH_A_ZONE)
        scores = [with_a_zone(*each, arguments.device) for each in cases]
        missed = [each for each in scores if not each.is_listed]
        print(
            f"  {width:.0%} wide and {contrast:.0%} slow: {len(scores) - len(missed)} of "
            f"{len(scores)} listed, {sum(each.bound_holds for each in scores)} as slow as stated; "
            f"{sum(each.could_hide for each in missed)} missed where the result said one could be; "
            f"{sum(each.invents for each in scores)} invent another",
            flush=True,
        )
