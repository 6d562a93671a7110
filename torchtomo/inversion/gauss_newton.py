"""Regularised Gauss-Newton, which chooses its prior and the scale of the errors as it goes.

It minimises the robust χ² of the picks plus Σ (unknown / its prior deviation)².
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.inversion.fit import Fit, rms
from torchtomo.inversion.linearised import differences
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.regularisation import Prior
from torchtomo.inversion.relocation import relocated
from torchtomo.progress import progress

MOST_STEPS = 24
# No step changes log slowness by more than this: rays move, and the linearisation fails.
LARGEST_CHANGE = 0.6
# Errors are trusted if the residuals put them within this factor of the truth.
TRUSTED_WITHIN = 1.4
# A kind of delay is kept if it lowers the cross-validated misfit by this share.
DELAY_GAIN = 0.04


def _advance(fit: Fit, *, learn: bool) -> tuple[Fit, float]:
    """One damped step, and the share by which it lowered the cost. With `learn`, the prior and the noise follow."""
    problem, deviation = fit.problem, fit.prior.deviation(fit.vector)
    step = fit.linearised.solve(
        deviation[None], fit.draw, damping=fit.damping, **({} if learn else {"probes": 0})
    )
    change = step.change[0]
    both = problem.model.log_slowness(
        problem.split(torch.stack([fit.vector, fit.vector + change])).model
    )
    length = min(
        1.0,
        LARGEST_CHANGE / float(both.diff(dim=0).abs().nan_to_num(10 * LARGEST_CHANGE).max() + 1e-9),
    )
    before, after, tries = fit.cost(deviation), fit, 0
    while tries < 3 and after is fit:
        trial = fit.moved(fit.vector + length * 0.4**tries * change)
        after, tries = trial if trial.cost(deviation) < before else fit, tries + 1
    gain = 1 - after.cost(deviation) / max(before, 1e-30)
    damping = fit.damping / 2 if tries == 1 else 3 * fit.damping + 1
    after = replace(after, damping=damping, history=(*fit.history, rms(after.residual)))
    if not learn:
        return after, gain
    determined = float(step.resolution.sum())
    noise = after.noise.refitted(after.residual, determined)
    if problem.options.error_scale is not None and problem.data.error is not None:
        # Approach the user's scale from above: tight weights on a poor model lead into a local minimum.
        noise = replace(
            noise, scale=max(problem.options.error_scale, min(noise.scale, fit.noise.scale / 2))
        )
    prior = replace(fit.prior.refitted(fit.vector + change, step.resolution[0]), doubt=noise.doubt)
    return replace(after, noise=noise, prior=prior, determined=determined), gain


def _descend(
    fit: Fit, steps: int, label: str, *, learn: bool, until: float, times: int = 1
) -> tuple[Fit, bool]:
    """Step until the cost and the noise both change by less than `until`, `times` running; and whether they did."""
    quiet = 0
    for _ in progress(range(steps), label):
        earlier = float(fit.noise.deviation.median())
        fit, gain = _advance(fit, learn=learn)
        quiet = (
            quiet + 1
            if max(gain, abs(float(fit.noise.deviation.median()) / earlier - 1)) < until
            else 0
        )
        if quiet == times:
            return fit, True
    return fit, False


def cross_validation(fit: Fit, priors: list[Prior]) -> Tensor:
    """Each prior's generalised cross-validation score, which estimates its misfit to picks that it has not seen."""
    step = fit.linearised.solve(
        torch.stack([prior.deviation(fit.vector) for prior in priors]), fit.draw
    )
    count = (fit.problem.data.share * fit.noise.trust(fit.residual)).sum()
    return step.misfit / (count - step.resolution.sum(-1)).clamp(min=0.02 * float(count)) ** 2


def _with_delays(fit: Fit) -> Fit:
    return replace(fit, prior=fit.prior.with_delays(0.5 * float(fit.noise.deviation.median())))


def _supported_delays(fit: Fit) -> Fit:
    """Drop each kind of delay that does not help to predict unseen picks, unless the user asked for it."""
    prior, options = fit.prior, fit.problem.options
    sources = {prior.source_spread} | (set() if options.source_delays else {0.0})
    receivers = {prior.receiver_spread} | (set() if options.receiver_statics else {0.0})
    priors = [
        replace(prior, source_spread=s, receiver_spread=r)
        for s in sorted(sources)
        for r in sorted(receivers)
    ]
    if len(priors) == 1:
        return fit
    kinds = fit.vector.new_tensor([(p.source_spread > 0) + (p.receiver_spread > 0) for p in priors])
    prior = priors[int((cross_validation(fit, priors) * (1 + DELAY_GAIN) ** kinds).argmin())]
    if (prior.source_spread, prior.receiver_spread) == (
        fit.prior.source_spread,
        fit.prior.receiver_spread,
    ):
        return fit
    vector = fit.vector * (prior.deviation(fit.vector) > 0)
    return replace(fit.moved(vector), prior=prior)


