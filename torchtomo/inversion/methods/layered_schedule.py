"""The steps of a layered fit: a few on coarse nodes to screen it, and more to finish it."""

from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import on_other_nodes
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.schedule import (
    DELAYS,
    MOST_STEPS,
    with_delays,
    with_errors_as_given,
    without_idle_delays,
)
from torchtomo.inversion.problem import Outcome
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, descend

# Each stage, and its most steps.
APPROACHING = Stage("trying layers", learn=True, tolerance=0.12, is_patient=True), 6
SETTLING = Stage("trying layers", learn=True, tolerance=0.03), 4
LEARNING = Stage("fitting layers", learn=True, tolerance=0.01), 4
CONVERGING = Stage("fitting layers", learn=False, tolerance=0.01), 3
# A model is given up if, after its approach, it leaves noise this many times the smooth model's.
HOPELESS = 1.3
# The finished model has so many nodes from one sensor to the next.
FINE_NODES = 3


def _run(fit: Fit, frame: Frame, stage: Stage, most: int) -> tuple[Fit, bool]:
    steps_left = (frame.options.iterations or MOST_STEPS) - fit.steps
    return descend(fit, stage, min(most, steps_left))


def screened(fit: Fit, frame: Frame, smooth: Fit) -> Outcome:
    """Near enough to its best to be compared with others."""
    fit, converged = _run(fit, frame, *APPROACHING)
    if fit.terms[TIMES].typical_std < HOPELESS * smooth.terms[TIMES].typical_std:
        fit, converged = _run(fit, frame, *SETTLING)
    return Outcome(fit, fit, fit.steps, "the evidence", converged)


def finished(fit: Fit, frame: Frame) -> Outcome:
    """From a screened fit, with its own choice of delays."""
    fit = on_other_nodes(fit, frame.refined(FINE_NODES))
    fit = with_delays(fit, [key for key in DELAYS if not fit.blocks[key].scale])
    fit, converged = _run(fit, frame, *LEARNING)
    settled = without_idle_delays(fit) or fit
    settled, chosen_by = with_errors_as_given(settled) or (settled, "the evidence")
    if settled is not fit:
        fit, converged = _run(settled, frame, *CONVERGING)
    return Outcome(fit, fit, fit.steps, chosen_by, converged)
