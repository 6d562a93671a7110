"""The choices that the steps alone do not settle: the delays, the errors and the smoothing."""

from dataclasses import replace

from torchtomo.inversion.blocks.delays import Delays
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.keys import FIELD, GROUND, TIMES
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import cross_validation
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.terms.picked_times import PickedTimes

# Delays can imitate the ground beneath their sensors. So a kind of delay must lower the
# cross-validated misfit by this share.
DELAY_GAIN = 0.04
# Factors on the prior's deviations that cross-validation tries. Its scores come from random probes,
# so a smaller gain is chance.
TRIAL_LOOSENESS = (0.6, 1.6)
LOOSENESS_GAIN = 0.01


def with_delays(fit: Fit) -> Fit:
    """With every kind of delay let in that is possible, and is not in already."""
    for key, delays in fit.blocks.of_kind(Delays).items():
        if not delays.scale:
            fit = fit.with_block(key, delays.switched_on(fit.terms))
    return fit


def without_idle_delays(fit: Fit) -> Fit | None:
    """Without each kind of delay that does not help to predict unseen picks; None if all help."""
    simpler = fit
    # One term at a time, since every further kind doubles the candidates.
    for term in fit.terms.of_kind(PickedTimes):
        simpler = _with_best_delays(simpler, term)
    return None if simpler is fit else simpler


def _with_best_delays(fit: Fit, term: Key[PickedTimes]) -> Fit:
    candidates = [fit]
    prices = [1.0]
    for key, delays in fit.blocks.of_kind(Delays).items():
        if delays.term == term and delays.scale and not delays.wanted:
            candidates += [each.with_block(key, delays.switched_off()) for each in candidates]
            prices += [price / (1 + DELAY_GAIN) for price in prices]
    if len(candidates) == 1:
        return fit
    scores = cross_validation(fit, candidates)
    best = candidates[int((scores * scores.new_tensor(prices)).argmin())]
    return fit if best is fit else best.moved(fit.vector * (best.prior_std() > 0))


def _cross_validated_looseness(fit: Fit, ground: Field) -> float:
    factors = (1.0, *TRIAL_LOOSENESS)
    trials = [fit.with_block(FIELD, replace(ground, looseness=factor)) for factor in factors]
    scores = cross_validation(fit, trials)
    scores[1:] *= 1 + LOOSENESS_GAIN
    return factors[int(scores.argmin())]


def settle_regularisation(fit: Fit) -> tuple[Fit, str]:
    """With the final errors and smoothing, and who or what chose their balance.

    As far as the stated errors are in doubt, the evidence cannot be relied on to set the smoothing,
    and cross-validation corrects it.
    """
    doubt = 0.0
    settled = fit
    for key, times in fit.terms.of_kind(PickedTimes).items():
        doubt = max(doubt, times.noise.doubt)
        settled = settled.with_term(key, replace(times, noise=times.noise.settled()))
    if not doubt:
        is_stated = fit.terms[TIMES].noise.stated_scale is not None
        return settled, "the user" if is_stated else "the errors"
    if GROUND not in fit.blocks:
        return settled, "the evidence"
    ground = fit.blocks[GROUND]
    if not isinstance(ground, Field) or ground.prior_range.greatest_variation is None:
        return settled, "the user"
    looseness = _cross_validated_looseness(settled, ground) ** doubt
    return settled.with_block(FIELD, replace(ground, looseness=looseness)), "cross-validation"