def _settle_strength(fit: Fit) -> Fit:
    """Take the errors at their word if the residuals bear them out; if not, cross-validate the prior's strength."""
    options, has_errors = fit.problem.options, fit.problem.data.error is not None
    if options.error_scale is not None and has_errors:
        return replace(
            fit,
            noise=replace(fit.noise, scale=options.error_scale),
            notes={"chosen_by": "the user"},
        )
    if has_errors and 1 / TRUSTED_WITHIN < fit.noise.scale < TRUSTED_WITHIN:
        return replace(fit, noise=replace(fit.noise, scale=1.0), notes={"chosen_by": "the errors"})
    if options.variation is not None or fit.prior.covariance is None:
        return replace(fit, notes={"chosen_by": "the user"})
    priors = [replace(fit.prior, looseness=factor) for factor in (1.0, 0.6, 1.6)]
    scores = cross_validation(fit, priors) * fit.vector.new_tensor([1, 1.01, 1.01])
    return replace(fit, prior=priors[int(scores.argmin())], notes={"chosen_by": "cross-validation"})


def _sharpen(fit: Fit, steps: int) -> Fit:
    """Trade the smooth prior for total variation, by reweighted least squares, while holding the same misfit."""
    assert fit.prior.covariance is not None
    grid, covariance = fit.problem.grid, fit.prior.covariance
    target = float(fit.noise.cost(fit.residual))
    # Layers are still expected, so a step sideways costs more than a step in depth.
    metric = fit.vector.new_tensor(
        [1.0] + [covariance.anisotropy**0.5 * grid.spacing[0] / h for h in grid.spacing[1:]]
    )
    fit = replace(
        fit, prior=replace(fit.prior, covariance=replace(covariance, smoothness=0.0), looseness=4.0)
    )
    ground, strength = ~grid.air(fit.vector.device).flatten(), None
    for _ in progress(range(steps), "sharpening"):
        slope = (differences(fit.slowness.log(), grid.shape)[0] * metric[:, None]).norm(
            dim=0
        ) * ground
        strength = strength or fit.determined / float(slope.sum().clamp(min=1e-6))
        roughness = (
            metric[:, None] * ground * (strength / (slope + 0.03 * slope.mean() + 1e-6)).sqrt()
        )
        fit, _ = _advance(replace(fit, roughness=roughness), learn=False)
        strength *= min(
            max((target / max(float(fit.noise.cost(fit.residual)), 1e-30)) ** 3, 0.6), 1.6
        )
    return replace(fit, notes=fit.notes | {"total_variation_weight": strength})


def rough_fit(problem: Problem) -> Fit:
    """A few steps, enough to tell one cycle of the wave from the next."""
    fit, _ = _descend(Fit.at_start(problem), 2, "drafting", learn=True, until=0.1)
    return _descend(_with_delays(fit), 2, "drafting", learn=True, until=0.05)[0]


def gauss_newton(problem: Problem) -> Fit:
    """Fit the ground alone, then with delays, then settle the choices and converge under them."""
    budget = problem.options.iterations or MOST_STEPS
    fit = Fit.at_start(problem)

    def left(share: float) -> int:
        return max(0, round(share * budget) - (len(fit.history) - 1))

    fit, _ = _descend(fit, max(1, left(0.15)), "inverting", learn=True, until=0.1)
    fit, _ = _descend(_with_delays(fit), min(2, left(0.3)), "inverting", learn=True, until=0.02)
    fit, _ = _descend(relocated(fit), left(0.7), "inverting", learn=True, until=0.02, times=2)
    if (supported := _supported_delays(fit)) is not fit:
        fit, _ = _descend(supported, min(2, left(0.85)), "inverting", learn=True, until=0.02)
    fit = _settle_strength(fit)
    fit, converged = _descend(fit, left(1.0), "converging", learn=False, until=0.015)
    if problem.options.blocky:
        fit = replace(_sharpen(fit, 12), roughness=None, prior=fit.prior)
    return replace(fit, notes=fit.notes | {"converged": converged})
