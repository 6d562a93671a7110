"""The entries that every result's summary has."""

from typing import Any

from torchtomo.inversion import keys
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.results.boundaries import agreed_count
from torchtomo.inversion.results.misfit import fit_summary, reciprocity
from torchtomo.inversion.results.models import models_summary
from torchtomo.inversion.solver.fit import Fit

_OPTIONS_AS_GIVEN = (
    "method",
    "rays",
    "seed",
    "robust",
    "relocate",
    "blocky",
    "time_shift",
    "medium",
)


def _settings(problem: Problem, ensemble: Ensemble, interfaces: int, fit: Fit) -> dict[str, Any]:
    """Every choice, under the name of the option that overrides it."""
    grid = problem.grid
    outcome = ensemble.lead.outcome
    arrivals = fit.terms[keys.TIMES]
    settings = {name: getattr(problem.options, name) for name in _OPTIONS_AS_GIVEN}
    settings |= {
        "model": "layered" if interfaces else "smooth",
        "layers": interfaces or None,
        "iterations": outcome.iterations,
        "layout": problem.site.layout.kind,
        "dimensions": grid.ndim,
        "cell_size_m": grid.spacing[-1],
        "cell_height_m": grid.spacing[0],
        "extent_m": [edge for edges in reversed(grid.ranges) for edge in edges],
        "error_scale": None if problem.data.error is None else arrivals.noise.error_scale,
        "median_error_s": arrivals.typical_std,
        "source_delays": bool(fit.blocks[keys.SOURCE_DELAYS].values.any()),
        "receiver_statics": bool(fit.blocks[keys.RECEIVER_STATICS].values.any()),
        "regularisation_chosen_by": outcome.chosen_by,
    }
    # Where the smooth member and the lead both have a block, the lead's values stand.
    for block in (*ensemble.members[0].outcome.appraised.blocks, *outcome.appraised.blocks):
        settings |= block.settings()
    optional = {
        "bounds_m_s": arrivals.bounds and list(arrivals.bounds),
        "water_velocity_m_s": problem.options.water_velocity,
        "hole_error_m": problem.options.hole_error if keys.HOLES in fit.blocks else None,
        "total_variation_weight": outcome.total_variation_weight,
    }
    return settings | {name: value for name, value in optional.items() if value is not None}


def summary_of(
    problem: Problem, ensemble: Ensemble, compared: Ensemble, fit: Fit
) -> dict[str, Any]:
    """`fit` is the ensemble's mean one, and its grounds were `compared` in that ensemble."""
    site = problem.site
    accepted = int(problem.picks.usable.sum())
    of_fit = fit_summary(fit.terms[keys.TIMES], ensemble.stopped, has_known_fault=bool(site.fault))
    of_fit["degrees_of_freedom"] = round(ensemble.lead.outcome.appraised.determined, 1)
    of_fit["rms_history_s"] = list(fit.history)
    summary = {
        "layout": site.description,
        "one_fan": site.is_one_fan,
        "fault": site.fault,
        "settings": _settings(problem, ensemble, agreed_count(compared), fit),
        "models": models_summary(compared),
        "picks": {"total": len(problem.picks), "accepted": accepted, "used": len(problem.data)},
        "fit": of_fit,
        "reciprocity": {"pairs": 0} if ensemble.has_phases else reciprocity(problem.data),
        "angle_dependence": None,
        **compared.findings,
    }
    if problem.options.crs is not None:
        summary["crs"] = problem.options.crs
    for term in fit.terms:
        summary |= term.summary()
    return summary
