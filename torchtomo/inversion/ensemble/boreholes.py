"""Tie an ensemble to boreholes: they weigh its members, move each one, and may call for more.

The picks' evidence is tempered because they share their errors. A hole shares none with them, so
the probability that a member gives it counts in full.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.errors import muted_warnings
from torchtomo.inversion.ensemble.ensemble import NEGLIGIBLE, Ensemble
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.ensemble.outlook import Outlook
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.hidden import HIDDEN_STD, with_any_base
from torchtomo.inversion.grounds.layered import LAYERED, on_layers
from torchtomo.inversion.keys import GROUND
from torchtomo.inversion.methods.schedule import refit_layers, tie_to_holes
from torchtomo.inversion.solver.exact import linearise
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.matrix_free import Jacobian
from torchtomo.inversion.solver.parts import Key, Term
from torchtomo.inversion.survey.boreholes import Drilled
from torchtomo.inversion.terms.drilled_depths import DrilledDepths
from torchtomo.inversion.terms.layered_term import GriddedLayers
from torchtomo.progress import progress

BOREHOLES = Key[Term]("boreholes")

# The prior odds that the cover's base differs from its top, against layers that do not. The
# deviation of its log slowness then spans from a hidden layer to soft ground under a crust.
ODDS_OF_A_BASE, BASE_STD = 0.5, 0.6
# Of the cover's deepest layer: the shares that such a base is tried with.
BASE_SHARES = (0.4, 0.65, 0.85)
# So many of the heaviest layered members stand for all that have interfaces.
MOST_PARENTS = 2


class LeftOut(NamedTuple):
    """One drilled depth, as the picks and the other holes would have it. Each is (members,)."""

    weight: Tensor
    miss: Tensor  # of log depth
    std: Tensor  # of that miss
    trust: Tensor  # the chance that the hole is right


def _term(member: Member, frame: Frame | None, rows: Drilled, trust: Tensor) -> Term:
    """Evaluated for the member's present ground."""
    fit = member.fit
    term: Term = DrilledDepths(
        residual=rows.log_depth, ground=GROUND, grid=member.times.grid, rows=rows, trust=trust
    )
    if GROUND not in fit.blocks:
        assert frame is not None
        on_its_layers = on_layers(term, frame)
        assert isinstance(on_its_layers, GriddedLayers)
        term = replace(on_its_layers, x=fit.terms[LAYERED].x)
    return term.at(fit.maps(fit.vector[None]))


def _outlook(member: Member, frame: Frame | None, rows: Drilled) -> Outlook:
    """Of that one member."""
    fit: Fit = member.fit.for_posterior()
    term = _term(member, frame, rows, torch.ones_like(rows.std))
    units = torch.ones_like(rows.std).diag()
    present = fit.vector.expand(len(units), -1)
    slopes = Jacobian(lambda vectors: term.prediction(fit.maps(vectors)), present).transposed(units)
    covariance = linearise(fit).covariance_of(slopes)
    return Outlook(term.residual[None].double(), covariance[None].double())


def _depth_factor(parent: Member, frame: Frame, rows: Drilled) -> float:
    """By which the holes that met rock would typically have the parent's depths multiplied."""
    miss = _term(parent, frame, rows, torch.ones_like(rows.std)).residual
    tells = rows.is_rock & ~(rows.is_bound & (miss < 0))
    return math.exp(miss[tells].quantile(1 / 2)) if tells.any() else 1.0


def _with_bases(ensemble: Ensemble, rows: Drilled) -> Iterator[Member]:
    """Layered members whose cover has a base that puts the rock where the holes found it.

    That base may have any velocity. Only the narrow part of its prior that the holes call for is
    fitted, so the member gets only that part's share of the odds.
    """
    each = zip(ensemble.members, ensemble.weights.tolist(), strict=True)
    layered = {member: weight for member, weight in each if member.kind is Kind.LAYERED}
    parents = sorted(layered, key=lambda member: -layered[member])[:MOST_PARENTS]
    frame = ensemble.frame
    for parent in parents:
        assert frame is not None
        stands_for = sum(layered.values()) / sum(layered[each] for each in parents)
        factor = _depth_factor(parent, frame, rows)
        for share in BASE_SHARES:
            if (found := with_any_base(parent.fit, frame, factor, share)) is None:
                continue
            start, contrast = found
            if abs(contrast) < HIDDEN_STD:
                # The parent's own gradient spans as much.
                continue
            part = HIDDEN_STD / BASE_STD * math.exp(-((contrast / BASE_STD) ** 2) / 2)
            odds = parent.prior_odds * stands_for * ODDS_OF_A_BASE * part / len(BASE_SHARES)
            outcome = refit_layers(start, frame.options)
            yield Member(
                Kind.SLOW if contrast > 0 else Kind.HIDDEN, outcome, parent.interfaces, odds
            )


def _left_out(outlook: Outlook, weights: Tensor, rows: Drilled, row: int) -> LeftOut:
    others, log_probability = outlook.given(rows, left_out=row)
    weight = (weights.to(log_probability).log() + log_probability).softmax(0)
    trust = others.chances(rows, row)[1]
    return LeftOut(weight, others.miss[:, row], others.deviation(rows, row), trust)


def _tied(member: Member, frame: Frame | None, rows: Drilled, trust: Tensor) -> Member:
    fit = member.fit.with_term(BOREHOLES, _term(member, frame, rows, trust.float()))
    fit = tie_to_holes(fit)
    return replace(member, outcome=replace(member.outcome, fit=fit, appraised=fit))


def tied_to_holes(ensemble: Ensemble, rows: Drilled) -> tuple[Ensemble, list[LeftOut]]:
    """With what each of the `rows` would have been taken for, had it been left out."""
    with muted_warnings():
        bases = list(_with_bases(ensemble, rows))
    ensemble = ensemble.with_members(bases)
    frame = ensemble.frame
    each = [_outlook(member, frame, rows) for member in ensemble.members]
    outlook = Outlook(*map(torch.cat, zip(*each, strict=True)))
    left_out = [_left_out(outlook, ensemble.weights, rows, row) for row in range(len(rows.hole))]
    trust = torch.stack([each.trust for each in left_out], -1)

    ensemble = ensemble.reweighed(outlook.given(rows)[1].cpu())
    members = list(ensemble.members)
    counts = (ensemble.shares >= NEGLIGIBLE / 2).nonzero()[:, 0].tolist()
    for number in progress(counts, "tying to the holes"):
        members[number] = _tied(members[number], frame, rows, trust[number])
    return replace(ensemble, members=tuple(members)), left_out
