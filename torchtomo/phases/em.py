"""Expectation and maximisation, for a batch of layered models at once.

A model is the logarithms of its N + 1 slownesses and then of its N thicknesses, which keeps them
all positive. The classes are its 2 N + 1 phases, and last the outliers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtomo.inversion.solver.stopping import Stop
from torchtomo.phases.layered import layered_times

FREE = -1  # the label of a pick whose class is to be found
FIRST_OUTLIER_RATE, MOST_OUTLIER_RATE = 0.1, 0.5
# Pseudo-counts pull each phase's rate towards the common one, so that of two curves that touch
# neither starves the other.
IMAGINED_PICKS = 3
LEAST_COMMON_RATE = 1e-6
# A labelled pick keeps its class even if that class has no rate.
LEAST_LABELLED_RATE = 1e-12
# No step changes a logarithm by more than this. It is damped as if by a prior of ±0.5 about the
# present model, and by that share of the diagonal against rounding.
LARGEST_STEP = 0.25
DAMPING, RELATIVE_DAMPING = 4.0, 1e-6
MOST_ITERATIONS = 60
SETTLED_MODEL, SETTLED_SCALE = 2e-5, 1e-3


@dataclass(frozen=True)
class OffsetPicks:
    """Picks against offset. Each tensor is (picks,)."""

    offset: Tensor
    time: Tensor
    error: Tensor  # as stated, or ones where only their common size is to be found
    label: Tensor  # the index of a class, or FREE
    least_scale: float  # of the factor on `error`
    has_outliers: bool = True
    has_fixed_scale: bool = False

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        return self.offset.unique(return_inverse=True)

    @property
    def offsets(self) -> Tensor:
        """The distinct ones, which are all that need tracing."""
        return self._distinct[0]

    @property
    def column(self) -> Tensor:
        """Each pick's index among `offsets`."""
        return self._distinct[1]

    @cached_property
    def duration(self) -> Tensor:
        """The time over which outliers are spread."""
        return self.time.max() - self.time.min().clamp(max=0)

    def scale_for(self, share_of_time: Tensor | float) -> Tensor:
        """The factor that makes the errors about this share of the times, or the least."""
        return (share_of_time * (self.time.median() / self.error.median())).clamp(
            min=self.least_scale
        )


@dataclass(frozen=True)
class State:
    """A batch of models, with what else the E step needs."""

    models: Tensor  # (models, 2 N + 1)
    scale: Tensor  # (models,): the factor on the errors
    rates: Tensor  # (models, classes): how often each is picked where it exists

    @classmethod
    def starting(cls, models: Tensor, scale: Tensor, data: OffsetPicks) -> "State":
        phases = models.shape[-1]
        rates = models.new_full((len(models), phases + 1), 1 / phases)
        rates[:, -1] = FIRST_OUTLIER_RATE * data.has_outliers
        return cls(models, scale.expand(len(models)), rates)

    def __getitem__(self, rows: Tensor | slice) -> "State":
        return State(self.models[rows], self.scale[rows], self.rates[rows])

    def std(self, data: OffsetPicks) -> Tensor:
        """(models, 1, picks), s."""
        return self.scale[:, None, None] * data.error


