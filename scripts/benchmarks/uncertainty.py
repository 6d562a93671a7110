"""On random ground of many kinds: is the truth within two deviations, and do wild picks bend it?"""

from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import xarray

import torchtomo as tt
from benchmarks.grounds import KINDS, Ground, random_line
from torchtomo.constrained import CONSTRAINED
from torchtomo.numerics.random import Draw, seeded
from torchtomo.synthetic.surveys import SyntheticSurvey
from torchtomo.tomogram.layers import Layers

# The method was designed on the seeds below 100.
SEEDS = range(100, 106)
# A model is judged at random points that do not depend on the result. They lie between these shares
# of the line's length, and reach that share of it below the rock's top, or else the ground.
POINTS = 1500
MIDDLE = (0.12, 0.88)
BELOW_THE_ROCK, BELOW_THE_GROUND = 0.03, 0.12
CROSSHOLE_MODELS, MODELS_WITH_WILD_PICKS = 10, 4


class Score(NamedTuple):
    """Of one model. Those of the rock are NaN unless both the truth and the result have layers."""

    within: float  # the share of the points where the truth is within two deviations
    within_where_constrained: float
    error: float  # the median, relative
    std: float
    rock_error: float  # of the deepest interface's depth: rms, relative
    rock_within: float


def _rock(ground: Ground, layers: Layers | None, x: np.ndarray) -> tuple[float, float]:
    if layers is None or not ground.interfaces:
        return np.nan, np.nan
    true = ground.interfaces[-1](x)
    miss = np.interp(x, layers.x.cpu(), layers.depth[-1].cpu()) - true
    std = np.interp(x, layers.x.cpu(), layers.top_std[-1].cpu())
    return np.sqrt(np.mean((miss / true) ** 2)), np.mean(np.abs(miss) <= 2 * std)


def score(ground: Ground, tomogram: tt.Tomogram) -> Score:
    random = np.random.default_rng(0)
    length = ground.stations[-1]
    x = length * random.uniform(*MIDDLE, POINTS)
    bottom = BELOW_THE_GROUND * length
    if ground.interfaces:
        bottom = ground.interfaces[-1](x) + BELOW_THE_ROCK * length
    depth = bottom * random.random(POINTS)
    true = ground.velocity(x, depth)

    points = {"x": xarray.DataArray(x), "z": xarray.DataArray(ground.surface(x) - depth)}
    # A point just under the ground lies between a node in it and a node in the air.
    maps = tomogram.to_xarray()[["velocity", "velocity_std", "constraint"]]
    found = maps.fillna(maps.shift(z=1)).interp(points)
    velocity = found["velocity"].values
    std = found["velocity_std"].values
    is_within = np.abs(velocity - true) <= 2 * std
    return Score(
        is_within.mean(),
        is_within[found["constraint"].values >= CONSTRAINED].mean(),
        np.nanmedian(np.abs(np.log(velocity / true))),
        np.nanmedian(std / velocity),
        *_rock(ground, tomogram.layers, x),
    )


def _lines(kind: str, device: torch.device) -> None:
    scores = []
    chosen = []
    for seed in SEEDS:
        ground = random_line(kind, seed)
        tomogram = tt.invert(ground.picks.to(device))
        scores.append(score(ground, tomogram))
        chosen.append(tomogram.summary["settings"]["layers"] or 0)
    mean = Score(*np.nanmean(scores, 0))
    print(
        f"  {kind}: within two std {mean.within:.0%} (worst model "
        f"{min(each.within for each in scores):.0%}; constrained cells "
        f"{mean.within_where_constrained:.0%}); std {mean.std:.1%}; error {mean.error:.1%}; "
        f"interfaces chosen {chosen}; depth to rock off by {mean.rock_error:.1%}, and within two "
        f"std {mean.rock_within:.0%}",
        flush=True,
    )


def _noisy(kind: str, seed: int, device: torch.device) -> tuple[SyntheticSurvey, tt.Picks]:
    truth = tt.synthetic_survey(kind, seeded(seed))
    draw = Draw(seeded(100 + seed))
    count = len(truth.time)
    error = truth.time.median() * draw.log_uniform(0.003, 0.02) * draw.uniform(0.6, 1.4, count)
    return truth, tt.Picks(truth.survey, truth.time + error * draw.normal(count), error).to(device)


def _crosshole(device: torch.device) -> None:
    shares = []
    sizes = []
    for seed in range(CROSSHOLE_MODELS):
        truth, picks = _noisy("crosshole", seed, device)
        found = tt.invert(picks)
        crossed = found.coverage > 0
        miss = (found.velocity - truth.velocity_on(found.grid).to(device)).abs()
        shares.append(float((miss < 2 * found.velocity_std)[crossed].float().mean()))
        sizes.append(float((found.velocity_std / found.velocity)[crossed].median()))
    print(
        f"  crosshole: within two std {np.mean(shares):.0%} of the crossed cells (worst model "
        f"{min(shares):.0%}); std {np.mean(sizes):.1%}",
        flush=True,
    )


def _growth_with_wild_picks(kind: str, seed: int, device: torch.device) -> float:
    truth, picks = _noisy(kind, seed, device)
    draw = Draw(seeded(200 + seed))
    count = len(picks)
    wild = 1 + draw.chance(0.1, count) * draw.sign(count) * draw.uniform(0.15, 0.5, count)
    clean = tt.invert(picks)
    spoiled = tt.invert(
        replace(picks, time=picks.time * wild.to(device)), tt.InvertOptions(grid=clean.grid)
    )
    true = truth.velocity_on(clean.grid).to(device)
    before, after = (
        (each.velocity / true - 1)[clean.coverage > 0].square().mean().sqrt()
        for each in (clean, spoiled)
    )
    return float(after / before - 1)


def main(arguments: Namespace) -> None:
    for kind in KINDS:
        _lines(kind, arguments.device)
    _crosshole(arguments.device)
    for kind in ("crosshole", "refraction"):
        seeds = range(MODELS_WITH_WILD_PICKS)
        growth = [_growth_with_wild_picks(kind, seed, arguments.device) for seed in seeds]
        print(
            f"  {kind}, with a tenth of the picks wild: the error grows by {np.mean(growth):.0%} "
            f"(at most {max(growth):.0%})",
            flush=True,
        )
