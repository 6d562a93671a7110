"""Expectation and maximisation, for a batch of layered models at once.

A model is the logarithms of its N + 1 slownesses and then of its N thicknesses, which keeps them all positive.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtomo.phases.layered import layered_times

FREE = -1  # the label of a pick whose class is to be found
LARGEST_STEP = 0.25


@dataclass(frozen=True)
class Arrivals:
    """Picks, (picks,). A label is a phase's index, one more than the last for an outlier, or FREE."""

    offset: Tensor
    time: Tensor
    shape: Tensor  # the errors, or ones where only their common size is to be found
    label: Tensor
    least_scale: float  # of the factor on `shape`
    outliers: bool = True
    fixed_scale: bool = False

    @cached_property
    def distinct(self) -> tuple[Tensor, Tensor]:
        return self.offset.unique(return_inverse=True)

    @cached_property
    def duration(self) -> Tensor:
        return self.time.max() - self.time.min().clamp(max=0)


@dataclass(frozen=True)
class State:
    """A batch of models, with what else the E step needs."""

    models: Tensor  # (models, 2 N + 1)
    scale: Tensor  # (models,): the factor on the errors
    rates: Tensor  # (models, phases + 1): how often each class is picked where it exists; the last is the outliers'

    @classmethod
    def starting(cls, models: Tensor, scale: Tensor, data: Arrivals) -> "State":
        phases = models.shape[-1]
        rates = models.new_full((len(models), phases + 1), 1 / phases)
        rates[:, -1] = 0.1 * data.outliers
        return cls(models, scale.expand(len(models)), rates)

    def __getitem__(self, rows: Tensor | slice) -> "State":
        return State(self.models[rows], self.scale[rows], self.rates[rows])


