"""From each trace's own candidates to those that its gather favours. Lengths are in samples."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD
from torchtomo.picking.network.inference import Onsets
from torchtomo.picking.network.neighbours import Chain, joint_shares
from torchtomo.picking.network.stacking import WEAK_SNR
from torchtomo.picking.onsets.conventions import convention_lag
from torchtomo.picking.onsets.features import Candidates, find_candidates
from torchtomo.picking.onsets.sharpening import sharpen_onsets
from torchtomo.picking.onsets.uncertainty import USUAL_ELSEWHERE
from torchtomo.picking.options import Convention

# Two features whose onsets are this close have only split one vague onset between them.
SAME_ONSET = SAMPLES_PER_PERIOD / 4
# Of those, the one with the larger share of its own takes the other's, since that counts this much.
TIE_BREAK = 0.1
# The network doubts an arrival that lies far from its neighbours', as on a coarse spread. But noise
# seldom makes a strong pulse in line with two others, so that multiplies the odds by this.
IN_LINE_ODDS = 10
# A spread is coarse where neighbouring onsets are this far apart.
COARSE = SAMPLES_PER_PERIOD / 3


def _borne_out(found: Candidates, onset: Tensor, chain: Chain) -> Candidates:
    """With less doubt about strong traces whose best `onset` is in line with their neighbours'."""
    if len(chain.rows) < 3:
        return found
    before, after = onset[chain.rows].diff().unfold(0, 2, 1).T
    is_straight = (after - before).abs() / 2 < SAME_ONSET
    is_straight = is_straight & chain.is_linked[:-1] & chain.is_linked[1:]
    is_coarse = is_straight & ((before + after).abs() / 2 > COARSE)

    def strong_in(runs: Tensor) -> Tensor:
        # Each trace is in three runs of three.
        in_any = functional.pad(runs, (2, 2)).unfold(0, 3, 1).any(-1)
        is_in = torch.zeros_like(onset, dtype=torch.bool).index_copy(0, chain.rows, in_any)
        return is_in & (found.snr[:, 0] > WEAK_SNR)

    raised = IN_LINE_ODDS * found.arrival / (IN_LINE_ODDS * found.arrival + 1 - found.arrival)
    # Only on a close spread can the network tell that a weak wave may hide ahead of a strong one.
    usual = found.elsewhere.clamp(max=USUAL_ELSEWHERE)
    return found._replace(
        arrival=torch.where(strong_in(is_straight), raised, found.arrival),
        elsewhere=torch.where(strong_in(is_coarse), usual, found.elsewhere),
    )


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
    onset[:, 0] = sharpen_onsets(onsets.traces, onset[:, 0], std, chain)
    found = _borne_out(found, onset[:, 0], chain)
    lag = convention_lag(onsets.traces, onset, convention)
    if convention == "zero-phase":
        # The wave arrives there, and where its ringing rises out of the noise means nothing.
        onset, lag = onset + lag.nan_to_num(), 0 * lag
    return found._replace(
        onset=clock.start + clock.step * onset.double(), lag=clock.step * lag.double()
    )
