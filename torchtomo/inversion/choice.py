"""Let the picks choose between smooth and layered ground, and say how clear their choice is."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from torchtomo.errors import InputError, warn
from torchtomo.inversion.candidates import Candidate, best_of, judged, layered_candidates
from torchtomo.inversion.frames import Frame, why_no_layers
from torchtomo.inversion.options import InvertOptions, selects_smooth, wants_layers
from torchtomo.inversion.problem import TIMES, Outcome, Problem
from torchtomo.numerics.arrays import TINY, group_sums
from torchtomo.strata.tracing import Spread
from torchtomo.tomogram.layer_words import model_name

# Beside their scatter, the scores are uncertain by these shares. The smooth model can imitate any
# layers, so its coming close says little. Layers that come close, with all the detail that they
# leave out, may well be there.
SMOOTH_MAY_GAIN, LAYERS_MAY_GAIN = 0.005, 0.03
# With so many shots, their scatter shows the errors that one shot's picks share.
FEWEST_SHOTS = 5


@dataclass(frozen=True)
class Choice:
    """The model that is reported, and the others that were tried."""

    smooth: Outcome
    candidates: tuple[Candidate, ...] = ()  # none, if only the smooth model was fitted
    winner: Candidate | None = None
    runner_up: Candidate | None = None
    doubt: float = 0.0  # the chance that the runner-up is the better model
    frame: Frame | None = None
    has_reflections: bool = False  # among the picks
    untried: str = ""  # why no layers were tried on a refraction survey

    @property
    def outcome(self) -> Outcome:
        return self.smooth if self.winner is None else self.winner.outcome

    @property
    def interfaces(self) -> int:
        return 0 if self.winner is None else self.winner.interfaces

    def summary(self) -> dict[str, Any]:
        """For summary.json. A miss is the cross-validated one, over the chosen model's."""
        if self.winner is None or self.runner_up is None:
            return {"untried": self.untried}
        candidates = [
            {
                "interfaces": each.interfaces,
                "relative_miss": math.exp(each.miss - self.winner.miss),
                "degrees_of_freedom": round(each.freedom, 1),
                "flaw": each.flaw,
            }
            for each in self.candidates
        ]
        return {
            "chosen": self.winner.interfaces,
            "runner_up": self.runner_up.interfaces,
            "runner_up_chance": self.doubt,
            "candidates": candidates,
        }


def require_servable(problem: Problem) -> None:
    """Refuse layers that were asked for where they cannot be fitted."""
    if wants_layers(problem.options) and (reason := why_no_layers(problem.site, problem.grid)):
        raise InputError(f"layers cannot be fitted, since {reason}; {_remedy(problem.options)}")


def _chance(rival: Candidate, winner: Candidate) -> float:
    """That the rival is the better model."""
    if rival.flaw:
        return 0.0
    shot = winner.outcome.fit.terms[TIMES].data.shot
    relative = [each.misses / (each.misses.sum() + TINY) for each in (rival, winner)]
    difference = (relative[0] - relative[1]) / 2
    scatter = float(difference.norm())
    if shot.max() + 1 >= FEWEST_SHOTS:
        scatter = max(scatter, float(group_sums(difference, shot).norm()))
    may_gain = LAYERS_MAY_GAIN if rival.interfaces > winner.interfaces == 0 else SMOOTH_MAY_GAIN
    return NormalDist(0, math.hypot(scatter, may_gain)).cdf(winner.score - rival.score)


def _remedy(options: InvertOptions) -> str:
    """How to get the model that the picks favour."""
    return f"leave out {selects_smooth(options) or wants_layers(options)}"


def _warn_of_limits(winner: Candidate, best: Candidate, frame: Frame, remedy: str) -> None:
    if best is not winner:
        warn(
            f"{model_name(best.interfaces)} would explain the picks better than "
            f"{model_name(winner.interfaces)}, so the deviations have been widened; "
            f"{remedy} to get that model"
        )
    if winner.flaw:
        warn(f"the picks do not support this layered model: {winner.flaw}; try fewer `layers`")
    if not frame.is_hole and not frame.is_reversed:
        warn(
            "no shots are reversed, so a dip cannot be told from a change of velocity, and the "
            "model leans on level ground; add shots from the other end"
        )


def chosen(problem: Problem, smooth: Outcome, remedy: str = "") -> Choice:
    """Weigh layers against the `smooth` outcome, wherever they can be fitted.

    A caller that can give only the smooth model says in `remedy` how else to get layers.
    """
    options = problem.options
    if options.rays == "straight" or options.parameterisation is not None:
        return Choice(smooth)
    if reason := why_no_layers(problem.site, problem.grid):
        return Choice(smooth, untried=reason if problem.site.is_diving else "")

    times = smooth.appraised.terms[TIMES]
    spread = Spread.on(problem.grid, times.survey)
    frame = Frame.of(problem.site, problem.grid, problem.data, spread, options)
    as_smooth = judged(smooth, times.noise)
    layered = layered_candidates(
        frame, as_smooth, options.layers, must_finish=bool(wants_layers(options))
    )
    candidates = [as_smooth, *layered]
    winner = best = best_of(candidates)
    if remedy or selects_smooth(options):
        winner = as_smooth
    elif wants_layers(options):
        winner = best_of(layered)
    runner_up = best_of([each for each in candidates if each is not winner])
    _warn_of_limits(winner, best, frame, remedy or _remedy(options))
    return Choice(smooth, tuple(candidates), winner, runner_up, _chance(runner_up, winner), frame)
