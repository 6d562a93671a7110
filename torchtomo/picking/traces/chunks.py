"""Work through a survey a few gathers at a time, so that memory does not grow with it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey
from torchtomo.numerics import ranks
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.progress import progress

# A chunk ends once it has this many samples, or this many traces.
CHUNK_SAMPLES = 8_000_000
CHUNK_TRACES = 4096

Work = Callable[[list[Gather]], Sequence[Tensor]]


class Worked(NamedTuple):
    """Every trace's place and fault, and what the work found."""

    survey: Survey
    origin: list[tuple[str, int]]
    fault: Tensor
    found: list[list[Tensor]]  # for each tensor that the work returns, its parts chunk by chunk


def _chunks(gathers: Sequence[Gather]) -> list[range]:
    """Runs of gathers. They do not depend on the number of ranks, so neither do the picks."""
    # Records on disk know their sizes without being read.
    shapes = getattr(gathers, "shapes", None) or [gather.traces.shape for gather in gathers]
    chunks = []
    first = traces = samples = 0
    for end, (count, length) in enumerate(shapes, 1):
        traces += count
        samples += count * length
        if traces >= CHUNK_TRACES or samples >= CHUNK_SAMPLES or end == len(shapes):
            chunks.append(range(first, end))
            first = end
            traces = samples = 0
    return chunks


def _one_chunk(
    work: Work, gathers: list[Gather], options: PickOptions
) -> tuple[list[tuple[str, int]], list[Tensor]]:
    """The traces' origins, and then all tensors on the CPU, where the ranks can exchange them."""
    ready, faults = zip(*(conditioned(gather, options) for gather in gathers), strict=True)
    surveys, origins = zip(*(gather.placed for gather in ready), strict=True)
    tensors = [Survey.join(surveys).ends, torch.cat(faults), *work(list(ready))]
    return [key for origin in origins for key in origin], [tensor.cpu() for tensor in tensors]


def by_chunks(work: Work, gathers: Sequence[Gather], options: PickOptions, label: str) -> Worked:
    """Apply `work` to each chunk of conditioned gathers. The ranks share the chunks."""
    chunks = _chunks(gathers)
    device = gathers[0].traces.device
    own = [
        _one_chunk(work, [gathers[index] for index in chunks[number]], options)
        for number in progress(ranks.own(len(chunks)), label)
    ]
    origins, tensors = zip(*ranks.joined(own), strict=True)
    ends, fault, *found = (
        [part.to(device) for part in parts] for parts in zip(*tensors, strict=True)
    )
    survey = Survey(*torch.cat(ends).chunk(2, -1))
    return Worked(survey, [key for origin in origins for key in origin], torch.cat(fault), found)
