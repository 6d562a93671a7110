"""`torchtomo invert` on a line of 70,000 picks, in turns with the last release."""

from argparse import Namespace

import torch

import torchtomo as tt
from benchmarks.release import compare, last_release
from torchtomo.numerics.random import seeded

SHOTS, STATIONS, SPACING = 250, 280, 2.0  # m
NOISE = 5e-4  # s


def picks_of_the_line() -> tt.Picks:
    """Over soil, weathered rock and rock, whose boundaries undulate."""
    length = SPACING * STATIONS
    grid = tt.Grid.spanning(x=(0, length), z=(-60, 0), spacing=0.5)
    z, x = grid.nodes()
    velocity = 450 - 25 * z
    velocity = torch.where(-z > 5 + 1.5 * (x / 23).sin(), 1500 - 10 * z, velocity)
    velocity = torch.where(-z > 20 + 5 * (x / 61).cos(), 3300 - 5 * z, velocity)
    shots, stations = (
        torch.stack([along, 0 * along], -1)
        for along in (torch.linspace(0, length, SHOTS), SPACING * (torch.arange(STATIONS) + 0.5))
    )
    survey = tt.Survey.all_pairs(shots, stations)
    time = tt.traveltimes(1 / velocity.float(), grid, survey)
    return tt.Picks(survey, time + NOISE * torch.randn(len(time), generator=seeded(0)))


def main(arguments: Namespace) -> None:
    with last_release() as release:
        tt.write_picks(picks_of_the_line(), release / "line.csv")
        compare("70,000 picks", ["invert", release / "line.csv", "line"], release, arguments)
