"""A radar's time zero, from traces shot through a known distance of air."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchtomo.data.gather import Gather
from torchtomo.drawing.units import show_time
from torchtomo.errors import InputError, muted_warnings
from torchtomo.io.records.formats.recordfile import RecordFile
from torchtomo.picking.first_breaks import pick

SPEED_OF_LIGHT_IN_AIR = 2.997e8  # m/s
# Shots at one distance arrive together. A spread of this share of a period means that they moved.
GREATEST_SPREAD = 0.25


def _time_zero(file: RecordFile, distance: float) -> float:
    """When the transmitter fired, s on the file's own clock.

    The survey's picker finds the arrival, so any steady lag of its onsets cancels in the survey.
    """
    traces = torch.from_numpy(np.stack(file.read(np.arange(len(file))))).float()
    with muted_warnings():
        picks = pick(Gather(traces, float(file.interval[0]), start=torch.from_numpy(file.start)))
    arrivals = picks.time[picks.usable].numpy()
    if len(arrivals) < len(file) / 2:
        raise InputError(
            f"{file.path}: only {len(arrivals)} of {len(file)} air shots show an arrival; "
            "give `first_sample_time` in place of `air_shots`"
        )
    spread = np.ptp(np.percentile(arrivals, [25, 75]))
    if spread > GREATEST_SPREAD * float(picks.numbers("period_s")[0]):
        raise InputError(
            f"{file.path}: the air shots arrive {show_time(spread)} apart, so they were not all "
            "at `air_distance`; give shots at one distance, or `first_sample_time`"
        )
    return float(np.median(arrivals)) - distance / SPEED_OF_LIGHT_IN_AIR


def with_time_zero(
    files: Sequence[RecordFile], air_shots: Sequence[RecordFile], distance: float
) -> list[RecordFile]:
    """Count the times of `files` from the firing of the transmitter.

    Several files of air shots are taken as evenly spread from before the survey's first trace to
    after its last, and the drift between them as steady.
    """
    measured = [_time_zero(file, distance) for file in air_shots]
    counts = [len(file) for file in files]
    zero = np.interp(np.linspace(0, 1, sum(counts)), np.linspace(0, 1, len(measured)), measured)
    parts = np.split(zero, np.cumsum(counts)[:-1])
    return [replace(file, start=file.start - part) for file, part in zip(files, parts, strict=True)]
