"""Repeated blows, aligned and added, so that each source position is picked once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.gather import Gather, LazyGathers, surveys_of
from torchtomo.data.order import sorted_gathers
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct, nearest
from torchtomo.numerics.signal import sample_at
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.picking.traces.triggers import directions, trigger_lags

# No two blows are quite alike, so none is taken to correlate better than this with the others.
BEST_CORRELATION = 0.95
# A stack's traces are no one channel's, so no `exclude` may match them.
NO_TRACE = -1


class Blow(NamedTuple):
    """One gather of a stack. Each tensor is (traces,)."""

    gather: int
    row: Tensor  # each trace's place in the stack
    lag: Tensor  # s by which its waves are later than the stack's; NaN for a false blow
    fault: Tensor


def blows_by_source(gathers: Sequence[Gather]) -> list[list[int]]:
    """The indices of the gathers at each source position that has several."""
    surveys = surveys_of(gathers)
    blows = defaultdict(list)
    for index in sorted_gathers(gathers):
        if (survey := surveys[index]) is not None:
            blows[tuple(survey.sources[0].tolist())].append(index)
    return [indices for indices in blows.values() if len(indices) > 1]


def beside(gather: Gather, other: Gather) -> Tensor:
    """The `other` blow's traces at this one's receivers and times, or else NaN."""
    distance, row = nearest(gather.placed[0].receivers, other.placed[0].receivers)
    position = (gather.times - other.starts[row, None]) / other.interval
    traces = sample_at(other.traces[row], position, stride=gather.interval / other.interval)
    return traces.masked_fill(distance[:, None] > 0, torch.nan)


def _rows_in(widest: Gather, gather: Gather) -> Tensor | None:
    """Each trace's row in the `widest`; None unless each has one of its own there."""
    distance, row = nearest(gather.placed[0].ends, widest.placed[0].ends)
    return None if distance.any() or len(row.unique()) < len(row) else row


def _blow_numbers(gathers: Sequence[Gather], rows: Sequence[Tensor]) -> Tensor:
    """(gathers, receivers), with a negative number of its own where a gather gives none."""
    unknown = -1 - torch.arange(len(gathers), device=rows[0].device)
    numbers = unknown[:, None].repeat(1, len(gathers[0]))
    for number, gather, row in zip(numbers, gathers, rows, strict=True):
        if gather.blow is not None:
            number[row] = gather.blow
    return numbers


def _stacks_among(gathers: dict[int, Gather], options: PickOptions) -> list[list[Blow]]:
    """At one source position: none, one, or one for each direction of striking."""
    indices = sorted(gathers, key=lambda index: -len(gathers[index]))
    widest = gathers[indices[0]]
    rows = {k: row for k in indices if (row := _rows_in(widest, gathers[k])) is not None}
    if len(rows) < 2 or indices[0] not in rows:
        return []
    numbers = _blow_numbers([gathers[index] for index in rows], list(rows.values()))
    # Two traces of one blow at one receiver are its components.
    if (numbers.sort(0).values.diff(dim=0) == 0).any():
        return []
    ready = {index: conditioned(gathers[index], options) for index in rows}
    traces = torch.stack([beside(widest, gather).nan_to_num() for gather, _ in ready.values()])
    if len(set(ways := directions(traces).tolist())) > 1:
        parts = [
            {index: gathers[index] for index, way in zip(rows, ways, strict=True) if way == one}
            for one in sorted(set(ways))
        ]
        return [stack for part in parts for stack in _stacks_among(part, options)]
    lags = trigger_lags(traces, distinct(numbers.T)[1])
    if lags is None:
        return []
    each = zip(rows.items(), widest.interval * lags, strict=True)
    return [[Blow(index, row, lag[row], ready[index][1]) for (index, row), lag in each]]


def _added(traces: Tensor) -> Tensor:
    """The sum of `traces` : (blows, receivers, samples) that has the least noise for its signal.

    A trace of unit length whose signal has the share r² of its power gets the weight r / (1 - r²).
    Its correlation with the other blows stands for r.
    """
    traces = functional.normalize(traces, dim=-1)
    others = functional.normalize(traces.sum(0) - traces, dim=-1)
    correlation = (traces * others).sum(-1, keepdim=True).clamp(TINY**0.5, BEST_CORRELATION)
    return (traces * correlation / (1 - correlation**2)).sum(0)


def _stack_of(gathers: Sequence[Gather], blows: list[Blow], options: PickOptions) -> Gather:
    # The filters are applied later, to the stack as to any gather.
    unfiltered = replace(options, band=None, notch=())
    each = [conditioned(gathers[blow.gather], unfiltered)[0] for blow in blows]
    aligned = []
    for gather, blow in zip(each, blows, strict=True):
        traces = gather.traces * blow.lag.isfinite()[:, None]
        shifted = replace(gather, traces=traces, start=gather.starts - blow.lag.nan_to_num())
        aligned.append(beside(each[0], shifted).nan_to_num())
    return replace(each[0], traces=_added(torch.stack(aligned)))


class StackedGathers(LazyGathers):
    """The gathers that are not repeated, and then one for each stack."""

    def __init__(
        self, gathers: Sequence[Gather], stacks: list[list[Blow]], options: PickOptions
    ) -> None:
        self.stacks = stacks
        self.options = options
        repeated = {blow.gather for stack in stacks for blow in stack}
        self.singles = [index for index in range(len(gathers)) if index not in repeated]
        super().__init__(gathers, [*self.singles, *(stack[0].gather for stack in stacks)])
        for index in range(len(self.singles), len(self)):
            origin = self.origins[index] or [("", 0)] * self.shapes[index][0]
            self.origins[index] = tuple((file, NO_TRACE) for file, _ in origin)

    def read(self, index: int) -> Gather:
        if index < len(self.singles):
            return super().read(index)
        stack = _stack_of(self.gathers, self.stacks[index - len(self.singles)], self.options)
        return replace(stack, origin=tuple(self.origins[index] or ()))


def with_repeats_stacked(gathers: Sequence[Gather], options: PickOptions) -> Sequence[Gather]:
    """The same `gathers`, if none repeats another."""
    if not options.repeats or getattr(gathers, "has_components", False):
        return gathers
    stacks = [
        stack
        for indices in blows_by_source(gathers)
        for stack in _stacks_among({index: gathers[index] for index in indices}, options)
    ]
    return StackedGathers(gathers, stacks, options) if stacks else gathers
