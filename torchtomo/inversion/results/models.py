"""The members of an ensemble and their weights, for the summary."""

import math
from typing import Any

from torchtomo.inversion.ensemble.description import (
    description,
    flaw,
    in_words,
    weight_by_description,
    with_its_bodies,
)
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.families import MOST_PICKS
from torchtomo.inversion.ensemble.member import Member
from torchtomo.inversion.ensemble.weights import temperature
from torchtomo.inversion.results.boundaries import agreed_count


def runner_up(ensemble: Ensemble) -> Member | None:
    """The heaviest member of the likeliest other kind of ground, wherever layers were tried."""
    frame = ensemble.frame
    if frame is None or len(ensemble.members) == 1:
        return None
    chosen = in_words(agreed_count(ensemble))
    totals = weight_by_description(ensemble.members, ensemble.weights, frame)
    other = next((words for words in totals if words != chosen), None)
    ranked = [ensemble.members[number] for number in ensemble.weights.argsort(descending=True)]
    if other is None:
        # No interface is distinct in any member.
        return next(each for each in ranked if each.interfaces)
    return next(each for each in ranked if description(each, frame) == other)


def _candidates(ensemble: Ensemble) -> list[dict[str, Any]]:
    """A relative miss is the factor on every residual that would cost the lead as much evidence."""
    picks = float(ensemble.lead.times.data.copy_weight.sum())
    return [
        {
            "name": with_its_bodies(member),
            "kind": "bodies" if member.bodies else str(member.kind),
            "interfaces": member.interfaces,
            "weight": weight,
            "log_evidence": member.log_evidence,
            "relative_miss": math.exp((ensemble.lead.log_evidence - member.log_evidence) / picks),
            "degrees_of_freedom": round(member.outcome.appraised.determined, 1),
            "flaw": flaw(member, ensemble.frame),
            "stopped": str(member.fit.stopped),
        }
        for member, weight in zip(ensemble.members, ensemble.weights.tolist(), strict=True)
    ]


def models_summary(ensemble: Ensemble) -> dict[str, Any]:
    """With the likeliest two kinds of ground, wherever layers were tried."""
    second = runner_up(ensemble)
    if second is None:
        has_bodies = any(member.bodies for member in ensemble.members)
        members = {"candidates": _candidates(ensemble)} if has_bodies else {}
        return {"untried": ensemble.untried, **members}
    frame = ensemble.frame
    totals = weight_by_description(ensemble.members, ensemble.weights, frame)
    chosen = in_words(agreed_count(ensemble))
    other = description(second, frame)
    if other == chosen:
        other = in_words(second.interfaces)
    return {
        "was_asked_for": ensemble.is_overruled and totals.get(other, 0) > totals.get(chosen, 0),
        "chosen": chosen,
        "chosen_chance": totals.get(chosen, 0.0),
        "runner_up": other,
        "runner_up_chance": totals.get(other, 0.0),
        "temperature": temperature(ensemble.members[0]),
        "are_fewer": len(ensemble.lead.times.data) > MOST_PICKS,
        "candidates": _candidates(ensemble),
    }
