"""How wrong a pick may be, after Mateeva, "Estimating errors in picked traveltimes"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.picking.features import Candidates

# Below this normalised quality factor, most picks are wrong or have no arrival.
REJECT_BELOW = 0.5
# A band-limited onset is a matter of convention to about this share of a period, though synthetic labels are exact.
LEAST_BANDWIDTH = 0.022
# Rare misses by whole cycles would drive this factor up, and with it the errors of the cleanest picks.
MOST_WRONG_FEATURE = 1.6
# An arrival hidden in the noise would make the pick an outlier, not a little wrong, so that chance adds only so much.
MOST_DOUBT = 0.003


def tau(p: Tensor, interval: Tensor | float) -> Tensor:
    """Equation 1: the rms error from choosing the wrong feature, where features lie `interval` apart."""
    return interval * (-0.125 / torch.log1p(-(p.double() ** 2))).abs().sqrt()


def tau_with_absence(tau: Tensor, arrival: Tensor, miss: Tensor | float) -> Tensor:
    """Equation A4: the same where an arrival is there only with probability `arrival`; if not, we are `miss` off."""
    return (arrival * tau**2 + (1 - arrival) * miss**2).sqrt()


def error_terms(candidates: Candidates, share: Tensor, choice: Tensor, period: float) -> Tensor:
    """(traces, 3), s²: the variances from noise at the onset, from the other features, and one period squared."""
    onset, deviation = (
        values.gather(1, choice[:, None]) for values in (candidates.onset, candidates.deviation)
    )
    # A miss by a period and a miss by ten are equally wrong, and the inversion's robust weights take either out.
    risk = (share * (candidates.onset - onset).square().clamp(max=period**2)).sum(-1)
    risk = risk + (1 - share.sum(-1)).clamp(min=0) * period**2
    risk = risk + candidates.doubt.clamp(max=MOST_DOUBT) * period**2
    return torch.stack([deviation[:, 0] ** 2, risk, torch.full_like(risk, period**2)], -1)


@dataclass(frozen=True)
class Calibration:
    """The factor on each of the three deviations that `error_terms` gives as variances."""

    noise: float = 1.0
    wrong_feature: float = MOST_WRONG_FEATURE
    bandwidth: float = LEAST_BANDWIDTH

    def error(self, terms: Tensor) -> Tensor:
        return (
            terms @ terms.new_tensor([self.noise, self.wrong_feature, self.bandwidth]) ** 2
        ).sqrt()

    def refitted(self, terms: Tensor, miss: Tensor) -> "Calibration":
        """The factors that best explain the signed `miss`es. With few picks they stay near the present ones."""
        terms, miss = terms.detach(), miss.detach()
        start = terms.new_tensor([self.noise, self.wrong_feature, self.bandwidth]).log()
        least = terms.new_tensor([0, 0, LEAST_BANDWIDTH]).log()
        most = terms.new_tensor([torch.inf, MOST_WRONG_FEATURE, torch.inf]).log()
        factors = start.clamp(least + 0.01, most - 0.01).requires_grad_()
        optimiser = torch.optim.LBFGS([factors], max_iter=100, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            # Student's t with 12 degrees of freedom: nearly normal, but one wild label cannot set the scale.
            optimiser.zero_grad()
            variance = terms @ (2 * factors.clamp(least, most)).exp()
            value = (0.5 * variance.log() + 6.5 * torch.log1p(miss**2 / (10 * variance))).sum()
            value = (value + 5 * (factors - start).square().sum()) / len(miss)
            value.backward()
            return value

        with torch.enable_grad():
            optimiser.step(objective)
        return Calibration(*factors.detach().clamp(least, most).exp().tolist())
