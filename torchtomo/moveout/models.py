"""Moveout curves and surfaces, fitted and evaluated in batches.

The paper's conic, A x² + B x t + C t² + D x + E t = 1, cannot pass through the origin. Here the coefficient of t is
fixed instead, with position and time scaled and centred on the points being fitted:

    t = q(x) + t (b·x + c t),   q quadratic in the position x.

That has five parameters on a line and nine on an area. The centre of the points lies on the inner side of their own
branch, so that branch is always the root which stays finite as c goes to zero.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Model = Literal["line", "hyperbola", "conic"]
# Damping that turns the normal equations into the pseudo-inverse where the points do not fix every parameter.
RIDGE = 1e-10


def _terms(position: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """The terms of q, and those that multiply t, for `position` : (..., 1 or 2)."""
    plain = [torch.ones_like(position[..., :1]), position]
    if model != "line":
        plain += [position**2] + [position.prod(-1, keepdim=True)] * (position.shape[-1] - 1)
    return torch.cat(plain, -1), position[..., : position.shape[-1] * (model == "conic")]


def parameter_count(model: Model, ndim: int) -> int:
    return {"line": 1 + ndim, "hyperbola": 1 + 3 * ndim, "conic": 1 + 4 * ndim}[model]


def _design(position: Tensor, time: Tensor, model: Model) -> Tensor:
    plain, tilted = _terms(position, model)
    time = time[..., None]
    return torch.cat([plain, tilted * time] + [time**2] * (model != "line"), -1)


def _least_squares(design: Tensor, target: Tensor, ridge: Tensor | float) -> Tensor:
    normal = design.mT @ design
    normal.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return torch.linalg.solve_ex(normal, design.mT @ target[..., None]).result[..., 0]


@dataclass(frozen=True)
class Curves:
    """A batch of curves or surfaces, each in its own frame. The leading axes are the batch's."""

    model: Model
    coefficients: Tensor  # (..., parameters)
    centre: Tensor  # (..., 1, ndim)
    middle: Tensor  # (..., 1), in time
    span: Tensor  # (..., 1), in time

    @classmethod
    def through(
        cls, model: Model, position: Tensor, time: Tensor, weight: Tensor | None = None
    ) -> "Curves":
        """Fit `position` : (..., points, ndim), scaled to about ±1, and `time` : (..., points), in samples."""
        weight = torch.ones_like(time) if weight is None else weight
        share = weight / weight.sum(-1, keepdim=True).clamp(min=1e-30)
        centre, middle = (
            (share[..., None] * position).sum(-2, keepdim=True),
            (share * time).sum(-1, keepdim=True),
        )
        span = (share * (time - middle) ** 2).sum(-1, keepdim=True).sqrt() + 1
        scaled = (time - middle) / span
        design = _design(position - centre, scaled, model) * weight[..., None]
        return cls(model, _least_squares(design, scaled * weight, RIDGE), centre, middle, span)

    def _solve(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Scaled time, and the root of the discriminant, which falls to zero where the curve turns back."""
        plain, tilted = _terms(position - self.centre.to(position.dtype), self.model)
        sizes = [plain.shape[-1], tilted.shape[-1], int(self.model != "line")]
        q, b, c = self.coefficients.to(position.dtype)[..., None, :].split(sizes, -1)
        level, tilt = (plain * q).sum(-1), 1 - (tilted * b).sum(-1)
        root = (tilt**2 - 4 * c.sum(-1) * level).sqrt()
        return 2 * level / (tilt + root), root

    def __call__(self, position: Tensor) -> Tensor:
        """Times at `position` : (..., traces, ndim); NaN where the curve does not reach."""
        return self._solve(position)[0] * self.span.to(position.dtype) + self.middle.to(
            position.dtype
        )

    def refitted(
        self, position: Tensor, time: Tensor, weight: Tensor, tolerance: float
    ) -> "Curves":
        """A Gauss-Newton step on the misfit in time; the algebraic fit is biased, since time is on both its sides."""
        fitted, root = (values.nan_to_num() for values in self._solve(position))
        design = (
            _design(position - self.centre, fitted, self.model)
            * (weight / root.clamp(min=0.02))[..., None]
        )
        # Slight damping keeps a nearly straight event from bending after its noise.
        ridge = (0.05 * tolerance / self.span) ** 2
        step = _least_squares(design, ((time - self.middle) / self.span - fitted) * weight, ridge)
        return Curves(self.model, self.coefficients + step, self.centre, self.middle, self.span)


def is_wavefront(
    time: Tensor, position: Tensor, present: Tensor, tolerance: float, *, concave: bool
) -> Tensor:
    """Whether curves with these `time`s : (..., traces) could be a wave. `position` and `present` broadcast.

    A wavefront reaches every receiver. From a compact source it arrives first near the middle or at one side, so it
    is not much later in the middle than at the edges, though layering allows a little of that.
    """
    time = torch.where(present, time, 0)
    reaches = time.isfinite().all(-1)
    if concave:
        return reaches
    weight = present.to(time.dtype)
    plane = _terms(position, "line")[0] * weight[..., None]
    bowl = position.square().sum(-1) * weight
    bowl = bowl - (plane @ _least_squares(plane, bowl, 1e-6)[..., None])[..., 0]
    curvature = (time * bowl).sum(-1) / bowl.square().sum(-1).clamp(min=1e-20)
    moveout = torch.where(present, time, -torch.inf).amax(-1) - torch.where(
        present, time, torch.inf
    ).amin(-1)
    return reaches & (curvature > -(tolerance + 0.2 * moveout))
