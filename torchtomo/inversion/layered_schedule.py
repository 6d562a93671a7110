"""The steps of a layered fit: a few on coarse nodes to screen it, and more to finish it."""

from torchtomo.inversion.fit import Fit
from torchtomo.inversion.frames import Frame
from torchtomo.inversion.gauss_newton import Stage, descend
from torchtomo.inversion.layered_model import on_other_nodes
from torchtomo.inversion.problem import Outcome
from torchtomo.inversion.schedule import (
    MOST_STEPS,
    with_delays,
    with_errors_as_given,
    without_idle_delays,
)

# Each stage, and its most steps.
GROUND_ALONE = Stage("trying layers", learn=True, tolerance=0.15), 4
WITH_DELAYS = Stage("trying layers", learn=True, tolerance=0.02), 6
LEARNING = Stage("fitting layers", learn=True, tolerance=0.005), 5
CONVERGING = Stage("fitting layers", learn=False, tolerance=0.005), 4
# The finished model has so many nodes from one sensor to the next.
FINE_NODES = 3


def _run(fit: Fit, frame: Frame, stage: Stage, most: int) -> tuple[Fit, bool]:
    steps_left = (frame.options.iterations or MOST_STEPS) - fit.steps
    return descend(fit, stage, min(most, steps_left))


def screened(fit: Fit, frame: Frame) -> Outcome:
    """Near enough to its best to be compared with others."""
    fit, _ = _run(fit, frame, *GROUND_ALONE)
    fit, converged = _run(with_delays(fit), frame, *WITH_DELAYS)
    return Outcome(fit, fit, fit.steps, "the evidence", converged)


def finished(fit: Fit, frame: Frame) -> Outcome:
    """From a screened fit."""
    fit, converged = _run(on_other_nodes(fit, frame.refined(FINE_NODES)), frame, *LEARNING)
    settled = without_idle_delays(fit) or fit
    settled, chosen_by = with_errors_as_given(settled) or (settled, "the evidence")
    if settled is not fit:
        fit, converged = _run(settled, frame, *CONVERGING)
    return Outcome(fit, fit, fit.steps, chosen_by, converged)
