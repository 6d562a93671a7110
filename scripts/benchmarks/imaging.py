"""Velocity error on a synthetic crosshole survey, by probability, method, surface and noise."""

from argparse import Namespace
from dataclasses import replace

import matplotlib.pyplot as plt
import torch

import torchtomo as tt
from torchtomo.numerics.random import seeded

GRID = tt.InvertOptions(cell_size=1.0)
RATIOS = (20, 4, 2, 1)


def main(arguments: Namespace) -> None:
    truth = tt.synthetic_survey("crosshole", seeded(0))

    def error(grid: tt.Grid, velocity: torch.Tensor) -> float:
        z, x = grid.nodes()
        between = (x >= 0) & (x <= 20) & (z <= -2) & (z >= -31)
        return float(
            100 * (velocity.cpu() / truth.velocity_on(grid) - 1)[between].square().mean().sqrt()
        )

    curves: dict[str, list[float]] = {}
    for ratio in RATIOS:
        gathers = [gather.to(arguments.device) for gather in truth.records(seeded(1), snr=ratio)]
        tomogram = tt.run(gathers, inversion=GRID)
        curves.setdefault("run", []).append(error(tomogram.grid, tomogram.velocity))
        for probability in ("network", "envelope"):
            options = tt.ImageOptions(probability=probability)
            tomogram = tt.image(gathers, options, inversion=GRID).tomogram
            curves.setdefault(f"image, {probability}", []).append(
                error(tomogram.grid, tomogram.velocity)
            )
            for method in ("iterated", "plain") * (ratio == 4):
                found = tt.image(gathers, replace(options, method=method), inversion=GRID)
                cuts = {
                    s: error(found.tomogram.grid, 1 / found.volume.slowness(s))
                    for s in ("median", "expected", "maximum", "0.3,0.7")
                }
                print(
                    f"  SNR 4, {probability}, {method}:",
                    ", ".join(f"{s} {e:.1f} %" for s, e in cuts.items()),
                )
    _, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    for name, errors in curves.items():
        print(
            f"  {name}:",
            ", ".join(f"SNR {r} {e:.1f} %" for r, e in zip(RATIOS, errors, strict=True)),
        )
        axes.semilogx(RATIOS, errors, "o-", label=name)
    axes.set(xlabel="first lobe over the noise", ylabel="rms velocity error (%)", ylim=(0, None))
    axes.set_xticks(RATIOS, map(str, RATIOS))
    axes.legend()
    plt.savefig(arguments.plots / "imaging.png", dpi=90)
