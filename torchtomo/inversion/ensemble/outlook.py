"""What the members expect of some boreholes, and how probable that makes what they found.

A member's posterior is normal, and so are the depths that it predicts. The holes are taken in turn,
as by a Kalman filter. Any one of them may be wrong, as when it has ended on a boulder.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.inversion.survey.boreholes import Drilled
from torchtomo.numerics.arrays import TINY

# The prior chance that a hole is wrong. Its log depth is then anywhere within about this range.
WRONG, ANYWHERE = 0.02, 2.5


class Outlook(NamedTuple):
    """Of each member, for each drilled depth."""

    miss: Tensor  # (members, rows): the drilled log depth less the expected one
    covariance: Tensor  # (members, rows, rows), of the expected ones

    def deviation(self, rows: Drilled, row: int) -> Tensor:
        """(members,), of the miss."""
        return (self.covariance[:, row, row] + rows.std[row] ** 2).sqrt()

    def chances(self, rows: Drilled, row: int) -> tuple[Tensor, Tensor]:
        """(members,): the probability of what one hole found, and the chance that it is right."""
        std = self.deviation(rows, row)
        deviations = self.miss[:, row] / std
        if rows.is_bound[row]:
            if_right, if_wrong = torch.special.ndtr(-deviations), 1.0
        else:
            if_right, if_wrong = _density(deviations) / std, 1 / ANYWHERE
        total = (1 - WRONG) * if_right + WRONG * if_wrong
        return total, (1 - WRONG) * if_right / total

    def after(self, rows: Drilled, row: int) -> "Outlook":
        """Once that hole is known, as far as it is right."""
        std = self.deviation(rows, row)
        trust = self.chances(rows, row)[1]
        pull = self.miss[:, row] / std
        narrowing = torch.ones_like(pull)
        if rows.is_bound[row]:
            # The moments of a normal distribution that is cut off below.
            hazard = _density(pull) / torch.special.ndtr(-pull).clamp(min=TINY)
            pull, narrowing = hazard, (hazard * (hazard - pull)).clamp(0, 1)
        gain = self.covariance[:, row] / std[:, None]
        known = (trust * narrowing)[:, None, None] * gain[..., None] * gain[:, None]
        return Outlook(self.miss - (trust * pull)[:, None] * gain, self.covariance - known)

    def given(self, rows: Drilled, left_out: int | None = None) -> tuple["Outlook", Tensor]:
        """Once all the holes are known but one; and each member's log probability of those."""
        outlook = self
        log_probability = torch.zeros_like(self.miss[:, 0])
        for row in range(len(rows.hole)):
            if row != left_out:
                log_probability += outlook.chances(rows, row)[0].log()
                outlook = outlook.after(rows, row)
        return outlook, log_probability


def _density(deviations: Tensor) -> Tensor:
    return (-(deviations**2) / 2).exp() / math.sqrt(2 * math.pi)
