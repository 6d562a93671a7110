"""On random ground of many kinds: how often is the truth in range, and do wild picks bend it?"""

from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

import torchtomo as tt
from benchmarks.grounds import KINDS, Ground, random_line
from torchtomo.numerics.random import Draw, seeded
from torchtomo.synthetic.surveys import SyntheticSurvey
from torchtomo.tomogram.depths import Cells

# The method was designed on the seeds below 100.
SEEDS = range(100, 104)
RANGES = np.array([0.5, 0.8, 0.95])
# A model is judged at this many random depths under each column that lies between these shares of
# the line's length. They reach that share of it below the rock's top, or else below the ground.
POINTS = 20
MIDDLE = (0.12, 0.88)
BELOW_THE_ROCK, BELOW_THE_GROUND = 0.03, 0.12
STEPS = 1000  # down to that depth, in the search for a true contour
CROSSHOLE_MODELS, MODELS_WITH_WILD_PICKS = 10, 4


class Score(NamedTuple):
    """Of one model. Each share is of the points where the truth lies in one of the `RANGES`."""

    within: np.ndarray
    error: float  # the median, relative
    std: float
    rock_within: np.ndarray
    rock_error: float  # rms, over the mean depth
    rock_width: float  # of the widest range, over the mean depth


def _ranges(draws: np.ndarray) -> np.ndarray:
    """(2, ranges, points): their lower and their upper ends."""
    return np.quantile(draws, [(1 - RANGES) / 2, (1 + RANGES) / 2], axis=0, method="nearest")


def _share_within(draws: np.ndarray, true: np.ndarray) -> np.ndarray:
    low, high = _ranges(draws)
    return ((low <= true) & (true <= high)).mean(-1)


def _middle_columns(ground: Ground, tomogram: tt.Tomogram) -> tuple[np.ndarray, Cells, Cells]:
    """Their x, and the cells of the velocity and of the draws."""
    x = tomogram.grid.axes()[1]
    share = x / ground.stations[-1]
    is_judged = (share > MIDDLE[0]) & (share < MIDDLE[1])
    depth = tomogram.grid.depth().float()[:, is_judged]
    maps = (tomogram.velocity, tomogram.draws)
    velocity, draws = (Cells(1 / each.cpu()[..., is_judged], depth) for each in maps)
    return x[is_judged].numpy(), velocity, draws


def _rock(ground: Ground, x: np.ndarray, draws: Cells) -> tuple[np.ndarray, float, float]:
    """Rock starts halfway up the step at its top; or in smooth ground, halfway up its rise."""
    length = ground.stations[-1]
    if ground.interfaces:
        true = ground.interfaces[-1](x)
        level = np.median(ground.velocity(x, 0.99 * true) + ground.velocity(x, 1.01 * true)) / 2
    else:
        depth = np.linspace(0, BELOW_THE_GROUND * length, STEPS)[:, None]
        velocity = ground.velocity(x, depth)
        level = np.median(velocity[0] + velocity[-1]) / 2
        true = np.array([np.interp(level, column, depth[:, 0]) for column in velocity.T])
    drawn = draws.depth_to(float(level)).clamp(max=length).numpy()
    low, high = _ranges(drawn)[:, -1]
    miss = np.median(drawn, axis=0) - true
    scale = true.mean()
    return (
        _share_within(drawn, true),
        np.sqrt(np.mean(miss**2)) / scale,
        np.mean(high - low) / scale,
    )


def score(ground: Ground, tomogram: tt.Tomogram) -> Score:
    x, velocity, draws = _middle_columns(ground, tomogram)
    length = ground.stations[-1]
    bottom = np.full_like(x, BELOW_THE_GROUND * length)
    if ground.interfaces:
        bottom = ground.interfaces[-1](x) + BELOW_THE_ROCK * length
    depth = bottom * np.random.default_rng(0).random((POINTS, len(x)))
    true = ground.velocity(x, depth).flatten()

    places = torch.from_numpy(depth).float()
    found = 1 / velocity.at(places).flatten().numpy()
    drawn = 1 / draws.at(places.expand(len(draws.slowness), -1, -1)).flatten(1).numpy()
    return Score(
        _share_within(drawn, true),
        np.median(np.abs(np.log(found / true))),
        np.median(np.sqrt(np.mean((drawn / found - 1) ** 2, axis=0))),
        *_rock(ground, x, draws),
    )


def _lines(kind: str, device: torch.device) -> None:
    scores = []
    counts = []
    for seed in SEEDS:
        ground = random_line(kind, seed)
        tomogram = tt.invert(ground.picks.to(device))
        scores.append(score(ground, tomogram))
        counts.append(tomogram.summary["settings"]["layers"] or 0)
    mean = Score(*(np.mean(values, axis=0) for values in zip(*scores, strict=True)))
    velocity, rock = (
        ", ".join(f"{share:.0%}" for share in shares) for shares in (mean.within, mean.rock_within)
    )
    print(
        f"  {kind}: velocity in its ranges {velocity}; error {mean.error:.1%}; std {mean.std:.1%}; "
        f"depth in its ranges {rock} (worst line {min(each.rock_within[-1] for each in scores):.0%}"
        f"); error {mean.rock_error:.1%}; width {mean.rock_width:.0%}; interfaces {counts}",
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
