"""EM with no start or errors on 50 random four-layer models, 30 % of picks missing and 5 % wild."""

from argparse import Namespace
from functools import partial

import torch

import torchtomo as tt
from benchmarks.measure import timed
from torchtomo.numerics.random import Draw, seeded


def main(arguments: Namespace) -> None:
    errors, seconds = [], []
    for seed in range(50):
        draw, offset = (
            Draw(seeded(seed), torch.float64),
            torch.linspace(100, 11000, 30, dtype=torch.float64),
        )
        velocity = torch.cat([draw.uniform(1400, 2200, 1), draw.uniform(1.25, 1.7, 3)]).cumprod(0)
        thickness = draw.uniform(400, 2300, 4)
        time, exists = tt.layered_times(1 / torch.cat([velocity, velocity[:1]]), thickness, offset)
        kept = exists & ~draw.chance(0.3, *exists.shape)
        x, time = offset.expand_as(time)[kept], time[kept] + 0.02 * draw.normal(int(kept.sum()))
        time = torch.where(
            draw.chance(0.05, len(x)), draw.uniform(0, float(time.max()), len(x)), time
        )
        picks = tt.Picks(tt.Survey(torch.zeros(len(x), 2), torch.stack([x, 0 * x], -1)), time).to(
            arguments.device
        )
        result, took = timed(
            partial(tt.classify_phases, picks, tt.PhaseOptions(thicknesses=thickness.tolist())),
            1 + (seed == 0),
        )
        errors.append(float((result.velocities[:4].cpu() / velocity - 1).abs().max()))
        seconds.append(took)
    within = sum(error < 0.02 for error in errors)
    print(
        f"  {within} of 50 within 2 % in every layer; {sum(seconds) / 50:.1f} s each, "
        f"and at most {max(seconds):.1f} s"
    )
