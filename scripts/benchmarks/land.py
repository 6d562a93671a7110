"""A land 3-D survey from records to statics: with six shots, and up to a million traces.

The ground is soil of varying thickness on rock, and its times are those of the time-term method.
"""

import math
import shutil
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchtomo as tt
from benchmarks.measure import Cost, command, in_turns
from torchtomo.io.records.load import write_records
from torchtomo.numerics.random import seeded

SOIL, ROCK = 700.0, 2400.0  # m/s
STATION_SPACING, SHOT_SPACING = 30.0, 60.0
SHOTS = ((2, 3), (10, 20), (40, 50))  # rows and columns, of a few, the tenth and the whole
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


def read_with_truth(table: Path) -> tuple[np.ndarray, np.ndarray]:
    """Its columns by name, with NaN for an empty cell, and the soil's thickness at each row."""
    rows = np.genfromtxt(table, delimiter=",", names=True)
    places = np.column_stack([rows["x"], rows["y"]])
    return rows, thickness(torch.from_numpy(places)).numpy()


def static_error(table: Path) -> float:
    """The rms error, s, with the mean taken out."""
    rows, soil = read_with_truth(table)
    true_static = (DATUM + soil) / ROCK - soil / SOIL
    return float(np.std(rows["total_static_s"] - true_static, ddof=1))


def depth_errors(table: Path) -> tuple[float, float]:
    """Where the rock is trusted: the rms error, m, and the share of true depths in the range."""
    rows, soil = read_with_truth(table)
    is_trusted = rows["trusted"] > 0
    misses = (rows["depth"] - soil)[is_trusted]
    # A range with no deep end is left empty there.
    greatest = np.nan_to_num(rows["depth_greatest"], nan=np.inf)
    is_in_range = (rows["depth_least"] <= soil) & (soil <= greatest)
    return float(np.sqrt(np.mean(misses**2))), float(is_in_range[is_trusted].mean())


def to_statics(survey: Path, device: torch.device) -> Cost:
    """Process the records in the folder `survey`, and say how it went."""
    result = survey / "result"
    shutil.rmtree(result, ignore_errors=True)
    level = ("--datum", DATUM, "--base", DATUM, "--replacement-velocity", ROCK)
    run = command("run", survey / "records", "-o", result, "--device", device)
    statics = command("statics", result, *level)
    cost = Cost(run.seconds + statics.seconds, max(run.gigabytes, statics.gigabytes))
    report = (result / "report.html").stat().st_size / 1e6
    error = 1e3 * static_error(result / "statics.csv")
    miss, in_range = depth_errors(result / "depth_to_rock.csv")
    print(
        f"  {survey.name}: {cost}, a report of {report:.1f} MB, statics off by {error:.1f} ms, "
        f"and the rock by {miss:.2f} m with {in_range:.0%} in range",
        flush=True,
    )
    return cost


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        works = []
        for rows, columns in SHOTS:
            survey = Path(scratch) / f"{rows * columns * math.prod(PATCH):,} traces"
            (survey / "records").mkdir(parents=True)
            write_survey(survey / "records", rows, columns)
            works.append(partial(to_statics, survey, arguments.device))
        _, tenth, whole = in_turns(works, arguments.rounds)
    print(f"  The medians: {tenth}, and {whole} ({whole.seconds / tenth.seconds:.1f} x)")
