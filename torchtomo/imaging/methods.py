"""From arrival probabilities to a model, by three methods.

plain
    Henley's back-projection along straight rays, which loses contrast.
iterated
    Shift each distribution by the time through the present image, and project again.
joint
    Maximise the traces' joint probability through the differentiable operator.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.imaging.probabilities import Probabilities
from torchtomo.imaging.volume import Volume, back_project
from torchtomo.inversion.invert import expected_times, solve
from torchtomo.inversion.keys import ARRIVALS
from torchtomo.inversion.methods.without_prior import (
    after_fixed_steps,
    smooth_equivalent,
    with_slowness,
)
from torchtomo.inversion.options import PRIOR_OPTIONS, InvertOptions, warn_if_given
from torchtomo.inversion.problem import Outcome, Problem, set_up
from torchtomo.inversion.solver.fit import Fit
from torchtomo.progress import progress

ITERATIONS = 30
# Each distribution is first weighed within this share of a period of its own median. The joint
# method then weighs it within those shares of the predicted time, in turn.
FIRST_WIDTH = 0.6
JOINT_WIDTHS = (0.3, 0.2)

# The volume's axis reaches, in periods, to either side of a model that fits. As a relative change
# of slowness it stays below one, where slowness would vanish.
FITTED_REACH = 0.7
MOST_REACH = 0.8
# About a uniform background it reaches this many times this quantile of the apparent changes, and
# a period more. It narrows by this factor at each pass.
REACH_MARGIN, REACH_QUANTILE = 1.5, 0.95
NARROWING = 0.8
# In nodes. Smoothing adds up over the passes of the iterated method, which the others lack.
SMOOTHING, PLAIN_SMOOTHING = 1.0, 0.5

_FITTING_OPTIONS = (
    "method",
    "blocky",
    "parameterisation",
    "source_delays",
    "receiver_statics",
    "time_shift",
)
_APPRAISAL_OPTIONS = ("known", "error_scale", *PRIOR_OPTIONS)


class Imaged(NamedTuple):
    """What a method made."""

    problem: Problem
    outcome: Outcome
    volume: Volume


def _as_outcome(problem: Problem, fit: Fit) -> Outcome:
    return Outcome(fit, smooth_equivalent(problem, fit), fit.steps, "probability imaging")


def _through(problem: Problem, fit: Fit, slowness: Tensor) -> Fit:
    return with_slowness(fit, problem.grid.extended(slowness))


def _back_projected(found: Probabilities, fit: Fit, reach: float, smoothing: float) -> Volume:
    arrivals = fit.terms[ARRIVALS]
    ground = (arrivals.rays, arrivals.slowness, arrivals.grid)
    return back_project(found, arrivals.data.rows, *ground, reach, smoothing=smoothing)


def on_surface(problem: Problem, volume: Volume, surface: str) -> Imaged:
    """The model that a `surface` cuts from the volume."""
    fit = _through(problem, replace(problem.start, after_step=None), volume.slowness(surface))
    return Imaged(problem, _as_outcome(problem, fit.recorded()), volume)


def jointly(found: Probabilities, options: InvertOptions) -> Imaged:
    """Expectation-maximisation: summarise each trace near its predicted time, and fit those."""
    picks = found.summarised(found.median, FIRST_WIDTH * found.period)
    for width in progress(JOINT_WIDTHS, "imaging"):
        expected, miss = expected_times(picks, options)
        picks = found.summarised(expected, max(width * found.period, 2 * miss))
    problem = set_up(picks, options)
    outcome = solve(problem)

    fit = outcome.fit
    arrivals = fit.terms[ARRIVALS]
    data = problem.data
    delays = arrivals.delay(fit.maps(fit.vector[None]))[0].double()
    undelayed = replace(found, start=found.start.index_add(0, data.rows, -delays))
    reach = min(FITTED_REACH * found.period / float(data.time.median()), MOST_REACH)
    volume = _back_projected(undelayed, fit, reach, SMOOTHING)
    return Imaged(problem, outcome, volume)


def _projection_problem(found: Probabilities, options: InvertOptions) -> Problem:
    if options.water_velocity is not None:
        raise InputError(
            'back-projection cannot hold the water at `water_velocity`; use `method="joint"`'
        )
    warn_if_given(
        options, _FITTING_OPTIONS, "is not used by back-projection; the joint method uses it"
    )
    warn_if_given(options, _APPRAISAL_OPTIONS, "changes only velocity_std under back-projection")
    usual = InvertOptions()
    options = replace(options, **{name: getattr(usual, name) for name in _FITTING_OPTIONS})
    problem = set_up(found.summarised(found.median, FIRST_WIDTH * found.period), options)
    if problem.site.is_diving:
        raise InputError(
            "these rays dive from the surface and return, which back-projection cannot image; "
            'use run, or `method="joint"`'
        )
    return problem


def by_projection(
    found: Probabilities, options: InvertOptions, surface: str, passes: int
) -> Imaged:
    """Back-project about a uniform background, and then about each image in turn."""
    problem = _projection_problem(found, options)
    data = problem.data
    apparent = data.time / data.survey.offset.float()
    fit = problem.start
    if options.start is None:
        fit = _through(problem, fit, apparent.median().expand(problem.grid.shape))

    period = found.period / float(data.time.median())  # as a relative change of slowness
    changes = (apparent / apparent.median() - 1).abs()
    first_reach = min(REACH_MARGIN * float(changes.quantile(REACH_QUANTILE)) + period, MOST_REACH)
    last_reach = min(first_reach, FITTED_REACH * period)
    smoothing = SMOOTHING if passes > 1 else PLAIN_SMOOTHING
    # Any other surface is off the centre, and would walk the image away a little at each pass.
    centre = surface if surface in ("expected", "maximum") else "median"
    for number in progress(range(passes), "imaging"):
        reach = max(first_reach * NARROWING**number, last_reach)
        volume = _back_projected(found, fit, reach, smoothing)
        slowness = volume.slowness(centre if number + 1 < passes else surface)
        fit = _through(problem, fit, slowness).recorded()
    if passes > 1:
        fit = after_fixed_steps(fit)
    return Imaged(problem, _as_outcome(problem, fit), volume)
