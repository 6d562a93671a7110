"""From each trace's own candidates to those that its gather favours. Lengths are in samples."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.picking.conventions import convention_lag
from torchtomo.picking.features import Candidates, find_candidates
from torchtomo.picking.inference import Onsets
from torchtomo.picking.neighbours import Chain, joint_shares
from torchtomo.picking.network import SAMPLES_PER_PERIOD
from torchtomo.picking.options import Convention
from torchtomo.picking.sharpening import sharpened
from torchtomo.picking.stacking import WEAK_SNR

# Two features whose onsets are this close have only split one vague onset between them.
SAME_ONSET = SAMPLES_PER_PERIOD / 4
# Of those, the one with the larger share of its own takes the other's, since that counts this much.
TIE_BREAK = 0.1
# The network doubts an arrival that lies over a period from its neighbours', as on a coarse spread.
# But noise seldom makes a strong pulse in line with two others, so that multiplies the odds by
# this.
IN_LINE_ODDS = 10


def _borne_out(arrival: Tensor, onset: Tensor, snr: Tensor, chain: Chain) -> Tensor:
    """The probability of an `arrival`, raised on strong traces whose onsets are in line."""
    if len(chain.rows) < 3:
        return arrival
    is_straight = onset[chain.rows].diff(n=2).abs() / 2 < SAME_ONSET
    is_straight = is_straight & chain.is_linked[:-1] & chain.is_linked[1:]
    # Each trace is in three runs of three.
    is_in_line = functional.pad(is_straight, (2, 2)).unfold(0, 3, 1).any(-1)
    is_supported = torch.zeros_like(snr, dtype=torch.bool).index_copy(0, chain.rows, is_in_line)
    raised = IN_LINE_ODDS * arrival / (IN_LINE_ODDS * arrival + 1 - arrival)
    return torch.where(is_supported & (snr > WEAK_SNR), raised, arrival)


def _merged(onset: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """With the best candidate moved to the centre of those near it, and given their shares."""
    is_near = (onset[:, :, None] - onset[:, None]).abs() < SAME_ONSET
    together = (is_near * share[:, None]).sum(-1)
    best = (together + TIE_BREAK * share).argmax(-1, keepdim=True)
    taken = share * ((onset - onset.gather(1, best)).abs() < SAME_ONSET)
    total = taken.sum(-1, keepdim=True)
    centre = (taken * onset).sum(-1, keepdim=True) / total.clamp(min=TINY)
    return onset.scatter(1, best, centre), (share - taken).scatter(1, best, total)


def joint_candidates(
    onsets: Onsets, sizes: Sequence[int], convention: Convention = "onset"
) -> Candidates:
    """For gathers of these `sizes`, with the best by `share` first and its onset sharpened."""
    clock = onsets.clock
    found = find_candidates(onsets)
    chain = onsets.chain(sizes)
    onset = clock.sample(found.onset).float()
    onset, share = _merged(onset, joint_shares(onsets.traces, onset, found.p_ratio, chain))

    order = share.argsort(dim=-1, descending=True, stable=True)
    found = found._replace(share=share).reordered(order)
    onset = onset.gather(1, order)
    std = (found.onset_std[:, 0] / clock.step).float()
    onset[:, 0] = sharpened(onsets.traces, onset[:, 0], std, chain)
    return found._replace(
        onset=clock.start + clock.step * onset.double(),
        arrival=_borne_out(found.arrival, onset[:, 0], found.snr[:, 0], chain),
        lag=clock.step * convention_lag(onsets.traces, onset, convention).double(),
    )
