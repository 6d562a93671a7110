"""Probability functions for every trace of a survey: from the network, or from envelopes."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.order import sorted_gathers
from torchtomo.imaging.envelope import envelope_probability
from torchtomo.imaging.probabilities import Probabilities
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.network.inference import onset_probabilities
from torchtomo.picking.network.panels import Clock, resampled
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period, whole_record_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.traces.chunks import by_chunks
from torchtomo.picking.traces.conditioning import SOUND, conditioned

Function = Literal["network", "envelope"]
# The envelope's period changes little from gather to gather.
SAMPLED_GATHERS = 8


def _by_network(
    picker: Picker, period: float, options: PickOptions, chunk: list[Gather]
) -> list[Tensor]:
    """Each trace's start, density, weight and samples."""
    onsets = onset_probabilities(picker.for_picking(chunk[0].traces.device), chunk, period, options)
    start = torch.full_like(onsets.arrival, onsets.clock.start, dtype=torch.float64)
    return [start, onsets.density, onsets.arrival, onsets.traces]


def _by_envelope(period: float, options: PickOptions, chunk: list[Gather]) -> list[Tensor]:
    """The same."""
    clock = Clock.covering(chunk, options, period)
    traces = torch.cat([resampled(gather, clock) for gather in chunk])
    offset = torch.cat([gather.offset for gather in chunk])
    time = clock.times(offset.device)
    opens, closes = options.window(offset[:, None])
    # The envelope peaks up to a period after the onset.
    density, weight = envelope_probability(traces, (time >= opens) & (time <= closes + period))
    return [torch.full_like(offset, clock.start), density, weight, traces]


def _joined(parts: Sequence[Tensor], fill: float) -> Tensor:
    samples = max(part.shape[1] for part in parts)
    padded = [
        torch.nn.functional.pad(part, (0, samples - part.shape[1]), value=fill) for part in parts
    ]
    return torch.cat(padded)


def from_records(
    gathers: Sequence[Gather], function: Function, options: PickOptions, picker: Picker | None
) -> Probabilities:
    """With no lag taken off."""
    if function == "network":
        picker = picker or Picker.load()
        period = survey_period(gathers, picker, options)
        work = partial(_by_network, picker, period, options)
    else:
        spread = sorted_gathers(gathers)[:: max(1, len(gathers) // SAMPLED_GATHERS)]
        sample = [conditioned(gathers[index], options)[0] for index in spread]
        period = options.period or whole_record_period(sample)
        work = partial(_by_envelope, period, options)
    worked = by_chunks(work, gathers, options, "probabilities")
    start, density, weight, traces = worked.found
    as_given = worked.rows.argsort()
    return Probabilities(
        survey=worked.survey[as_given],
        origin=[worked.origin[row] for row in as_given.tolist()],
        start=torch.cat(start)[as_given],
        step=period / SAMPLES_PER_PERIOD,
        density=_joined(density, 0)[as_given],
        weight=(torch.cat(weight) * (worked.fault == SOUND))[as_given],
        traces=_joined(traces, torch.nan)[as_given],
    )