def model_times(model: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    slowness, thickness = model.exp().tensor_split([model.shape[-1] // 2 + 1], -1)
    return layered_times(slowness, thickness, offset)


def jacobians(models: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Times and existence, (models, phases, offsets), and the times' derivatives along one more axis."""

    def times(model: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        time, exists = model_times(model, offset)
        return time, (time, exists)

    derivative, (time, exists) = torch.func.vmap(torch.func.jacfwd(times, has_aux=True))(models)
    return time, exists, derivative


@dataclass(frozen=True)
class Expectation:
    memberships: Tensor  # (models, phases + 1, picks)
    residual: Tensor  # (models, phases, picks)
    exposure: (
        Tensor  # (models, phases + 1): the share of the picks at whose offset each class exists
    )
    likelihood: Tensor  # (models,), a logarithm


def expect(state: State, data: Arrivals, time: Tensor, exists: Tensor) -> Expectation:
    """The paper's memberships, in log space, with a rate for each class and a uniform class of outliers."""
    column = data.distinct[1]
    residual, exists = data.time - time[..., column], exists[..., column]
    deviation = state.scale[:, None, None] * data.shape
    density = -0.5 * (residual / deviation) ** 2 - deviation.log() - 0.5 * math.log(2 * math.pi)
    index = torch.arange(time.shape[1] + 1, device=time.device)[:, None]
    # A label outweighs the model's present opinion that its wave cannot exist there.
    density = density.masked_fill(~exists & (data.label == FREE), -torch.inf)
    density = torch.cat([density, -data.duration.log().expand_as(density[:, :1])], 1)
    rates = torch.where(
        data.label == FREE, state.rates[..., None], state.rates[..., None].clamp(min=1e-12)
    )
    joint = (density + rates.log()).masked_fill(
        (data.label != FREE) & (data.label != index), -torch.inf
    )
    exposure = torch.cat(
        [exists.to(time.dtype).mean(-1), torch.ones_like(state.scale[:, None])], -1
    )
    # Picks are a Poisson process, so a phase that exists but is never picked counts against a model.
    likelihood = joint.logsumexp(1).sum(-1) + len(data.time) * (
        1 - (state.rates * exposure).sum(-1)
    )
    return Expectation(joint.softmax(1), residual, exposure, likelihood.nan_to_num(-torch.inf))


def _normal_equations(
    state: State, data: Arrivals, found: Expectation, derivative: Tensor
) -> tuple[Tensor, Tensor]:
    """The membership-weighted JᵀJ and Jᵀr, with the picks at one offset summed first."""
    weight = found.memberships[:, :-1] / (state.scale[:, None, None] * data.shape) ** 2
    sums = [
        torch.zeros_like(derivative[..., 0]).index_add_(2, data.distinct[1], v)
        for v in (weight, weight * found.residual)
    ]
    derivative = derivative.flatten(1, 2)
    return derivative.mT @ (derivative * sums[0].flatten(1)[..., None]), derivative.mT @ sums[
        1
    ].flatten(1)[..., None]


def iterate(state: State, data: Arrivals, free: Tensor, *, cooling: float = 0.0) -> State:
    """One E step and one Gauss-Newton M step on the `free` parameters.

    With `cooling`, the errors shrink to no less than that share of their size: annealing, which lets distant picks
    pull on a poor model before the classes harden.
    """
    time, exists, derivative = jacobians(state.models, data.distinct[0])
    found, derivative = expect(state, data, time, exists), derivative * free
    normal, gradient = _normal_equations(state, data, found, derivative)
    damping = torch.diag_embed(1e-6 * normal.diagonal(dim1=1, dim2=2) + 4.0)
    step = torch.linalg.solve_ex(normal + damping, gradient).result[..., 0].nan_to_num()
    step = step * (LARGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)

    counts, classified = found.memberships.sum(-1), found.memberships[:, :-1]
    left = found.residual - (derivative @ step[:, None, :, None])[..., data.distinct[1], 0]
    freedom = (counts[:, :-1].sum(-1) - free.sum()).clamp(min=1)
    scale = ((classified * (left / data.shape) ** 2).sum((1, 2)) / freedom).sqrt() * (
        not data.fixed_scale
    )
    # Each phase's rate leans towards the common one, so that of two curves that touch neither starves the other.
    chances = len(data.time) * found.exposure
    common = counts[:, :-1].sum(-1, keepdim=True) / chances[:, :-1].sum(-1, keepdim=True) + 1e-6
    rates = (counts + 3) / (chances + 3 / common)
    rates[:, -1] = ((counts[:, -1] + 1) / len(data.time)).clamp(max=0.5) * data.outliers
    return State(
        state.models + step,
        scale.maximum(cooling * state.scale).clamp(min=data.least_scale),
        rates * (state.rates > 0),
    )


def evaluate(state: State, data: Arrivals) -> Expectation:
    return expect(state, data, *model_times(state.models, data.distinct[0]))


def converge(state: State, data: Arrivals, free: Tensor, most: int = 60) -> list[State]:
    """Iterate until no model moves; gives every state on the way."""
    history = [state]
    for _ in range(most):
        history.append(iterate(history[-1], data, free))
        moved = (history[-1].models - history[-2].models).abs().max()
        if moved < 2e-5 and (history[-1].scale / history[-2].scale - 1).abs().max() < 1e-3:
            break
    return history


def without_phase(state: State, phase: int) -> State:
    rates = state.rates.clone()
    rates[:, phase] = 0
    return replace(state, rates=rates)


def deviations(state: State, data: Arrivals, free: Tensor) -> Tensor:
    """Standard errors of one model's logarithms, which are also the relative ones of its velocities and thicknesses.

    By Louis' identity, the information is that of classified picks less the variance of their scores over the
    classes, so doubt about the classes widens the errors. A parameter that nothing constrains comes out near one.
    """
    time, exists, derivative = jacobians(state.models, data.distinct[0])
    found, derivative = expect(state, data, time, exists), derivative * free
    known = _normal_equations(state, data, found, derivative)[0][0]
    score = (
        derivative[0][:, data.distinct[1]]
        * (found.residual[0] / (state.scale * data.shape) ** 2)[..., None]
    )
    weighted = found.memberships[0, :-1, :, None] * score
    mean = weighted.sum(0)
    values, vectors = torch.linalg.eigh(
        known - weighted.flatten(0, 1).T @ score.flatten(0, 1) + mean.T @ mean
    )
    return (vectors**2 / (values.clamp(min=0) + 1)).sum(-1).sqrt() * free
