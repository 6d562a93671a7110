"""Weigh each trace's candidates by how well they continue its neighbours', along each gather.

The choices form a Markov chain. Two neighbouring candidates belong together if the step between
them follows the local slope, and their waves are alike in shape and in size. Lengths
are in samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.gather import Gather
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import windows_at
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD

# A candidate's wave is the trace from so long before its onset to so long after it.
BEFORE, AFTER = SAMPLES_PER_PERIOD // 2, 3 * SAMPLES_PER_PERIOD // 4
# The local slope is the median of the steps on either side. A step may stray from it further where
# the steps themselves scatter.
SLOPE_REACH = 3
STEP_WIDTH, SCATTER_FACTOR = 0.1 * SAMPLES_PER_PERIOD, 1.5
# The log odds that two waves gain from a correlation of one over one of zero.
LIKENESS = 2.0
# A wave's size changes by about this much in its logarithm from one trace to the next.
SIZE_WIDTH = 0.7
# Statics, faults and reversed channels are real, so no pair is less likely than this share of the
# best. A trace that is sure of itself therefore keeps its own onset.
LEAST_FIT = 0.03
# In usual spacings. A road or a few missing channels make a smaller gap than a change of line.
LINE_GAP = 6
# Fewer traces than this give the network too little context by themselves.
SHORTEST_LINE = 8


def line_lengths(gathers: Sequence[Gather]) -> list[int]:
    """The numbers of traces on each line of receivers, one gather after another.

    Where the channels go on to another line the waves jump, and the two ends are no neighbours.
    """
    lengths = []
    for gather in gathers:
        gap = gather.placed[0].receivers.diff(dim=0).norm(dim=-1)
        starts = (gap > LINE_GAP * gap.median()).nonzero()[:, 0] + 1
        own = [len(line) for line in gather.offset.tensor_split(starts.tolist())]
        lengths += own if min(own) >= SHORTEST_LINE else [len(gather)]
    return lengths


class Chain(NamedTuple):
    """The traces that have a candidate, in their order."""

    rows: Tensor  # (links + 1,)
    is_linked: Tensor  # (links,): whether each is in the same gather as the next

    @classmethod
    def of(cls, sizes: Sequence[int], is_live: Tensor) -> "Chain":
        """Through gathers of these `sizes`."""
        counts = torch.tensor(sizes, device=is_live.device)
        gather = torch.repeat_interleave(counts)[is_live]
        return cls(is_live.nonzero()[:, 0], gather.diff() == 0)


def waves_at(traces: Tensor, onset: Tensor) -> Tensor:
    """(traces, candidates, samples): tapered, and less the level before each `onset`."""
    waves = windows_at(traces.nan_to_num(), onset - BEFORE, BEFORE + AFTER)
    waves = waves - waves[..., :BEFORE].mean(-1, keepdim=True)
    angle = torch.linspace(0, torch.pi, BEFORE + AFTER + 2, device=traces.device)[1:-1]
    return waves * angle.sin().sqrt().to(waves)


def running_median(values: Tensor) -> Tensor:
    """Over the links near each, bar those that are NaN."""
    padded = functional.pad(values, (SLOPE_REACH, SLOPE_REACH), value=torch.nan)
    return padded.unfold(0, 2 * SLOPE_REACH + 1, 1).nanmedian(-1).values


def local_slope(onset: Tensor, is_linked: Tensor) -> Tensor:
    """(links,): the usual step near each, from one `onset` to the next."""
    return running_median(onset.diff().masked_fill(~is_linked, torch.nan))


def _fits(onset: Tensor, waves: Tensor, is_linked: Tensor) -> Tensor:
    """(links, candidates, candidates): how well each of a trace's goes with each of the next's."""
    step = onset[1:, None] - onset[:-1, :, None]
    slope = local_slope(onset[:, 0], is_linked)
    departure = (step[:, 0, 0] - slope).abs().masked_fill(~is_linked, torch.nan)
    scatter = SCATTER_FACTOR * running_median(departure)
    kink = (step - slope[:, None, None]) ** 2 / (STEP_WIDTH**2 + scatter[:, None, None] ** 2)

    size = waves.norm(dim=-1) + TINY
    shape = waves / size[..., None]
    correlation = shape[:-1] @ shape[1:].mT
    growth = (size[1:, None] / size[:-1, :, None]).log() / SIZE_WIDTH
    log_fit = LIKENESS * correlation - (kink + growth**2) / 2
    fit = (log_fit - log_fit.amax((1, 2), keepdim=True)).exp() + LEAST_FIT
    return torch.where(is_linked[:, None, None], fit.nan_to_num(1), 1).float()


def _messages(transitions: Tensor) -> Tensor:
    """(links + 1, candidates): what all the earlier traces say of each one's candidates.

    The running products of the `transitions` are formed by doubling their length.
    """
    products = transitions
    length = 1
    while length < len(products):
        products = torch.cat([products[:length], products[:-length] @ products[length:]])
        products = products / products.amax((1, 2), keepdim=True)
        length *= 2
    return functional.pad(products.sum(1), (0, 0, 1, 0), value=1)


def joint_shares(traces: Tensor, onset: Tensor, p_ratio: Tensor, chain: Chain) -> Tensor:
    """The candidates' `p_ratio` in the light of the whole gather, with the same sum."""
    rows = chain.rows
    if not chain.is_linked.any():
        return p_ratio
    own = p_ratio[rows] + TINY**0.5
    fits = _fits(onset[rows], waves_at(traces[rows], onset[rows]), chain.is_linked)
    from_before = _messages(own[:-1, :, None] * fits)
    from_after = _messages((fits * own[1:, None]).mT.flip(0)).flip(0)
    joint = own * from_before * from_after
    return p_ratio.index_copy(0, rows, joint * (own.sum(-1) / joint.sum(-1))[:, None])
