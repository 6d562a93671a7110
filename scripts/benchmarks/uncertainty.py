"""On 20 random models: is the truth within two `velocity_std`, and do wild picks bend it?"""

from argparse import Namespace
from dataclasses import replace

import torch

import torchtomo as tt
from torchtomo.numerics.random import Draw, seeded


def main(arguments: Namespace) -> None:
    for kind in ("crosshole", "refraction"):
        shares, growth = [], []
        for seed in range(10):
            truth, draw = tt.synthetic_survey(kind, seeded(seed)), Draw(seeded(100 + seed))
            count, typical = len(truth.time), truth.time.median()
            error = typical * draw.log_uniform(0.003, 0.02) * draw.uniform(0.6, 1.4, count)
            picks = tt.Picks(truth.survey, truth.time + error * draw.normal(count), error).to(
                arguments.device
            )
            clean = tt.invert(picks)
            true, crossed = truth.velocity_on(clean.grid), clean.coverage.cpu() > 0
            shares.append(
                ((clean.velocity.cpu() - true).abs() < 2 * clean.velocity_std.cpu())[crossed]
                .float()
                .mean()
            )
            if seed < 4:
                wild = 1 + draw.chance(0.1, count) * draw.sign(count) * draw.uniform(
                    0.15, 0.5, count
                )
                spoiled = tt.invert(
                    replace(picks, time=picks.time * wild.to(arguments.device)),
                    tt.InvertOptions(grid=clean.grid),
                )
                errors = [
                    (t.velocity.cpu() / true - 1)[crossed].square().mean().sqrt()
                    for t in (clean, spoiled)
                ]
                growth.append(errors[1] / errors[0] - 1)
        low, high = torch.stack(shares).aminmax()
        print(
            f"  {kind}: within two std in {sum(shares) / 10:.1%} of crossed cells (models: "
            f"{low:.0%} to {high:.0%})"
        )
        print(
            f"    with 10 % wild picks the error grows by {sum(growth) / 4:.0%} (at most "
            f"{max(growth):.0%})",
            flush=True,
        )
