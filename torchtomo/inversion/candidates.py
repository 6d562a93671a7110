"""The models that are tried on a survey, and how well each predicts picks that it has not seen."""

import math
from dataclasses import dataclass, replace

from torchtomo.inversion.exact import linearise
from torchtomo.inversion.frames import Frame
from torchtomo.inversion.gauss_newton import LEAST_FREEDOM
from torchtomo.inversion.layered_model import LAYERED, layered_fit
from torchtomo.inversion.layered_schedule import finished, screened
from torchtomo.inversion.noise import Noise
from torchtomo.inversion.options import MOST_INTERFACES
from torchtomo.inversion.problem import LOG, TIMES, Outcome
from torchtomo.numerics.arrays import TINY

MOST_UNDER_A_LINE = 4
# The smooth model's degrees of freedom are counted with so many random probes.
PROBES = 8
# Cross-validation favours a flexible model that was tuned on the same picks, so each degree of
# freedom counts this many times. An interface in a hole, whose depth was searched for, has one
# more.
FREEDOM_FACTOR = 1.25
# Enough layers can imitate any ground, and one interface can imitate little. So each interface must
# gain this share, and the smooth model is priced as if it had so many.
INTERFACE_PRICE = 0.02
SMOOTH_AS_INTERFACES = 2
# A model with a flaw must gain this share more before it is reported.
FLAW_PRICE = 0.05
# A layer is real if so many picks belong to it, and velocity changes by this factor at its top.
FEWEST_PICKS_ON_A_LINE, FEWEST_PICKS_IN_A_HOLE = 3, 1
LEAST_CONTRAST_ON_A_LINE, LEAST_CONTRAST_IN_A_HOLE = 1.25, 1.1
# The standard deviation of log velocity along a real layer is no more than this.
MOST_VARIATION = 0.2
# No more interfaces are tried once one more has not helped, if the best so far misses by no more
# than this share beyond the smooth model. Beyond that share, it is not finished either.
WITHIN_REACH = 0.04


@dataclass(frozen=True)
class Candidate:
    """One model of the ground."""

    interfaces: int  # none for the smooth model
    outcome: Outcome
    freedom: float  # the degrees of freedom that the picks fix
    miss: float  # the logarithm of the rms miss of a pick that was left out, in deviations
    flaw: str = ""  # what speaks against it, however well it fits

    @property
    def score(self) -> float:
        """Lower is better."""
        return self.miss + INTERFACE_PRICE * (self.interfaces or SMOOTH_AS_INTERFACES)

    @property
    def rank(self) -> float:
        """The `score`, with the price of any flaw."""
        return self.score + FLAW_PRICE * bool(self.flaw)


def judged(outcome: Outcome, noise: Noise, interfaces: int = 0, searched: int = 0) -> Candidate:
    """By generalised cross-validation, against the `noise` that all candidates share.

    `searched` is the number of unknowns that were found by trial, beside those of the fit.
    """
    fit = outcome.appraised
    times = fit.terms[TIMES]
    freedom = float(linearise(fit).solve(fit.prior_std()[None], probes=PROBES).resolution.sum())
    fitted_share = (FREEDOM_FACTOR * freedom + searched) / float(times.data.copy_weight.sum())
    cost = noise.cost(times.residual / max(1 - fitted_share, LEAST_FREEDOM))
    if LOG in fit.terms:
        cost = cost + fit.terms[LOG].cost()
    return Candidate(interfaces, outcome, freedom, math.log(cost / len(times.data) + TINY) / 2)


def _flaw(outcome: Outcome, frame: Frame) -> str:
    arrivals = outcome.fit.terms[LAYERED]
    strata = arrivals.traced.strata
    counts = arrivals.traced.phase.bincount(minlength=strata.layers)
    contrast = (strata.slowness_at_base / strata.slowness[1:]).median(-1).values
    fewest = FEWEST_PICKS_ON_A_LINE
    least = LEAST_CONTRAST_ON_A_LINE
    if frame.is_hole:
        contrast = contrast.maximum(1 / contrast)
        fewest = FEWEST_PICKS_IN_A_HOLE
        least = LEAST_CONTRAST_IN_A_HOLE
    # Water and its bottom are there in any case.
    if (counts[frame.has_water :] < fewest).any():
        return "too few picks belong to one of its layers"
    if (contrast[frame.has_water :] < least).any():
        return "velocity hardly changes at one of its interfaces"
    # The deepest rock may well change along the line. Layers above it that do so are no layers.
    if (strata.slowness[:-1].log().std(-1) > MOST_VARIATION).any():
        return "velocity varies widely within one of its layers"
    return ""


def _layered(outcome: Outcome, frame: Frame, smooth: Candidate, interfaces: int) -> Candidate:
    noise = smooth.outcome.appraised.terms[TIMES].noise
    found = judged(outcome, noise, interfaces, searched=interfaces * frame.is_hole)
    return replace(found, flaw=_flaw(outcome, frame))


def best_of(candidates: list[Candidate]) -> Candidate:
    """The one to report."""
    return min(candidates, key=lambda each: each.rank)


def layered_candidates(
    frame: Frame, smooth: Candidate, interfaces: int | None, *, must_finish: bool
) -> list[Candidate]:
    """Screen ever more interfaces, or only so many, and finish the best if it has a chance."""
    most = MOST_INTERFACES if frame.is_hole else MOST_UNDER_A_LINE
    tried: list[Candidate] = []
    for count in range(1, most + 1) if interfaces is None else [interfaces]:
        start = layered_fit(frame, frame.flat_start(count - frame.has_water), smooth.outcome.fit)
        tried.append(
            _layered(screened(start, frame, smooth.outcome.appraised), frame, smooth, count)
        )
        best = best_of(tried)
        # In a hole, a layer within another needs two more interfaces at once.
        has_peaked = count - best.interfaces > frame.is_hole
        is_near = best.rank < smooth.rank + WITHIN_REACH
        if has_peaked and is_near:
            break

    if must_finish or is_near:
        better = _layered(finished(best.outcome.fit, frame), frame, smooth, best.interfaces)
        tried = [better if each is best else each for each in tried]
    return tried