def model_times(model: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """`layered_times` for a model in logarithms."""
    slowness, thickness = model.exp().tensor_split([model.shape[-1] // 2 + 1], -1)
    return layered_times(slowness, thickness, offset)


def jacobians(models: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Times and existence, (models, phases, offsets), and the times' derivatives on a last axis."""

    def times(model: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        time, exists = model_times(model, offset)
        return time, (time, exists)

    derivative, (time, exists) = torch.func.vmap(torch.func.jacfwd(times, has_aux=True))(models)
    return time, exists, derivative


@dataclass(frozen=True)
class Expectation:
    """What an E step finds."""

    memberships: Tensor  # (models, classes, picks)
    residual: Tensor  # (models, phases, picks)
    exposure: Tensor  # (models, classes): the share of the picks at whose offset each exists
    log_likelihood: Tensor  # (models,)


def expect(state: State, data: OffsetPicks, time: Tensor, exists: Tensor) -> Expectation:
    """The paper's memberships, with a rate for each class and a uniform class of outliers."""
    residual = data.time - time[..., data.column]
    exists = exists[..., data.column]
    std = state.std(data)
    log_density = -((residual / std) ** 2) / 2 - std.log() - math.log(2 * math.pi) / 2
    # A label outweighs the model's present opinion that its wave cannot exist there.
    is_free = data.label == FREE
    log_density = log_density.masked_fill(~exists & is_free, -torch.inf)
    log_density = torch.cat([log_density, -data.duration.log().expand_as(log_density[:, :1])], 1)

    rates = state.rates[..., None]
    log_joint = (
        log_density + torch.where(is_free, rates, rates.clamp(min=LEAST_LABELLED_RATE)).log()
    )
    each_class = torch.arange(log_joint.shape[1], device=time.device)[:, None]
    log_joint = log_joint.masked_fill(~is_free & (data.label != each_class), -torch.inf)

    # Picks are a Poisson process, so a phase that exists but is never picked counts against a
    # model.
    exposure = torch.nn.functional.pad(exists.to(time.dtype).mean(-1), (0, 1), value=1)
    unexpected = len(data.time) * (1 - (state.rates * exposure).sum(-1))
    log_likelihood = (log_joint.logsumexp(1).sum(-1) + unexpected).nan_to_num(-torch.inf)
    return Expectation(log_joint.softmax(1), residual, exposure, log_likelihood)


def _normal_equations(
    state: State, data: OffsetPicks, found: Expectation, derivative: Tensor
) -> tuple[Tensor, Tensor]:
    """The membership-weighted JᵀJ and Jᵀr."""

    def by_offset(values: Tensor) -> Tensor:
        sums = torch.zeros_like(derivative[..., 0]).index_add_(2, data.column, values)
        return sums.flatten(1)[..., None]

    weight = found.memberships[:, :-1] / state.std(data) ** 2
    jacobian = derivative.flatten(1, 2)
    return jacobian.mT @ (jacobian * by_offset(weight)), jacobian.mT @ by_offset(
        weight * found.residual
    )


def class_rates(data: OffsetPicks, found: Expectation) -> Tensor:
    counts = found.memberships.sum(-1)
    chances = len(data.time) * found.exposure
    common = counts[:, :-1].sum(-1, keepdim=True) / chances[:, :-1].sum(-1, keepdim=True)
    rates = (counts + IMAGINED_PICKS) / (chances + IMAGINED_PICKS / (common + LEAST_COMMON_RATE))
    outlier_rate = (counts[:, -1] + 1) / len(data.time)
    rates[:, -1] = outlier_rate.clamp(max=MOST_OUTLIER_RATE) * data.has_outliers
    return rates


def iterate(state: State, data: OffsetPicks, free: Tensor, *, cooling: float = 0.0) -> State:
    """One E step, and one Gauss-Newton M step on the `free` parameters.

    With `cooling`, the errors shrink to no less than that share of their size. That is annealing,
    which lets distant picks pull on a poor model before the classes harden.
    """
    time, exists, derivative = jacobians(state.models, data.offsets)
    derivative = derivative * free
    found = expect(state, data, time, exists)
    normal, gradient = _normal_equations(state, data, found, derivative)
    damping = torch.diag_embed(RELATIVE_DAMPING * normal.diagonal(dim1=1, dim2=2) + DAMPING)
    step = torch.linalg.solve_ex(normal + damping, gradient).result[..., 0].nan_to_num()
    step = step * (LARGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)

    scale = cooling * state.scale
    if not data.has_fixed_scale:
        classified = found.memberships[:, :-1]
        left = found.residual - (derivative @ step[:, None, :, None])[..., data.column, 0]
        freedom = (classified.sum((1, 2)) - free.sum()).clamp(min=1)
        scale = scale.maximum(
            ((classified * (left / data.error) ** 2).sum((1, 2)) / freedom).sqrt()
        )
    rates = class_rates(data, found) * (state.rates > 0)
    return State(state.models + step, scale.clamp(min=data.least_scale), rates)


def evaluate(state: State, data: OffsetPicks) -> Expectation:
    """The E step alone."""
    return expect(state, data, *model_times(state.models, data.offsets))


def why_stopped(history: Sequence[State]) -> Stop:
    """If the iterations end with the last of these states."""
    before, after = history[-2:]
    has_moved = (after.models - before.models).abs().max() >= SETTLED_MODEL
    was_rescaled = (after.scale / before.scale - 1).abs().max() >= SETTLED_SCALE
    return Stop.STEP_LIMIT if has_moved or was_rescaled else Stop.CONVERGED


def converge(
    state: State, data: OffsetPicks, free: Tensor, most: int = MOST_ITERATIONS
) -> list[State]:
    """Iterate until no model moves, and return every state on the way."""
    history = [state]
    for _ in range(most):
        history.append(iterate(history[-1], data, free))
        if why_stopped(history) is Stop.CONVERGED:
            break
    return history


def without_phases(state: State, *phases: int) -> State:
    """With no rate for these classes, which then stay empty."""
    rates = state.rates.clone()
    rates[:, list(phases)] = 0
    return replace(state, rates=rates)


def relative_errors(state: State, data: OffsetPicks, free: Tensor) -> Tensor:
    """The standard errors of one model's logarithms. One that nothing constrains is near one.

    By Louis' identity, the information is that of classified picks less the variance of their
    scores over the classes. So uncertainty about the classes widens the errors.
    """
    time, exists, derivative = jacobians(state.models, data.offsets)
    derivative = derivative * free
    found = expect(state, data, time, exists)
    if_classified = _normal_equations(state, data, found, derivative)[0][0]
    score = derivative[0][:, data.column] * (found.residual / state.std(data) ** 2)[0, ..., None]
    weighted = found.memberships[0, :-1, :, None] * score
    mean = weighted.sum(0)
    score_variance = weighted.flatten(0, 1).T @ score.flatten(0, 1) - mean.T @ mean
    information, axes = torch.linalg.eigh(if_classified - score_variance)
    return (axes**2 / (information.clamp(min=0) + 1)).sum(-1).sqrt() * free
