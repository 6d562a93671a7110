"""Fit the members that have bodies: zones, bands and contacts, one more at a time."""

import math
from dataclasses import replace
from functools import partial

from torchtomo.errors import muted_warnings
from torchtomo.inversion.blocks.bodies import CONTRAST_STD, USUAL_CONTRAST
from torchtomo.inversion.blocks.shapes import Contact, Space
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.ensemble.team import team_for
from torchtomo.inversion.ensemble.weights import log_odds, log_weights, temperature
from torchtomo.inversion.grounds.anisotropic import with_anellipticity, without_anellipticity
from torchtomo.inversion.grounds.bodies import (
    candidates,
    centred,
    starts_with_a_body,
    with_stronger_bodies,
)
from torchtomo.inversion.grounds.frames import is_single_hole
from torchtomo.inversion.keys import FIELD
from torchtomo.inversion.methods.schedule import approach_body, finish_bodies
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Outcome, Problem, on_a_finer_grid
from torchtomo.inversion.solver.fit import Fit

# The prior odds of one more body of a given kind. The three kinds together then have even odds.
ODDS_OF_A_BODY = 1 / 3
# Ground with more is better described as rough, which the field does.
MOST_BODIES = 3
# In log odds. A start that is farther behind its parent, or another start, is not finished.
STILL_GAINS = 4.0
# Between neighbouring rungs' contrasts. The ladder ends where the prior or the evidence has fallen
# to that share of its peak. It costs several fits, so only a heavy member gets one.
RUNG, UNLIKELY = 2, 0.2
WORTH_A_LADDER = 1 / 3
# Of a rung's log contrast, so that it reaches halfway to the next.
RUNG_STD = math.log(RUNG) / 2


def can_have_bodies(problem: Problem) -> bool:
    """Whether rays cross the ground from several sides, and the model is ours to choose."""
    site = problem.site
    is_crossed = not (site.is_diving or site.is_one_fan or is_single_hole(site))
    return is_crossed and problem.options.parameterisation is None


def fine_enough(problem: Problem) -> Problem:
    """On a finer grid, if a first scan of a plane shows a strong body.

    An edge is as wide as a cell, and the contrast that makes up for that is biased.
    """
    if not (problem.options.rivals and can_have_bodies(problem)) or problem.grid.ndim == 3:
        return problem
    space = Space.of(problem.grid, problem.data.survey.sensors)
    found = candidates(problem.start, space)
    is_strong = any(abs(each.contrast) > USUAL_CONTRAST / 2 for each in found)
    return on_a_finer_grid(problem) if is_strong else problem


def _resumed(member: Member) -> Fit:
    return without_anellipticity(member.outcome.appraised)


def _like(member: Member, outcome: Outcome) -> Member:
    """Of the same kind, with another finished fit."""
    if member.kind is Kind.ANISOTROPIC:
        outcome = replace(outcome, appraised=with_anellipticity(outcome.appraised))
    return replace(member, outcome=outcome)


def _approached(parent: Member, start: Fit, options: InvertOptions) -> Member:
    outcome = approach_body(start, options)
    prior_odds = parent.prior_odds * ODDS_OF_A_BODY
    return replace(parent, outcome=outcome, prior_odds=prior_odds).with_evidence()


def _finished(child: Member, options: InvertOptions) -> Member:
    return _like(child, finish_bodies(child.fit, options)).with_evidence()


def _children(parent: Member, problem: Problem, space: Space, temperature: float) -> list[Member]:
    """With one more body: the best start of each kind, if it could count."""
    options = problem.options
    team = team_for(parent, options)
    starts = starts_with_a_body(_resumed(parent), problem.start.blocks[FIELD], space)
    jobs = [partial(_approached, parent, start, options) for start in starts]
    best: dict[str, Member] = {}
    for child in team.results(jobs, "trying bodies"):
        kind = child.bodies[-1].shape.name
        if kind not in best or child.log_evidence > best[kind].log_evidence:
            best[kind] = child
    odds = {child: log_odds(child, temperature) for child in best.values()}
    least = max(
        max(odds.values(), default=-math.inf) - STILL_GAINS,
        log_odds(parent, temperature) - STILL_GAINS,
    )
    jobs = [partial(_finished, child, options) for child in odds if odds[child] > least]
    return team.results(jobs, "fitting bodies")


def _prior_density(member: Member) -> float:
    """Of its bodies' contrasts, but for a constant."""
    logs = [math.log(abs(body.usual_contrast) / USUAL_CONTRAST) for body in member.bodies]
    return math.exp(-sum((each / CONTRAST_STD) ** 2 for each in logs) / 2)


def _is_last(rung: Member, earlier: list[Member], temperature: float) -> bool:
    """Whether a ladder ends there."""
    has_slid_back = all(abs(body.values[1]) > RUNG_STD for body in rung.bodies)
    fall = max(each.log_evidence - rung.log_evidence for each in earlier) / temperature
    return has_slid_back or fall > -math.log(UNLIKELY)


def _rungs_beyond(
    middle: Member, factor: float, options: InvertOptions, temperature: float
) -> list[Member]:
    """One side of a ladder. Each rung's contrasts are this `factor` times the last one's."""
    rungs = [middle]
    while _prior_density(rungs[-1]) > UNLIKELY:
        held = approach_body(with_stronger_bodies(_resumed(rungs[-1]), factor), options).fit
        rungs.append(_like(middle, finish_bodies(centred(held, RUNG_STD), options)))
        if _is_last(rungs[-1], rungs, temperature):
            break
    return rungs[1:]


def _ladder(member: Member, options: InvertOptions, temperature: float) -> list[Member]:
    """In its place, members whose contrasts are held near its own, near half of those, and so on.

    A small, strong body delays the picks much as a large, faint one does. That valley is long and
    bent, so one Gaussian cannot stand for it. The prior is split into rungs, and each is fitted.
    """
    held = centred(_resumed(member), RUNG_STD)
    middle = _like(member, replace(member.outcome, fit=held, appraised=held)).with_evidence()
    jobs = [partial(_rungs_beyond, middle, each, options, temperature) for each in (1 / RUNG, RUNG)]
    fainter, stronger = team_for(member, options).results(jobs, "fitting bodies")
    rungs = [middle, *fainter]
    # The peak may lie on the faint side, which the strong side could not know.
    for rung in stronger:
        rungs.append(rung)
        if _is_last(rung, rungs, temperature):
            break
    shares = [_prior_density(rung) for rung in rungs]
    each = zip(rungs, shares, strict=True)
    return [replace(one, prior_odds=one.prior_odds * share / sum(shares)) for one, share in each]


def with_bodies(members: list[Member], problem: Problem) -> list[Member]:
    """The `members`, and those with bodies. The first gets one, then the heaviest, and so on."""
    space = Space.of(problem.grid, problem.data.survey.sensors)
    parents: list[Member] = []
    parent = members[0]
    with muted_warnings():
        while parent not in parents and len(parent.bodies) < MOST_BODIES:
            parents.append(parent)
            members = members + _children(parent, problem, space, temperature(members[0]))
            parent = members[int(log_weights(members).argmax())]
        refined = []
        for member, weight in zip(members, log_weights(members).exp(), strict=True):
            has_a_size = any(type(body.shape) is not Contact for body in member.bodies)
            if has_a_size and weight > WORTH_A_LADDER:
                refined += _ladder(member, problem.options, temperature(members[0]))
            else:
                refined.append(member)
    return refined
