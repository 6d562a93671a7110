"""Damped Gauss-Newton steps on any blocks and terms, which can learn the prior and the noise."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Step
from torchtomo.inversion.solver.parts import Parts
from torchtomo.inversion.solver.stopping import Stop
from torchtomo.progress import progress

# Backtracking line search. Each trial retraces the rays, so few are affordable.
BACKTRACK = 0.4
MAX_BACKTRACKS = 3
# A search that fails is tried once more, since the raised damping turns the step downhill.
MOST_FAILURES = 2
# Marquardt's rule: the damping falls after a full step, and rises faster after a shortened one.
DAMPING_FALL, DAMPING_RISE = 2, 3
# Cross-validation counts at least this share of the data as not yet fitted, to stay finite.
LEAST_FREEDOM = 0.02


class Stage(NamedTuple):
    """A run of steps, and when it ends."""

    label: str
    tolerance: float  # on the relative change of the cost and of the noise
    most_steps: int = sys.maxsize
    budget_share: float = 1.0  # of all the steps of a schedule, which may be spent by its end
    learn: bool = True  # whether the priors and the noise follow the steps
    steps_in_a_row: int = 1  # that must be within the tolerance
    needs_full_step: bool = False  # far from the minimum, a shortened step gains little by chance


def _line_search(fit: Fit, change: Tensor, prior_std: Tensor) -> tuple[Fit, int]:
    """The first model along `change` that lowers the cost, and the number of backtracks.

    If none does, they are `fit` itself and MAX_BACKTRACKS.
    """
    length = min(block.longest_step(part) for _, block, part in fit.split(change))
    cost = fit.cost(prior_std)
    for backtracks in range(MAX_BACKTRACKS):
        trial = fit.moved(fit.vector + length * BACKTRACK**backtracks * change)
        if trial.cost(prior_std) < cost:
            return trial, backtracks
    return fit, MAX_BACKTRACKS


def update_hyperparameters(fit: Fit, vector: Tensor, step: Step) -> Fit:
    """With the noise and the priors refitted. The whole `step` would lead to `vector`."""
    resolution = step.resolution[0]
    freedom = step.freedom[0].tolist()
    each = zip(fit.terms.items(), freedom, strict=True)
    terms = Parts({key: term.refitted(own) for (key, term), own in each})
    blocks = {
        key: block.refitted(values, fit.part(key, resolution), terms)
        for key, block, values in fit.split(vector)
    }
    return replace(fit, blocks=Parts(blocks), terms=terms, determined=sum(freedom))


def _noise_change(before: Fit, after: Fit) -> float:
    each = zip(before.terms, after.terms, strict=True)
    return max(abs(new.typical_std / old.typical_std - 1) for old, new in each)


def gauss_newton_step(fit: Fit, stage: Stage) -> Fit:
    """After one step, with the reason to stop that holds if it is the last."""
    prior_std = fit.prior_std()
    probes = fit.probes * stage.learn
    step = linearise(fit).solve(prior_std[None], damping=fit.damping, probes=probes)
    after, backtracks = _line_search(fit, step.change[0], prior_std)
    before = fit.cost(prior_std)
    cost = max(before, 1.0)  # it is a chi-squared, in which a small share of 1 is no gain
    gain = (before - after.cost(prior_std)) / cost
    damping = DAMPING_RISE * fit.damping + 1 if backtracks else fit.damping / DAMPING_FALL
    after = replace(after, damping=damping).recorded()
    if stage.learn:
        after = update_hyperparameters(after, fit.vector + step.change[0], step)

    if max(gain, _noise_change(fit, after)) >= stage.tolerance:
        stopped = Stop.STEP_LIMIT
    elif backtracks == MAX_BACKTRACKS:
        # At a minimum no step gains either, but there even an undamped one promises nothing.
        undamped = linearise(fit).solve(prior_std[None], probes=0) if fit.damping else step
        is_at_minimum = undamped.decrement < stage.tolerance * cost
        stopped = Stop.CONVERGED if is_at_minimum else Stop.LINE_SEARCH_FAILED
    elif backtracks and stage.needs_full_step and step.decrement >= stage.tolerance * cost:
        stopped = Stop.STEP_LIMIT
    else:
        stopped = Stop.CONVERGED
    return replace(after, stopped=stopped)


def descend(fit: Fit, stage: Stage) -> Fit:
    """Step until the stage ends. The fit says why it `stopped`."""
    fit = replace(fit, stopped=Stop.STEP_LIMIT)
    without_progress = 0
    for _ in progress(range(stage.most_steps), stage.label):
        fit = gauss_newton_step(fit, stage)
        without_progress = 0 if fit.stopped is Stop.STEP_LIMIT else without_progress + 1
        has_failed = fit.stopped is Stop.LINE_SEARCH_FAILED
        if without_progress >= (MOST_FAILURES if has_failed else stage.steps_in_a_row):
            break
    return fit


def cross_validation(fit: Fit, candidates: Sequence[Fit]) -> Tensor:
    """The generalised cross-validation score of each candidate, which is `fit` under another prior.

    It estimates the mean squared misfit, in deviations, to data that the model has not seen.
    """
    step = linearise(fit).solve(torch.stack([other.prior_std() for other in candidates]))
    count = sum(term.count for term in fit.terms)
    freedom = (count - step.freedom.sum(-1)).clamp(min=LEAST_FREEDOM * count)
    return count * step.misfit / freedom**2
