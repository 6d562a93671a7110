"""Work through a survey a few gathers at a time, so that memory does not grow with it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.gather import Gather, shapes_of
from torchtomo.data.order import sorted_gathers
from torchtomo.data.survey import Survey
from torchtomo.numerics import ranks
from torchtomo.numerics.teams import ALONE, team_at_hand
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.progress import progress

CHUNK_SAMPLES = 8_000_000
CHUNK_TRACES = 4096
# With fewer, some workers would stand idle for longer than they gain over threads.
FEWEST_CHUNKS_EACH = 2

# A `functools.partial`, which can be sent to another process.
Work = Callable[[list[Gather]], Sequence[Tensor]]


class Worked(NamedTuple):
    """Every trace's place and fault, and what the work found, in the gathers' sorted order."""

    survey: Survey
    origin: list[tuple[str, int]]
    fault: Tensor
    found: list[list[Tensor]]  # for each tensor that the work returns, its parts chunk by chunk
    rows: Tensor  # each trace's index among them as they were given


def _chunks(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Runs of gathers. They do not depend on the number of ranks, so neither do the picks."""
    chunks = []
    first = traces = samples = 0
    for end, (count, length) in enumerate(shapes, 1):
        traces += count
        samples += count * length
        if traces >= CHUNK_TRACES or samples >= CHUNK_SAMPLES or end == len(shapes):
            chunks.append(slice(first, end))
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
    """Apply `work` to each chunk of conditioned gathers. Ranks or workers share the chunks."""
    order = sorted_gathers(gathers)
    shapes = shapes_of(gathers)
    chunks = [order[run] for run in _chunks([shapes[index] for index in order])]
    device = gathers[0].traces.device
    numbers = ranks.own(len(chunks))
    jobs = (partial(_one_chunk, work, [gathers[k] for k in chunks[n]], options) for n in numbers)
    team = team_at_hand(is_light=device.type == "cpu")
    team = team if len(numbers) >= FEWEST_CHUNKS_EACH * team.size else ALONE
    own = list(progress(team.streamed(jobs), label, len(numbers)))
    origins, tensors = zip(*ranks.joined(own), strict=True)
    ends, fault, *found = (
        [part.to(device) for part in parts] for parts in zip(*tensors, strict=True)
    )
    survey = Survey(*torch.cat(ends).chunk(2, -1))
    counts = [count for count, _ in shapes]
    given = torch.arange(len(survey), device=device).split(counts)
    rows = torch.cat([given[index] for index in order])
    origin = [key for each in origins for key in each]
    return Worked(survey, origin, torch.cat(fault), found, rows)
