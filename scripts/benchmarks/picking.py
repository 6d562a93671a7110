"""Traces picked in a second, for traces of 2,000 samples."""

from argparse import Namespace
from dataclasses import replace

import torch

import torchtomo as tt
from benchmarks.measure import timed
from torchtomo.numerics.random import seeded


def long_records(surveys: int) -> list[tt.Gather]:
    """Refraction records that run on into noise, as field records do."""
    truth = tt.synthetic_survey("refraction", generator := seeded(0))
    gathers = []
    for gather in (gather for _ in range(surveys) for gather in truth.records(generator)):
        level = gather.traces[:, :30].std(-1, keepdim=True)
        tail = gather.traces[:, -1:] + level * torch.randn(
            len(gather), 2000 - gather.traces.shape[1], generator=generator
        )
        gathers.append(replace(gather, traces=torch.cat([gather.traces, tail], -1)))
    return gathers


def main(arguments: Namespace) -> None:
    gathers = [gather.to(arguments.device) for gather in long_records(8)]
    picks, seconds = timed(lambda: tt.pick(gathers), 2)
    print(f"  {len(picks)} traces in {seconds:.1f} s: {len(picks) / seconds:.0f} a second")
