"""Would chance explain an event's inliers? Times are in samples."""

import math

import torch
from torch import Tensor

from torchtomo.moveout.ransac import Consensus, Search

# An event is accepted if noise would give one as good in fewer than this share of gathers.
FALSE_ALARMS = 0.01
# Candidates crowd where a record is loud, so their density is also measured this many tolerances around the curve.
NEIGHBOURHOOD = 16.0


def _log_choose(n: Tensor, k: Tensor) -> Tensor:
    return torch.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma((n - k).clamp(min=0) + 1)


def log_false_alarms(search: Search, found: Consensus, samples: Tensor) -> Tensor:
    """(gathers,): the log of how many curves as well supported would be expected among random candidates.

    That is the number of curves that the search can try, times the binomial chance of so many inliers. The test is
    made on each trace's strongest 1, 2, ... candidates and at full and half tolerance; the best counts, and the
    number of tries allows for the choice.
    """
    distance = (search.peaks.time - found.time[..., None]).abs().nan_to_num(torch.inf)
    exists, free = search.peaks.strength > 0, distance.new_tensor(float(search.parameters))
    traces = exists[..., 0].sum(-1, keepdim=True).double().clamp(min=free + 1)
    each = exists.cumsum(-1).sum(1) / traces
    around = (distance > 2 * search.tolerance) & (distance <= NEIGHBOURHOOD * search.tolerance)
    crowding = around.cumsum(-1).sum(1) / traces / (2 * (NEIGHBOURHOOD - 2) * search.tolerance)
    density = torch.maximum(each / samples[:, None], crowding)
    tries = (
        _log_choose(traces, free) + free * each.clamp(min=1).log() + math.log(2 * exists.shape[-1])
    )
    count = torch.arange(exists.shape[1] + 1, device=distance.device).double()[:, None, None]
    results = []
    for width in (search.tolerance, search.tolerance / 2):
        # A refitted curve gathers a little more than a curve through a minimal sample.
        chance = (2.2 * width * density).clamp(1e-12, 1 - 1e-9)
        inliers = (distance.cummin(-1).values <= width).sum(1) - free
        terms = (
            _log_choose(traces - free, count)
            + count * chance.log()
            + (traces - free - count) * torch.log1p(-chance)
        )
        results.append(
            tries
            + terms.masked_fill((count < inliers) | (count > traces - free), -torch.inf).logsumexp(
                0
            )
        )
    return torch.cat(results, -1).amin(-1)
