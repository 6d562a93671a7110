"""Traces picked in a second, for traces of 2,000 samples."""

from argparse import Namespace
from dataclasses import replace

import torch

import torchtomo as tt
from benchmarks.measure import timed
from torchtomo.numerics.random import seeded

LINE_LENGTH = 120.0  # m, a little more than the synthetic one's


def long_records(spreads: int) -> list[tt.Gather]:
    """Refraction records that run on into noise, as field records do. The spread rolls along."""
    truth = tt.synthetic_survey("refraction", generator := seeded(0))
    gathers = []
    for spread in range(spreads):
        shift = torch.tensor([LINE_LENGTH * spread, 0, 0])
        for gather in truth.records(generator):
            level = gather.traces[:, :30].std(-1, keepdim=True)
            noise = torch.randn(len(gather), 2000 - gather.traces.shape[1], generator=generator)
            traces = torch.cat([gather.traces, gather.traces[:, -1:] + level * noise], -1)
            survey = tt.Survey(gather.survey.sources + shift, gather.survey.receivers + shift)
            gathers.append(replace(gather, traces=traces, survey=survey))
    return gathers


def main(arguments: Namespace) -> None:
    gathers = [gather.to(arguments.device) for gather in long_records(8)]
    picks, seconds = timed(lambda: tt.pick(gathers), 2)
    print(f"  {len(picks)} traces in {seconds:.1f} s: {len(picks) / seconds:.0f} a second")
