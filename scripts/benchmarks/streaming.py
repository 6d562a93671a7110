"""`torchtomo pick` on 10,000 and 100,000 traces from disk: its time, and its memory."""

import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch

import torchtomo as tt
from benchmarks.measure import command
from torchtomo.io.records.load import write_records
from torchtomo.numerics.random import seeded


def main(arguments: Namespace) -> None:
    truth = tt.synthetic_survey("refraction", generator := seeded(0))
    gathers = truth.records(generator)
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch) / f"{k}.sgy" for k in range(190)]
        for k, path in enumerate(paths):
            shift = torch.tensor([120.0 * k, 0, 0])
            moved = [
                replace(g, survey=tt.Survey(g.survey.sources + shift, g.survey.receivers + shift))
                for g in gathers
            ]
            write_records(moved, path)
        for files in (19, 190):
            seconds, memory = command(
                "pick",
                *paths[:files],
                "-o",
                Path(scratch) / "picks.csv",
                "--device",
                arguments.device,
            )
            print(
                f"  {files * len(truth.time)} traces: {seconds:.0f} s, {memory:.2f} GB", flush=True
            )
