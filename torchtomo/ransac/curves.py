"""Moveout curves and surfaces, fitted and evaluated in batches.

The paper's conic, A x² + B x t + C t² + D x + E t = 1, cannot pass through the origin. Here the
coefficient of t is fixed instead, with position and time scaled and centred on the fitted points:

    t = q(x) + t (b·x + c t),   q quadratic in the position x.

That has five parameters on a line and nine on an area. The centre of the points lies on the inner
side of their own branch, so that branch is always the root which stays finite as c goes to zero.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY

Model = Literal["line", "hyperbola", "conic"]

# Where the points do not fix every parameter, this makes the solution the pseudo-inverse's. A plane
# is fitted in single precision, and needs more.
RIDGE, PLANE_RIDGE = 1e-10, 1e-6
# Damping by this share of the tolerance keeps a nearly straight event from bending after its noise.
STIFFNESS = 0.05
# Where a curve turns back its time is infinitely sensitive, so the discriminant's root has a floor.
LEAST_ROOT = 0.02
# Layers can make a wavefront later in the middle than at the edges, by this share of its moveout.
MOST_CONCAVITY = 0.2


def _terms(position: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """The terms of q, and those that multiply t, for `position` : (..., 1 or 2)."""
    plain = [torch.ones_like(position[..., :1]), position]
    if model != "line":
        plain.append(position**2)
        if position.shape[-1] == 2:
            plain.append(position.prod(-1, keepdim=True))
    return torch.cat(plain, -1), position if model == "conic" else position[..., :0]


def parameter_count(model: Model, ndim: int) -> int:
    """On a line if `ndim` is 1, and on an area if it is 2."""
    return {"line": 1 + ndim, "hyperbola": 1 + 3 * ndim, "conic": 1 + 4 * ndim}[model]


def _design(position: Tensor, time: Tensor, model: Model) -> Tensor:
    plain, tilted = _terms(position, model)
    columns = [plain, tilted * time[..., None]]
    if model != "line":
        columns.append(time[..., None] ** 2)
    return torch.cat(columns, -1)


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
        """Fit `position` : (..., points, ndim), within about ±1, and `time` : (..., points)."""
        weight = torch.ones_like(time) if weight is None else weight
        share = weight / weight.sum(-1, keepdim=True).clamp(min=TINY)
        centre = (share[..., None] * position).sum(-2, keepdim=True)
        middle = (share * time).sum(-1, keepdim=True)
        span = (share * (time - middle) ** 2).sum(-1, keepdim=True).sqrt() + 1
        scaled = (time - middle) / span
        design = _design(position - centre, scaled, model) * weight[..., None]
        return cls(model, _least_squares(design, scaled * weight, RIDGE), centre, middle, span)

    def _solve(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Scaled time, and the root of the discriminant, zero where the curve turns back."""
        plain, tilted = _terms(position - self.centre.to(position.dtype), self.model)
        sizes = [plain.shape[-1], tilted.shape[-1], int(self.model != "line")]
        q, b, c = self.coefficients.to(position.dtype)[..., None, :].split(sizes, -1)
        level = (plain * q).sum(-1)
        tilt = 1 - (tilted * b).sum(-1)
        root = (tilt**2 - 4 * c.sum(-1) * level).sqrt()
        return 2 * level / (tilt + root), root

    def __call__(self, position: Tensor) -> Tensor:
        """Times at `position` : (..., traces, ndim); NaN where the curve does not reach."""
        scaled, _ = self._solve(position)
        return scaled * self.span.to(scaled) + self.middle.to(scaled)

    def refitted(
        self, position: Tensor, time: Tensor, weight: Tensor, tolerance: float
    ) -> "Curves":
        """A Gauss-Newton step on the misfit in time.

        The algebraic fit is biased, since time is on both its sides.
        """
        fitted, root = (values.nan_to_num() for values in self._solve(position))
        design = _design(position - self.centre, fitted, self.model)
        jacobian = design * (weight / root.clamp(min=LEAST_ROOT))[..., None]
        residual = ((time - self.middle) / self.span - fitted) * weight
        step = _least_squares(jacobian, residual, ridge=(STIFFNESS * tolerance / self.span) ** 2)
        return replace(self, coefficients=self.coefficients + step)


def is_wavefront(
    time: Tensor, position: Tensor, present: Tensor, tolerance: float, *, concave: bool
) -> Tensor:
    """Whether curves with this `time` : (..., traces) could be a wave. The other tensors broadcast.

    A wavefront reaches every receiver. From a compact source it arrives first near the middle or at
    one side, so unless it may be `concave` it is not much later in the middle than at the edges.
    """
    time = torch.where(present, time, 0)
    reaches = time.isfinite().all(-1)
    if concave:
        return reaches
    weight = present.to(time.dtype)
    plane = _terms(position, "line")[0] * weight[..., None]
    bowl = position.square().sum(-1) * weight
    bowl = bowl - (plane @ _least_squares(plane, bowl, PLANE_RIDGE)[..., None])[..., 0]
    curvature = (time * bowl).sum(-1) / bowl.square().sum(-1).clamp(min=TINY)
    latest = torch.where(present, time, -torch.inf).amax(-1)
    earliest = torch.where(present, time, torch.inf).amin(-1)
    return reaches & (curvature > -(tolerance + MOST_CONCAVITY * (latest - earliest)))
