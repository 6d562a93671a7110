"""The user's own parameterisation of the ground."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.options import Parameterisation
from torchtomo.inversion.solver.matrix_free import Jacobian
from torchtomo.numerics.arrays import as_floats

# An eigenvalue of a covariance may be negative by this share of the largest, through rounding.
ROUNDING = 1e-6


def _prior_factor(given: Parameterisation, initial: Tensor) -> Tensor:
    """F, such that the parameters' prior covariance is F Fᵀ. A diagonal one is a vector."""
    count = initial.numel()
    if given.covariance is None:
        std = as_floats(given.deviation, "deviation").to(initial)  # type: ignore[arg-type]
        try:
            return std.expand(initial.shape).flatten()
        except RuntimeError:
            raise InputError(
                "`deviation` must be one number, or have the shape of `initial`"
            ) from None
    covariance = as_floats(given.covariance, "covariance").to(initial.device, torch.float64)
    if covariance.shape != (count, count) or not torch.allclose(covariance, covariance.T):
        raise InputError(f"`covariance` must be a symmetric matrix of {count} by {count}")
    variances, axes = torch.linalg.eigh(covariance)
    if variances[0] < -ROUNDING * variances[-1]:
        raise InputError("`covariance` has a negative eigenvalue, which no covariance can have")
    return (axes * variances.clamp(min=0).sqrt()).to(initial)


@dataclass(frozen=True, kw_only=True)
class Parameterised(Ground):
    """Its values are the parameters' departures from `initial`, made independent unit normals."""

    slowness: Callable[[Tensor], Tensor]
    initial: Tensor
    factor: Tensor
    grid: Grid

    @classmethod
    def of(cls, given: Parameterisation, grid: Grid, like: Tensor) -> "Parameterised":
        initial = as_floats(given.initial, "initial", like.device).detach()
        return cls(
            values=like.new_zeros(initial.numel()),
            slowness=given.slowness,
            initial=initial,
            factor=_prior_factor(given, initial),
            grid=grid,
        )

    def departures(self, values: Tensor) -> Tensor:
        """Of the flattened parameters from their initial values, for `values` : (..., size)."""
        values = values.to(self.initial)
        return values * self.factor if self.factor.ndim == 1 else values @ self.factor.T

    def parameters(self, values: Tensor) -> Tensor:
        """In the user's own shape, for `values` : (size,)."""
        return self.initial + self.departures(values).view_as(self.initial)

    def map(self, values: Tensor) -> Tensor:
        # A loop over the few right-hand sides asks less of the user's function than vmap would.
        models = [self.slowness(self.parameters(row)) for row in values]
        if tuple(models[0].shape) != self.grid.shape:
            raise InputError(
                f"the parameterisation gives the shape {tuple(models[0].shape)}, "
                f"not {self.grid.shape}"
            )
        slowness = torch.stack([self.grid.extended(model).flatten() for model in models])
        return slowness.to(values.dtype).log()

    def drawn(self, values: Tensor) -> Tensor:
        """To first order, since the user's function need not be valid far from its best values."""
        tangent = Jacobian(self.map, self.values.expand_as(values))
        return tangent.values + tangent(values - self.values)

    def prior_std(self) -> Tensor:
        return torch.ones_like(self.values)
