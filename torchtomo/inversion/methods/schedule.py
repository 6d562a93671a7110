"""The order in which Gauss-Newton takes up one survey's unknowns and settles its choices.

The ground comes first, then the delays and any change of its anisotropy. The priors and the noise
are learned along the way. Then the choices are checked by cross-validation, and the model converges
under them.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

from torchtomo.inversion.blocks.delays import Delays
from torchtomo.inversion.keys import GROUND, MEDIUM, RECEIVER_STATICS, SOURCE_DELAYS, TIMES
from torchtomo.inversion.methods.blocky import fit_total_variation
from torchtomo.inversion.methods.relocation import relocate_shots
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, cross_validation, descend
from torchtomo.inversion.solver.parts import Key

MOST_STEPS = 24
# Each stage, and the share of all the steps that may be spent by its end.
GROUND_ALONE = Stage("inverting", learn=True, tolerance=0.1), 0.15
WITH_DELAYS = Stage("inverting", learn=True, tolerance=0.02), 0.3
LEARNING = Stage("inverting", learn=True, tolerance=0.02, quiet_steps=2), 0.7
WITHOUT_IDLE_DELAYS = Stage("inverting", learn=True, tolerance=0.02), 0.85
CONVERGING = Stage("converging", learn=False, tolerance=0.015), 1.0
# A stage that only takes up a change of the unknowns needs no more steps than this.
SHORT_STAGE = 2
# A draft need only tell one cycle of the wave from the next.
DRAFT_GROUND = Stage("drafting", learn=True, tolerance=0.1)
DRAFT_DELAYS = Stage("drafting", learn=True, tolerance=0.05)

# Errors are trusted if the residuals put them within this factor of the truth.
TRUSTED_WITHIN = 1.4
# A kind of delay is kept if it lowers the cross-validated misfit by this share.
DELAY_GAIN = 0.04
# The prior is also tried this many times as wide, and changed if that gains this share.
TRIAL_LOOSENESS = (0.6, 1.6)
LOOSENESS_GAIN = 0.01
# Fields that can imitate each other need more probes, to share out what the data determine.
PROBES_FOR_SEVERAL_FIELDS = 8

DELAYS = (SOURCE_DELAYS, RECEIVER_STATICS)


def with_delays(fit: Fit, kinds: Iterable[Key[Delays]] = DELAYS) -> Fit:
    """With each of these kinds of delay let in that is possible."""
    for key in kinds:
        fit = fit.with_block(key, fit.blocks[key].switched_on(fit.terms))
    return fit


def _with_varying_anisotropy(fit: Fit) -> Fit:
    """Any anisotropy was uniform so far, since its fields are laid out along its dip."""
    if MEDIUM not in fit.blocks:
        return fit
    varying = fit.blocks[MEDIUM].varying(fit.terms[TIMES].bearings)
    return replace(fit.with_block(MEDIUM, varying), probes=PROBES_FOR_SEVERAL_FIELDS)


def without_idle_delays(fit: Fit) -> Fit | None:
    """Without each kind of delay that does not help to predict unseen picks; None if all help."""
    optional = [key for key in DELAYS if fit.blocks[key].scale and not fit.blocks[key].wanted]
    candidates = []
    prices = []
    for keeps in product((False, True), repeat=len(optional)):
        candidate = fit
        for key, keep in zip(optional, keeps, strict=True):
            if not keep:
                candidate = candidate.with_block(key, fit.blocks[key].switched_off())
        candidates.append(candidate)
        prices.append((1 + DELAY_GAIN) ** sum(keeps))
    if not optional:
        return None
    scores = cross_validation(fit, candidates)
    best = candidates[int((scores * scores.new_tensor(prices)).argmin())]
    return None if best is fit else best.moved(fit.vector * (best.prior_std() > 0))


def with_errors_as_given(fit: Fit) -> tuple[Fit, str] | None:
    """If the user insists on them or the residuals bear them out; and which of those it was."""
    arrivals = fit.terms[TIMES]
    noise = arrivals.noise
    if noise.stated_scale is not None:
        return fit.with_term(TIMES, replace(arrivals, noise=noise.as_stated())), "the user"
    if arrivals.data.error is not None and 1 / TRUSTED_WITHIN < noise.error_scale < TRUSTED_WITHIN:
        trusted = replace(arrivals, noise=replace(noise, error_scale=1.0))
        return fit.with_term(TIMES, trusted), "the errors"
    return None


def _with_settled_strength(fit: Fit) -> tuple[Fit, str]:
    """Take the errors at their word if they can be, or else cross-validate."""
    if as_given := with_errors_as_given(fit):
        return as_given
    grounds = [fit.blocks[GROUND].loosened(factor) for factor in TRIAL_LOOSENESS]
    others = [fit.with_block(GROUND, ground) for ground in grounds if ground is not None]
    if not others:
        return fit, "the user"
    scores = cross_validation(fit, [fit, *others])
    scores[1:] *= 1 + LOOSENESS_GAIN
    return [fit, *others][int(scores.argmin())], "cross-validation"


def draft(problem: Problem) -> Fit:
    """A few steps, for a first idea of each pick's time."""
    fit, _ = descend(replace(problem.start, after_step=None), DRAFT_GROUND, SHORT_STAGE)
    return descend(with_delays(fit), DRAFT_DELAYS, SHORT_STAGE)[0]


def by_gauss_newton(problem: Problem) -> Outcome:
    """Run every stage."""
    budget = problem.options.iterations or MOST_STEPS

    def run(
        fit: Fit, stage: Stage, share: float, *, least: int = 0, most: int = budget
    ) -> tuple[Fit, bool]:
        steps_left = round(share * budget) - fit.steps
        return descend(fit, stage, min(max(steps_left, least), most))

    fit, _ = run(problem.start, *GROUND_ALONE, least=1)
    fit, _ = run(with_delays(_with_varying_anisotropy(fit)), *WITH_DELAYS, most=SHORT_STAGE)
    fit, _ = run(relocate_shots(problem, fit), *LEARNING)
    if simpler := without_idle_delays(fit):
        fit, _ = run(simpler, *WITHOUT_IDLE_DELAYS, most=SHORT_STAGE)
    fit, chosen_by = _with_settled_strength(fit)
    fit, converged = run(fit, *CONVERGING)
    weight = None
    if problem.options.blocky:
        fit, weight = fit_total_variation(fit)
    return Outcome(fit, fit, fit.steps, chosen_by, converged, weight)
