"""Fit the members that have bodies: zones, bands and contacts, one more at a time."""

import math
from dataclasses import replace

from torchtomo.errors import muted_warnings
from torchtomo.inversion.blocks.bodies import CONTRAST_STD, USUAL_CONTRAST
from torchtomo.inversion.blocks.shapes import Contact, Space
from torchtomo.inversion.ensemble.member import Kind, Member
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
from torchtomo.progress import progress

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


def _children(parent: Member, problem: Problem, space: Space, temperature: float) -> list[Member]:
    """With one more body: the best start of each kind, if it could count."""
    starts = starts_with_a_body(_resumed(parent), problem.start.blocks[FIELD], space)
    best: dict[str, Member] = {}
    for start in progress(list(starts), "trying bodies"):
        outcome = approach_body(start, problem.options)
        child = replace(parent, outcome=outcome, prior_odds=parent.prior_odds * ODDS_OF_A_BODY)
        kind = child.bodies[-1].shape.name
        if kind not in best or child.log_evidence > best[kind].log_evidence:
            best[kind] = child
    odds = {child: log_odds(child, temperature) for child in best.values()}
    least = max(
        max(odds.values(), default=-math.inf) - STILL_GAINS,
        log_odds(parent, temperature) - STILL_GAINS,
    )
    hopeful = [child for child in odds if odds[child] > least]
    return [_like(child, finish_bodies(child.fit, problem.options)) for child in hopeful]


def _prior_density(member: Member) -> float:
    """Of its bodies' contrasts, but for a constant."""
    logs = [math.log(abs(body.usual_contrast) / USUAL_CONTRAST) for body in member.bodies]
    return math.exp(-sum((each / CONTRAST_STD) ** 2 for each in logs) / 2)


def _ladder(member: Member, options: InvertOptions, temperature: float) -> list[Member]:
    """In its place, members whose contrasts are held near its own, near half of those, and so on.

    A small, strong body delays the picks much as a large, faint one does. That valley is long and
    bent, so one Gaussian cannot stand for it. The prior is split into rungs, and each is fitted.
    """
    std = math.log(RUNG) / 2
    middle = centred(_resumed(member), std)
    rungs = [_like(member, replace(member.outcome, fit=middle, appraised=middle))]
    for factor in (1 / RUNG, RUNG):
        last = rungs[0]
        while _prior_density(last) > UNLIKELY:
            held = approach_body(with_stronger_bodies(_resumed(last), factor), options).fit
            rung = _like(member, finish_bodies(centred(held, std), options))
            rungs.append(rung)
            has_slid_back = all(abs(body.values[1]) > std for body in rung.bodies)
            odds = [(each.log_evidence - rung.log_evidence) / temperature for each in rungs]
            if has_slid_back or max(odds) > -math.log(UNLIKELY):
                break
            last = rung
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
