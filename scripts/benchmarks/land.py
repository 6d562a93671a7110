"""A land 3-D survey from records to statics, at a tenth of a million traces and at a million.

The ground is soil of varying thickness on rock, and its times are those of the time-term method.
"""

import csv
import math
import os
import tempfile
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

import torchtomo as tt
from benchmarks.measure import command
from torchtomo.io.records.load import write_records
from torchtomo.numerics.random import seeded

SOIL, ROCK = 700.0, 2400.0  # m/s
STATION_SPACING, SHOT_SPACING = 30.0, 60.0
PATCH = (25, 20)  # the live stations round each shot
SAMPLES, INTERVAL, FREQUENCY, NOISE = 100, 0.004, 20.0, 0.03
DATUM = -40.0


def thickness(points: Tensor) -> Tensor:
    return 14 + 5 * torch.sin(points[:, 0] / 130) * torch.cos(points[:, 1] / 170)


def gather(x: float, y: float, generator: torch.Generator) -> tt.Gather:
    """Of a shot that lies between four stations."""
    along = [STATION_SPACING * (torch.arange(count) - count // 2 + 0.5) for count in PATCH]
    receivers = torch.cartesian_prod(y + along[1], x + along[0]).flip(-1).double()
    receivers = torch.nn.functional.pad(receivers, (0, 1))
    survey = tt.Survey.all_pairs([[x, y, 0.0]], receivers)
    in_soil = thickness(survey.sources) + thickness(receivers)
    head_wave = survey.offset / ROCK + in_soil * math.sqrt(SOIL**-2 - ROCK**-2)
    onset = head_wave.minimum(survey.offset / SOIL)
    cycles = FREQUENCY * (INTERVAL * torch.arange(SAMPLES) - onset[:, None].float()).clamp(min=0)
    traces = 4 * cycles * torch.exp(-2 * cycles) * torch.sin(2 * torch.pi * cycles)
    traces += NOISE * torch.randn(traces.shape, generator=generator)
    return tt.Gather(traces, INTERVAL, survey=survey)


def write_survey(folder: Path, rows: int, columns: int) -> None:
    """A file for each row of shots."""
    generator = seeded(0)
    for row in range(rows):
        shots = [gather(SHOT_SPACING * k, SHOT_SPACING * row, generator) for k in range(columns)]
        write_records(shots, folder / f"{row:03}.sgy")


def static_error(table: Path) -> float:
    """The rms error, s, with the mean taken out."""
    with table.open() as file:
        rows = [
            [row[name] for name in ("x", "y", "total_static_s")] for row in csv.DictReader(file)
        ]
    found = torch.tensor([[float(cell) for cell in row] for row in rows])
    soil = thickness(found)
    return float((found[:, 2] + soil / SOIL - (DATUM + soil) / ROCK).std())


def main(arguments: Namespace) -> None:
    for rows, columns in ((10, 20), (40, 50)):
        with tempfile.TemporaryDirectory() as scratch:
            records = Path(scratch) / "records"
            result = Path(scratch) / "result"
            records.mkdir()
            write_survey(records, rows, columns)
            level = ("--datum", DATUM, "--base", DATUM, "--replacement-velocity", ROCK)
            before = os.times().children_user + os.times().children_system
            steps = [
                command("run", records, "-o", result, "--device", arguments.device),
                command("statics", result, *level),
            ]
            busy = os.times().children_user + os.times().children_system - before
            seconds, memories = zip(*steps, strict=True)
            print(
                f"  {rows * columns * math.prod(PATCH):,} traces: {sum(seconds):.0f} s, "
                f"{busy:.0f} s of processor time, "
                f"{max(memories):.1f} GB, a report of "
                f"{(result / 'report.html').stat().st_size / 1e6:.1f} MB, statics off by "
                f"{1e3 * static_error(result / 'statics.csv'):.1f} ms",
                flush=True,
            )
