"""From each trace's own candidates to those that its gather favours. Lengths are in samples."""

from collections.abc import Sequence

from torch import Tensor

from torchtomo.numerics.arrays import TINY
from torchtomo.picking.conventions import convention_lag
from torchtomo.picking.features import Candidates, find_candidates
from torchtomo.picking.inference import Onsets
from torchtomo.picking.neighbours import joint_shares
from torchtomo.picking.network import SAMPLES_PER_PERIOD
from torchtomo.picking.options import Convention
from torchtomo.picking.sharpening import sharpened

# Two features whose onsets are this close have only split one vague onset between them.
SAME_ONSET = SAMPLES_PER_PERIOD / 4
# Of those, the one with the larger share of its own takes the other's, since that counts this much.
TIE_BREAK = 0.1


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
        lag=clock.step * convention_lag(onsets.traces, onset, convention).double(),
    )
