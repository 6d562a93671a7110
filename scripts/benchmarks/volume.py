"""`torchtomo invert` on a million cells and 100,000 picks, for its peak memory."""

import tempfile
from argparse import Namespace
from pathlib import Path

import torch

import torchtomo as tt
from benchmarks.measure import command
from torchtomo.numerics.random import seeded


def holes(places: list[tuple[int, int]], levels: int) -> torch.Tensor:
    return torch.tensor(
        [(x, y, z) for x, y in places for z in torch.linspace(-2, -97, levels).tolist()]
    )


def main(arguments: Namespace) -> None:
    ring = [
        (20, 2),
        (50, 2),
        (80, 2),
        (97, 35),
        (97, 65),
        (80, 97),
        (50, 97),
        (20, 97),
        (2, 65),
        (2, 35),
    ]
    survey = tt.Survey.all_pairs(holes([(2, 2), (97, 2), (2, 97), (97, 97)], 8), holes(ring, 313))
    product = (2000 - 5 * survey.sources[:, 2]) * (2000 - 5 * survey.receivers[:, 2])
    time = torch.acosh(1 + (5 * survey.offset) ** 2 / (2 * product)) / 5
    picks = tt.Picks(
        survey,
        time + 5e-4 * torch.randn(len(survey), generator=seeded(0)),
        torch.full_like(time, 5e-4),
    )
    with tempfile.TemporaryDirectory() as scratch:
        tt.write_picks(picks, table := Path(scratch) / "picks.csv")
        grid = ("--cell-size", 1, "--extent", "0,99,0,99,-99,0", "--iterations", 2)
        seconds, memory = command(
            "invert", table, "-o", Path(scratch) / "result", *grid, "--device", arguments.device
        )
        tomogram = tt.read_result(Path(scratch) / "result")
    error = (
        (tomogram.velocity / (2000 - 5 * tomogram.grid.nodes()[0]) - 1)[tomogram.coverage > 0]
        .square()
        .mean()
        .sqrt()
    )
    print(
        f"  {tomogram.grid.size} nodes, {len(picks)} picks: {seconds:.0f} s, {memory:.1f} GB, "
        f"off {error:.1%}"
    )
