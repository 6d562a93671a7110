"""Work through a survey a block of gathers at a time, so that memory does not grow with it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey
from torchtomo.numerics import ranks
from torchtomo.picking.panels import PickOptions, conditioned
from torchtomo.progress import progress

BLOCK_SAMPLES = 8_000_000
BLOCK_TRACES = 4096


def _blocks(gathers: Sequence[Gather]) -> list[range]:
    """Runs of gathers. They do not depend on the number of ranks, so neither do the picks."""
    # Records on disk know their sizes without being read.
    shapes = getattr(gathers, "shapes", None) or [gather.traces.shape for gather in gathers]
    blocks, first, traces, samples = [], 0, 0, 0
    for index, (rows, length) in enumerate(shapes, 1):
        traces, samples = traces + rows, samples + rows * length
        if traces >= BLOCK_TRACES or samples >= BLOCK_SAMPLES or index == len(shapes):
            blocks.append(range(first, index))
            first, traces, samples = index, 0, 0
    return blocks


def by_blocks(
    work: Callable[[list[Gather]], list[Tensor]],
    gathers: Sequence[Gather],
    options: PickOptions,
    label: str,
) -> tuple[Survey, list[tuple[str, int]], Tensor, list[list[Tensor]]]:
    """Apply `work` to conditioned blocks, shared among the ranks.

    Gives every trace's position, origin and fault, and for each tensor that `work` returns, its parts by block.
    """
    blocks, device, results = _blocks(gathers), gathers[0].traces.device, []
    for number in progress(ranks.own(len(blocks)), label):
        block, faults = zip(
            *(conditioned(gathers[index], options) for index in blocks[number]), strict=True
        )
        surveys, origins = zip(*(gather.placed for gather in block), strict=True)
        survey = Survey.join(surveys)
        tensors = [survey.sources, survey.receivers, torch.cat(faults), *work(list(block))]
        results.append(
            ([pair for origin in origins for pair in origin], [tensor.cpu() for tensor in tensors])
        )
    results = ranks.joined(results)
    sources, receivers, fault, *rest = (
        [t.to(device) for t in parts] for parts in zip(*(r[1] for r in results), strict=True)
    )
    origin = [pair for pairs, _ in results for pair in pairs]
    return Survey(torch.cat(sources), torch.cat(receivers)), origin, torch.cat(fault), rest
