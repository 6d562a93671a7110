"""Let the picks choose between smooth and layered ground, and say how clear their choice is."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from torchtomo.errors import InputError, warn
from torchtomo.inversion.grounds.frames import Frame, water_velocity, why_no_layers
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.options import InvertOptions, beyond_velocity, selects_smooth, wants_layers
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.inversion.selection.candidates import (
    Candidate,
    best_of,
    cross_validate,
    layered_candidates,
)
from torchtomo.strata.tracing import Spread

# Two scores differ by chance, by about this number over the number of picks. Akaike's weights would
# make it 1.7, but picks share their errors.
SCATTER = 2.5
# They also differ by what the models leave out. Layers that come close to the smooth model, with
# none of its detail, may well be there; otherwise a close score says little.
LAYERS_MAY_GAIN, OTHERS_MAY_GAIN = 0.04, 0.01


@dataclass(frozen=True)
class Choice:
    """The model that is reported, and the others that were tried."""

    smooth: Outcome
    candidates: tuple[Candidate, ...] = ()  # none, if only the smooth model was fitted
    winner: Candidate | None = None
    frame: Frame | None = None
    has_phases: bool = False  # whether the picks hold later arrivals too
    untried: str = ""  # why no layers were tried on a refraction survey

    @property
    def outcome(self) -> Outcome:
        return self.smooth if self.winner is None else self.winner.outcome

    @property
    def interfaces(self) -> int:
        return 0 if self.winner is None else self.winner.interfaces

    @property
    def rivals(self) -> list[tuple[Candidate, float]]:
        """The others from the runner-up on, each with its chance of beating the winner."""
        if self.winner is None:
            return []
        others = [each for each in self.candidates if each is not self.winner]
        others.sort(key=lambda each: each.rank)
        return [(each, _chance(each, self.winner)) for each in others]

    def with_smooth(self, smooth: Outcome) -> "Choice":
        """With a later state of the smooth model, which must be the winner."""
        if self.winner is None:
            return replace(self, smooth=smooth)
        winner = replace(self.winner, outcome=smooth)
        candidates = tuple(winner if each is self.winner else each for each in self.candidates)
        return replace(self, smooth=smooth, candidates=candidates, winner=winner)

    def summary(self) -> dict[str, Any]:
        """For summary.json. A miss is the cross-validated one, over the chosen model's."""
        if self.winner is None or not self.rivals:
            return {"untried": self.untried}
        candidates = [
            {
                "name": each.name,
                "interfaces": each.interfaces,
                "relative_miss": math.exp(each.miss - self.winner.miss),
                "degrees_of_freedom": round(each.freedom, 1),
                "flaw": each.flaw,
                "stopped": str(each.outcome.fit.stopped),
            }
            for each in self.candidates
        ]
        runner_up, chance = self.rivals[0]
        return {
            "was_asked_for": best_of(list(self.candidates)) is not self.winner,
            "chosen": self.winner.name,
            "runner_up": runner_up.name,
            "runner_up_chance": chance,
            "candidates": candidates,
        }


def require_servable(problem: Problem) -> None:
    """Refuse layers that were asked for where they cannot be fitted."""
    if wants_layers(problem.options) and (reason := why_no_layers(problem.site, problem.grid)):
        raise InputError(f"layers cannot be fitted, since {reason}; {_remedy(problem.options)}")


def _chance(rival: Candidate, winner: Candidate) -> float:
    may_gain = OTHERS_MAY_GAIN if winner.interfaces else LAYERS_MAY_GAIN
    std = math.hypot(SCATTER / len(winner.outcome.fit.terms[TIMES].residual), may_gain)
    return NormalDist(0, std).cdf(winner.score - rival.score)


def _remedy(options: InvertOptions) -> str:
    """How to get the model that the picks favour."""
    return f"leave out {selects_smooth(options) or wants_layers(options)}"


def warn_if_unreversed(frame: Frame) -> None:
    """Of a line that is shot from one side only."""
    if not frame.is_hole and not frame.is_reversed:
        warn(
            "no shots are reversed, so a dip cannot be told from a change of velocity, and the "
            "model leans on level ground; add shots from the other end"
        )


def _warn_of_limits(winner: Candidate, best: Candidate, frame: Frame, remedy: str) -> None:
    if best is not winner:
        warn(
            f"{best.name} would explain the picks better than "
            f"{winner.name}, so the deviations have been widened; "
            f"{remedy} to get that model"
        )
    if winner.flaw:
        warn(
            f"this layered model is doubtful, since {winner.flaw}; compare one with fewer `layers`"
        )
    warn_if_unreversed(frame)


def select_model(problem: Problem, smooth: Outcome, remedy: str = "") -> Choice:
    """Weigh layers against the `smooth` outcome, wherever they can be fitted.

    A caller that can give only the smooth model says in `remedy` how else to get layers.
    """
    options = problem.options
    if (
        options.rays == "straight"
        or options.parameterisation is not None
        or beyond_velocity(options)
    ):
        return Choice(smooth)
    reason = why_no_layers(problem.site, problem.grid)
    if not (reason or options.rivals):
        return Choice(smooth, untried="no rivals were wanted")
    if reason:
        return Choice(smooth, untried=reason if problem.site.is_diving else "")

    times = smooth.appraised.terms[TIMES]
    spread = Spread.on(problem.grid, times.survey)
    water = water_velocity(problem.site, problem.data, options)
    frame = Frame(problem.site, problem.grid, problem.data, spread, water, options)
    as_smooth = cross_validate(smooth, smooth.appraised)
    layered = layered_candidates(
        frame, as_smooth, options.layers, must_finish=bool(wants_layers(options))
    )
    candidates = [as_smooth, *layered]
    winner = best = best_of(candidates)
    if remedy or selects_smooth(options):
        winner = as_smooth
    elif wants_layers(options):
        winner = best_of(layered)
    _warn_of_limits(winner, best, frame, remedy or _remedy(options))
    return Choice(smooth, tuple(candidates), winner, frame)
