"""Damped Gauss-Newton steps on any blocks and terms, which can learn the prior and the noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Parts
from torchtomo.numerics.arrays import TINY
from torchtomo.progress import progress

# A step that raises the cost is cut to this share and tried again, so many times in all.
BACKTRACK = 0.4
MAX_BACKTRACKS = 3
# The damping is divided by the first after a whole step, and multiplied by the second after a cut.
DAMPING_FALL, DAMPING_RISE = 2, 3
# Cross-validation counts at least this share of the data as not yet fitted, to stay finite.
LEAST_FREEDOM = 0.02


def _line_search(fit: Fit, change: Tensor, prior_std: Tensor) -> tuple[Fit, bool]:
    """The first model along `change` that lowers the cost, and whether that was the first tried."""
    length = min(block.longest_step(part) for _, block, part in fit.split(change))
    cost = fit.cost(prior_std)
    for attempt in range(MAX_BACKTRACKS):
        trial = fit.moved(fit.vector + length * BACKTRACK**attempt * change)
        if trial.cost(prior_std) < cost:
            return trial, attempt == 0
    return fit, False


def update_hyperparameters(fit: Fit, vector: Tensor, resolution: Tensor) -> Fit:
    """With the noise and the priors refitted. `vector` is where an undamped step would lead."""
    determined = float(resolution.sum())
    count = sum(term.count for term in fit.terms)
    terms = Parts(
        {key: term.refitted(determined * term.count / count) for key, term in fit.terms.items()}
    )
    blocks = {
        key: block.refitted(values, fit.part(key, resolution), terms)
        for key, block, values in fit.split(vector)
    }
    return replace(fit, blocks=Parts(blocks), terms=terms, determined=determined)


def gauss_newton_step(fit: Fit, *, learn: bool) -> tuple[Fit, float]:
    """One step, and the share by which it lowered the cost."""
    prior_std = fit.prior_std()
    step = linearise(fit).solve(prior_std[None], damping=fit.damping, probes=fit.probes * learn)
    change = step.change[0]
    after, was_whole = _line_search(fit, change, prior_std)
    gain = 1 - after.cost(prior_std) / max(fit.cost(prior_std), TINY)
    damping = fit.damping / DAMPING_FALL if was_whole else DAMPING_RISE * fit.damping + 1
    after = replace(after, damping=damping).recorded()
    if learn:
        after = update_hyperparameters(after, fit.vector + change, step.resolution[0])
    return after, gain


class Stage(NamedTuple):
    """A run of steps, and when it ends."""

    label: str
    learn: bool  # whether the priors and the noise follow the steps
    tolerance: float  # a step is quiet if the cost and the noise change by less than this share
    quiet_steps: int = 1  # so many in a row end the stage
    is_patient: bool = False  # whether a step that had to be cut is never quiet


def descend(fit: Fit, stage: Stage, most_steps: int) -> tuple[Fit, bool]:
    """Step until the stage ends, and say whether it ended before the steps ran out."""
    quiet_steps = 0
    for _ in progress(range(most_steps), stage.label):
        earlier = [term.typical_std for term in fit.terms]
        damping = fit.damping
        fit, gain = gauss_newton_step(fit, learn=stage.learn)
        was_cut = fit.damping > damping
        noise = zip(fit.terms, earlier, strict=True)
        noise_change = max(abs(term.typical_std / before - 1) for term, before in noise)
        is_quiet = max(gain, noise_change) < stage.tolerance and not (stage.is_patient and was_cut)
        quiet_steps = quiet_steps + 1 if is_quiet else 0
        if quiet_steps == stage.quiet_steps:
            return fit, True
    return fit, False


def cross_validation(fit: Fit, candidates: Sequence[Fit]) -> Tensor:
    """The generalised cross-validation score of each candidate, which is `fit` under another prior.

    It estimates the mean squared misfit, in deviations, to data that the model has not seen.
    """
    step = linearise(fit).solve(torch.stack([other.prior_std() for other in candidates]))
    count = sum(term.count for term in fit.terms)
    freedom = (count - step.resolution.sum(-1)).clamp(min=LEAST_FREEDOM * count)
    return count * step.misfit / freedom**2
