"""How wrong a pick may be, after Mateeva, "Estimating errors in picked traveltimes"."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.numerics.arrays import group_sums
from torchtomo.picking.onsets.features import Candidates

# Below this p-ratio, or this probability of an arrival, most picks are wrong.
REJECT_BELOW = 0.5
# A band-limited onset is a matter of convention to about this share of a period, though the labels
# of synthetics are exact.
LEAST_BANDWIDTH = 0.022
# Rare misses by whole cycles would drive this factor up, and the errors of clean picks with it.
MOST_WRONG_FEATURE = 1.6
# In noise the network always allows some chance that the arrival lies hidden elsewhere. No more
# than the first value of that adds to the error. What exceeds the second is a real doubt, and adds
# in full.
MOST_ELSEWHERE, USUAL_ELSEWHERE = 0.003, 0.1
USUAL_SHARED = 0.6
# Some of what one gather's picks share is that gather's own, so no more than half of the variance
# is taken to be the whole survey's. Misses are clipped, in errors, against blunders.
MOST_SHARED = 0.7
FARTHEST_MISS = 3

# The calibration takes the misses as Student's. That is nearly normal, but one wild label cannot
# set the scale.
DEGREES_OF_FREEDOM = 12
# The cost of moving a factor to e times its present value, in units of one pick's log-likelihood.
STAYING_COST = 5
# The search starts this far inside the limits, where it has a gradient.
INSIDE_LIMITS = 0.01


def tau(p: Tensor, interval: Tensor | float) -> Tensor:
    """Equation 1: the rms error from choosing wrongly among features that lie `interval` apart."""
    return interval * (-1 / (8 * torch.log1p(-(p.double() ** 2)))).abs().sqrt()


def tau_with_absence(tau: Tensor, arrival: Tensor, miss: Tensor | float) -> Tensor:
    """Equation A4: the same given the probability of an `arrival`, and the `miss` if none."""
    return (arrival * tau**2 + (1 - arrival) * miss**2).sqrt()


def error_terms(candidates: Candidates, share: Tensor, choice: Tensor, period: float) -> Tensor:
    """(traces, 3), s²: the variances from noise and from other features, and a period squared."""
    # Neighbours share their noise and their faults, so the trace's own doubts still count half.
    p_ratio = (share + candidates.p_ratio) / 2
    onset = candidates.onset.gather(1, choice[:, None])
    onset_std = candidates.onset_std.gather(1, choice[:, None])[:, 0]
    # A miss by one period is as wrong as a miss by ten: robust weights will take either out.
    risk = (p_ratio * (candidates.onset - onset).square().clamp(max=period**2)).sum(-1)
    risk = risk + (1 - p_ratio.sum(-1)).clamp(min=0) * period**2
    elsewhere = candidates.elsewhere
    hidden = elsewhere.clamp(max=MOST_ELSEWHERE) + (elsewhere - USUAL_ELSEWHERE).clamp(min=0)
    risk = risk + hidden * period**2
    return torch.stack([onset_std**2, risk, torch.full_like(risk, period**2)], -1)


@dataclass(frozen=True)
class Calibration:
    """The factor on each of the three deviations that `error_terms` gives as variances.

    `shared` is the share of the first and the last that a survey's picks have in common.
    """

    noise: float = 1.0
    wrong_feature: float = MOST_WRONG_FEATURE
    bandwidth: float = LEAST_BANDWIDTH
    shared: float = USUAL_SHARED

    @property
    def _factors(self) -> tuple[float, float, float]:
        return self.noise, self.wrong_feature, self.bandwidth

    def shared_error(self, terms: Tensor) -> Tensor:
        """The part of `error` that comes from the shape of the wave's start, s."""
        return self.shared * replace(self, wrong_feature=0).error(terms)

    def with_shared(self, terms: Tensor, miss: Tensor, gather: Tensor) -> "Calibration":
        """With `shared` from how the misses within each `gather` go together."""
        error = replace(self, wrong_feature=0).error(terms)
        deviations = (miss / error).clamp(-FARTHEST_MISS, FARTHEST_MISS)
        count = gather.bincount()
        products = group_sums(deviations, gather) ** 2 - group_sums(deviations**2, gather)
        covariance = float(products.sum() / (count * (count - 1)).sum().clamp(min=1))
        return replace(self, shared=min(max(covariance, 0) ** 0.5, MOST_SHARED))

    def error(self, terms: Tensor) -> Tensor:
        """The standard error, s, for each row of `terms`."""
        return (terms @ terms.new_tensor(self._factors) ** 2).sqrt()

    def refitted(self, terms: Tensor, miss: Tensor) -> "Calibration":
        """The factors that best explain each pick's `miss`. With few picks they change little."""
        terms = terms.detach()
        miss = miss.detach()
        present = terms.new_tensor(self._factors).log()
        least = terms.new_tensor([0, 0, LEAST_BANDWIDTH]).log()
        most = terms.new_tensor([torch.inf, MOST_WRONG_FEATURE, torch.inf]).log()
        log_factors = present.clamp(least + INSIDE_LIMITS, most - INSIDE_LIMITS).requires_grad_()
        optimiser = torch.optim.LBFGS([log_factors], max_iter=100, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimiser.zero_grad()
            variance = terms @ (2 * log_factors.clamp(least, most)).exp()
            tail = torch.log1p(miss**2 / ((DEGREES_OF_FREEDOM - 2) * variance))
            misfit = (variance.log() + (DEGREES_OF_FREEDOM + 1) * tail).sum() / 2
            cost = (misfit + STAYING_COST * (log_factors - present).square().sum()) / len(miss)
            cost.backward()
            return cost

        with torch.enable_grad():
            optimiser.step(objective)
        noise, wrong_feature, bandwidth = log_factors.detach().clamp(least, most).exp().tolist()
        return Calibration(noise, wrong_feature, bandwidth, self.shared)
