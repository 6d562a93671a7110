"""The error that a survey's picks have in common, which no number of them can average away."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchtomo.drawing.units import show_time
from torchtomo.errors import warn
from torchtomo.inversion.solver.parts import Block
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.interpolation import interpolate

# It comes from the shape of the wave's start, which changes from the direct wave to the head waves.
# So it is a smooth curve in log offset.
KNOTS = 8
CORRELATION_LENGTH = 3.0
# The curve is level nearer than this share of the longest offset, and spans at least that share.
NEAREST, LEAST_SPAN = 0.01, 0.01
# A delay of more deviations than this at every offset is no error of picking.
MOST_DEVIATIONS = 3
# A long line has about so many picks. More of them only repeat the model's own faults.
MOST_INFORMATIVE_PICKS = 3000


@dataclass(frozen=True, kw_only=True)
class CommonError(Block):
    """An error of all the picks, which the ground can imitate almost exactly.

    Only fine details of the times tell the two apart, and no model has those right, least of all a
    start. Its faults do not average out, so their pull grows with the number of picks until it
    overrules any fixed prior. In a large survey the prior is therefore firmer in step with them.
    The doubt stays as large as was stated, and the ground that imitates the error inherits it.
    """

    picks: int = 0  # how many share it; zero leaves the prior as it was stated

    @property
    def firmness(self) -> float:
        return math.sqrt(max(self.picks / MOST_INFORMATIVE_PICKS, 1))


@dataclass(frozen=True, kw_only=True)
class SharedError(CommonError):
    """The unknowns are independent and of unit deviation. The map is each pick's delay, s."""

    nearness: Tensor  # (knots, picks): the weights that interpolate between the knots
    knots: Tensor  # (knots,), m
    root: Tensor  # (knots, knots), s: Cholesky's factor of the curve's covariance

    @classmethod
    def of(cls, offset: Tensor, shared_error: Tensor, *, is_curve: bool) -> Self:
        """At each offset, the curve's deviation is the mean `shared_error` of the picks near it.

        Where all arrivals are direct waves it is one number, since a curve would hide anisotropy.
        """
        count = KNOTS if is_curve else 1
        offset = offset.to(shared_error)
        longest = float(offset.max())
        share = min(max(float(offset.min()) / longest, NEAREST), 1 - LEAST_SPAN)
        knots = longest * share ** torch.linspace(1, 0, count, device=offset.device).to(offset)
        unit = torch.eye(count, device=offset.device).to(offset)
        nearness = interpolate(offset, knots, unit)
        std = (nearness + TINY) @ shared_error / (nearness + TINY).sum(-1)
        correlation = (-(knots[:, None] / knots).log().abs() / CORRELATION_LENGTH).exp()
        root = std[:, None] * torch.linalg.cholesky(correlation)
        values = torch.zeros_like(knots)
        return cls(values=values, picks=len(offset), nearness=nearness, knots=knots, root=root)

    @property
    def delays(self) -> Tensor:
        """At the knots, s."""
        return self.root @ self.values

    def warn_if_too_large(self) -> None:
        """A wrong time zero would otherwise be taken up here in silence."""
        if (self.delays / self.root.norm(dim=-1)).abs().min() > MOST_DEVIATIONS:
            delay = float(self.delays.median())
            sense = "late" if delay > 0 else "early"
            warn(
                f"the picks fit best if all are {show_time(abs(delay))} {sense}, which is more "
                "than their shared error allows; check time zero, or give `time_shift=True`"
            )

    def map(self, values: Tensor) -> Tensor:
        return values @ self.root.T @ self.nearness

    def prior_std(self) -> Tensor:
        return torch.ones_like(self.values) / self.firmness
