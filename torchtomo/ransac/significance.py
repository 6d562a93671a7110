"""Would chance explain an event's inliers?"""

import math

import torch
from torch import Tensor

from torchtomo.ransac.search import Consensus, Search

# An event is accepted if noise would give one as good in fewer than this share of gathers.
FALSE_ALARMS = 0.01
# Candidates crowd where a record is loud, so their density is also measured between these many
# tolerances from the curve.
NEIGHBOURHOOD = (2, 16.0)
NARROWINGS = (1, 0.5)  # of the tolerance
# A refitted curve gathers this many times what a curve through a minimal sample does.
REFITTING_GAIN = 1.1
CHANCE_LIMITS = (1e-12, 1 - 1e-9)


def _log_choose(n: Tensor, k: Tensor) -> Tensor:
    return torch.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma((n - k).clamp(min=0) + 1)


def _log_binomial_tail(least: Tensor, trials: Tensor, chance: Tensor, most_trials: int) -> Tensor:
    """The logarithm of the probability of `least` successes or more."""
    count = torch.arange(most_trials + 1, dtype=torch.float64, device=chance.device)[:, None, None]
    terms = (
        _log_choose(trials, count) + count * chance.log() + (trials - count) * torch.log1p(-chance)
    )
    return terms.masked_fill((count < least) | (count > trials), -torch.inf).logsumexp(0)


def log_false_alarms(search: Search, found: Consensus, length: Tensor) -> Tensor:
    """(gathers,): the log of how many curves as well supported random candidates would give.

    That is the number of curves that the search can try, times the binomial chance of as many
    inliers. The test is made on each trace's strongest 1, 2, ... candidates and at each tolerance.
    The best counts, and the number of tries allows for the choice. `length` is each record's.
    """
    distance = (search.peaks.time - found.time[..., None]).abs().nan_to_num(torch.inf)
    exists = search.peaks.strength > 0
    _, most_traces, ranks = exists.shape
    parameters = distance.new_tensor(search.parameters)
    traces = exists[..., 0].sum(-1, keepdim=True).double().clamp(min=parameters + 1)

    # From here on each tensor is (gathers, ranks), for the candidates up to that rank.
    per_trace = exists.cumsum(-1).sum(1) / traces
    inner, outer = (search.tolerance * multiple for multiple in NEIGHBOURHOOD)
    nearby = ((distance > inner) & (distance <= outer)).cumsum(-1).sum(1) / traces
    density = torch.maximum(per_trace / length[:, None], nearby / (2 * (outer - inner)))
    log_samples = _log_choose(traces, parameters) + parameters * per_trace.clamp(min=1).log()
    log_tries = log_samples + math.log(len(NARROWINGS) * ranks)

    results = []
    for narrowing in NARROWINGS:
        width = narrowing * search.tolerance
        chance = (REFITTING_GAIN * 2 * width * density).clamp(*CHANCE_LIMITS)
        inliers = (distance.cummin(-1).values <= width).sum(1)
        tail = _log_binomial_tail(inliers - parameters, traces - parameters, chance, most_traces)
        results.append(log_tries + tail)
    return torch.cat(results, -1).amin(-1)
