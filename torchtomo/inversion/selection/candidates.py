"""The models that are tried on a survey, and how well each predicts picks that it has not seen."""

import math
from dataclasses import dataclass, replace

from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import GRADIENTS, LAYERED, layered_fit
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.schedule import finish_layers, screen_layers
from torchtomo.inversion.options import MOST_INTERFACES
from torchtomo.inversion.problem import Outcome
from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import LEAST_FREEDOM
from torchtomo.numerics.arrays import TINY

MOST_UNDER_A_LINE = 4
# Random probes of the smooth model's degrees of freedom.
PROBES = 8
# Cross-validation favours a flexible model that was tuned on the same picks, so each degree of
# freedom counts for more, by Kim and Gu's factor (2004). A depth searched for in a hole adds one.
FREEDOM_FACTOR = 1.4
# Enough layers can imitate any ground, and one interface can imitate little. So each interface must
# gain this share, and the smooth model has a price too.
INTERFACE_PRICE = 0.02
SMOOTH_AS_INTERFACES = 2
# An error in time zero bends the direct wave as compaction does. So compaction must gain this
# number over the number of picks, which is 16 in χ², unless the picks' shared error allows for
# that.
COMPACTION_PRICE = 8
# The picker reads traces side by side, so this share of its errors' variance is smooth along a
# gather. A flexible model that fits that part has gained nothing.
SMOOTH_ERRORS = 0.25
FLAW_PRICE = 0.05
# A layer is real if it has picks of its own, and a contrast of velocity at its top.
FEWEST_PICKS_ON_A_LINE, FEWEST_PICKS_IN_A_HOLE = 3, 1
LEAST_CONTRAST_ON_A_LINE, LEAST_CONTRAST_IN_A_HOLE = 1.25, 1.1
MOST_VARIATION = 0.2  # of log velocity along a layer
# No more interfaces are tried once one more has not helped, if the best so far misses by no more
# than this share beyond the smooth model. Beyond that share, it is not finished either.
WITHIN_REACH = 0.04
# Compacting soil is tried only if the best layers come close to the smooth model.
COMPACTION_MAY_GAIN = 0.15
MOST_UNDER_COMPACTION = 2
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight")


@dataclass(frozen=True)
class Candidate:
    """One model of the ground."""

    interfaces: int  # none for the smooth model
    outcome: Outcome
    freedom: float  # the degrees of freedom that the picks fix
    miss: float  # the logarithm of the rms miss of a pick that was left out, in deviations
    flaw: str = ""  # what speaks against it, however well it fits

    @property
    def is_compacting(self) -> bool:
        """Whether its first layer is soil that gets much faster with depth."""
        return bool(self.interfaces) and self.outcome.fit.blocks[GRADIENTS].is_compacting

    @property
    def name(self) -> str:
        """As a noun in a sentence."""
        if not self.interfaces:
            return "smooth ground"
        count = f"{_NUMBERS[self.interfaces]} interface{'s' * (self.interfaces > 1)}"
        return f"layered ground with {count}{' under compacting soil' * self.is_compacting}"

    @property
    def score(self) -> float:
        """Lower is better."""
        price = INTERFACE_PRICE * (self.interfaces or SMOOTH_AS_INTERFACES)
        data = self.outcome.fit.terms[TIMES].data
        if self.is_compacting and data.shared_error is None:
            price += COMPACTION_PRICE / len(data)
        return self.miss + price

    @property
    def rank(self) -> float:
        """The `score`, with the price of any flaw."""
        return self.score + FLAW_PRICE * bool(self.flaw)


def cross_validate(
    outcome: Outcome, smooth: Fit, interfaces: int = 0, searched: int = 0
) -> Candidate:
    """By generalised cross-validation, against the noise of the `smooth` fit, which all share.

    `searched` is the number of unknowns that were found by trial, beside those of the fit.
    """
    fit = outcome.appraised
    step = linearise(fit).solve(fit.prior_std()[None], probes=max(fit.probes, PROBES))
    freedom = step.freedom[0].tolist()
    cost = 0.0
    for (key, term), own in zip(fit.terms.items(), freedom, strict=True):
        if term.count:
            shared = smooth.terms[key]
            # As a power, the factor cannot use up the picks before the model has fitted them all.
            unfitted = max(1 - own / shared.count, 0) ** FREEDOM_FACTOR
            unfitted -= searched * (key == TIMES) / shared.count
            term = replace(shared, residual=term.residual / max(unfitted, LEAST_FREEDOM))
        cost += float(term.cost())
    data = fit.terms[TIMES].data
    rows = sum(len(term.residual) for term in fit.terms if term.count)
    variance = cost / rows + SMOOTH_ERRORS * data.is_from_picker
    return Candidate(interfaces, outcome, sum(freedom), math.log(variance + TINY) / 2)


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
    searched = interfaces * frame.is_hole
    found = cross_validate(outcome, smooth.outcome.appraised, interfaces, searched)
    return replace(found, flaw=_flaw(outcome, frame))


def best_of(candidates: list[Candidate]) -> Candidate:
    """The one to report."""
    return min(candidates, key=lambda each: each.rank)


def layered_candidates(
    frame: Frame, smooth: Candidate, interfaces: int | None, *, must_finish: bool
) -> list[Candidate]:
    """Screen ever more interfaces, or the number asked for. Finish the best, if it may win."""
    most = MOST_INTERFACES if frame.is_hole else MOST_UNDER_A_LINE

    def screen(count: int, *, is_compacting: bool = False) -> Candidate:
        flat = frame.flat_start(count - frame.has_water)
        start = layered_fit(frame, flat, smooth.outcome.fit, is_compacting=is_compacting)
        outcome = screen_layers(start, frame, smooth.outcome.appraised.terms[TIMES].typical_std)
        return _layered(outcome, frame, smooth, count)

    tried = []
    for count in range(1, most + 1) if interfaces is None else [interfaces]:
        tried.append(screen(count))
        best = best_of(tried)
        # In a hole, a layer within another needs two more interfaces at once.
        has_peaked = count - best.interfaces > frame.is_hole
        if has_peaked and best.rank < smooth.rank + WITHIN_REACH:
            break

    has_soil = not (frame.is_hole or frame.has_water)
    if has_soil and (must_finish or best.rank < smooth.rank + COMPACTION_MAY_GAIN):
        # Some of the best model's interfaces may only stand in for the compaction.
        fewer = range(1, min(best.interfaces, MOST_UNDER_COMPACTION) + 1)
        tried += [
            screen(count, is_compacting=True) for count in ([interfaces] if interfaces else fewer)
        ]
        best = best_of(tried)

    if not (must_finish or best.rank < smooth.rank + WITHIN_REACH):
        return tried

    def finish(each: Candidate) -> Candidate:
        better = _layered(finish_layers(each.outcome.fit, frame), frame, smooth, each.interfaces)
        # A flaw that a few more steps remove has only just been removed.
        return replace(better, flaw=better.flaw or each.flaw)

    # Finishing gains a little, so compaction must beat uniform soil that is finished too.
    return [
        finish(each)
        if each is best or (best.is_compacting and each.interfaces == best.interfaces)
        else each
        for each in tried
    ]
