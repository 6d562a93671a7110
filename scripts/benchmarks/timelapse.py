"""On random crosshole panels: how well is a change found, and do its deviations hold?"""

from argparse import Namespace
from collections.abc import Callable

import numpy as np
import xarray
from solvers import marched_times

import torchtomo as tt

Random = np.random.Generator
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of x and z

KINDS = ("plume", "two signs", "whole layer", "everywhere", "large", "nothing")
# The method was designed on the seeds below 100.
SEEDS = range(100, 103)
WIDTH, DEPTH = 14.0, 26.0
# In seconds: the errors that repeat, each pick's own, and each trigger's.
REPEATING, OWN, TRIGGER = 6e-5, 1.5e-5, 2e-5
MISSING = 0.1


def _patch(random: Random) -> Map:
    x0, z0 = random.uniform(0.25, 0.75, 2) * [WIDTH, -DEPTH]
    half_width, half_height = random.uniform([2.5, 1.5], [5, 3.5])
    return lambda x, z: np.exp(-(np.hypot((x - x0) / half_width, (z - z0) / half_height) ** 3))


def change_of(kind: str, random: Random) -> Map:
    """Of velocity, as a share."""
    first = _patch(random)
    second = _patch(random)
    level = -DEPTH * random.uniform(0.3, 0.7)
    return {
        "plume": lambda x, z: -0.04 * first(x, z),
        "two signs": lambda x, z: 0.04 * (first(x, z) - second(x, z - np.sign(level + 13) * 4)),
        "whole layer": lambda x, z: 0.015 * (1 + np.tanh(level - z)) + 0 * x,
        "everywhere": lambda x, z: 0.015 + 0.01 * np.sin(z / 4 + level) * np.cos(x / 6),
        "large": lambda x, z: -0.3 * first(x, z),
        "nothing": lambda x, z: 0 * x,
    }[kind]


def surveys(change: Map, random: Random) -> list[tt.Picks]:
    """A baseline and a repeat, with times from eikonalfm."""
    body = _patch(random)

    def velocity(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (2200 - 15 * z) * (1 + 0.12 * body(x, z))

    depths = np.arange(1.0, DEPTH)
    survey = tt.Survey.all_pairs(*([[x, -depth] for depth in depths] for x in (0, WIDTH)))
    repeating = random.normal(0, REPEATING, len(survey))
    picks = []
    for ground in (velocity, lambda x, z: velocity(x, z) * (1 + change(x, z))):
        time = marched_times(survey, ground, spacing=0.2).numpy() + repeating
        time += random.normal(0, TRIGGER, len(depths)).repeat(len(depths))
        picks.append(tt.Picks(survey, random.normal(time, OWN))[random.random(len(time)) > MISSING])
    return picks


def score(kind: str, seed: int, device: str = "cpu") -> tuple[float, float, float]:
    """The rms error over the change's, and the shares within two deviations and significant."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    change = change_of(kind, random)
    result = tt.timelapse([picks.to(device) for picks in surveys(change, random)])
    maps = result.to_xarray().sel(survey=1, x=slice(1, WIDTH - 1), z=slice(3 - DEPTH, -3))
    z, x = (each.values for each in xarray.broadcast(maps["z"], maps["x"]))
    true = change(x, z)
    found = maps["change"].values
    limit = 2 * maps["change_std"].values
    error = np.sqrt(np.mean((found - true) ** 2) / np.mean(true**2))
    return error, np.mean(np.abs(found - true) <= limit), np.mean(np.abs(found) > limit)


def main(arguments: Namespace) -> None:
    for kind in KINDS:
        scores = [score(kind, seed, arguments.device) for seed in SEEDS]
        error, within, significant = np.mean(scores, 0)
        print(
            f"  {kind}: error {error:.0%} of the change, {within:.0%} within two deviations, "
            f"{significant:.0%} significant",
            flush=True,
        )
