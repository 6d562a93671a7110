"""From a finished fit to a tomogram."""

from typing import Any

from torch import Tensor

from torchtomo.data.grid import as_map
from torchtomo.inversion import keys
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.inversion.results.misfit import fit_summary, fitted_holes, reciprocity
from torchtomo.inversion.results.predictions import annotate_picks, fitted_corrections, with_phases
from torchtomo.inversion.results.ray_maps import ray_maps
from torchtomo.inversion.selection.anisotropy import angle_trends, anisotropic_rival
from torchtomo.inversion.selection.choice import Choice
from torchtomo.inversion.selection.widening import layered_appraisal, trust_maps, trusted_layers
from torchtomo.inversion.uncertainty.anisotropic import AnisotropicAppraisal
from torchtomo.inversion.uncertainty.checkerboard import checkerboard
from torchtomo.inversion.uncertainty.layered import LayeredAppraisal
from torchtomo.inversion.uncertainty.smooth import parameter_std
from torchtomo.tomogram.types import OWN_MAPS, Tomogram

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


def _settings(problem: Problem, choice: Choice) -> dict[str, Any]:
    """Every choice, under the name of the option that overrides it."""
    grid = problem.grid
    outcome = choice.outcome
    arrivals = outcome.appraised.terms[keys.TIMES]
    settings = {name: getattr(problem.options, name) for name in _OPTIONS_AS_GIVEN}
    settings |= {
        "model": "layered" if choice.interfaces else "smooth",
        "layers": choice.interfaces or None,
        "iterations": outcome.iterations,
        "layout": problem.site.layout.kind,
        "dimensions": grid.ndim,
        "cell_size_m": grid.spacing[-1],
        "cell_height_m": grid.spacing[0],
        "extent_m": [edge for edges in reversed(grid.ranges) for edge in edges],
        "error_scale": None if problem.data.error is None else arrivals.noise.error_scale,
        "median_error_s": arrivals.typical_std,
        "source_delays": bool(outcome.fit.blocks[keys.SOURCE_DELAYS].values.any()),
        "receiver_statics": bool(outcome.fit.blocks[keys.RECEIVER_STATICS].values.any()),
        "regularisation_chosen_by": outcome.chosen_by,
    }
    # Where both models have a block, the reported one's values stand.
    for block in (*choice.smooth.appraised.blocks, *outcome.appraised.blocks):
        settings |= block.settings()
    optional = {
        "bounds_m_s": arrivals.bounds and list(arrivals.bounds),
        "water_velocity_m_s": problem.options.water_velocity,
        "hole_error_m": problem.options.hole_error if keys.HOLES in outcome.fit.blocks else None,
        "total_variation_weight": outcome.total_variation_weight,
    }
    return settings | {name: value for name, value in optional.items() if value is not None}


def _maps(problem: Problem, outcome: Outcome, trust: dict[str, Tensor]) -> dict[str, Tensor]:
    """In the grid's shape, and empty above the ground."""
    grid = problem.grid
    velocity = 1 / outcome.fit.terms[keys.TIMES].slowness
    maps = {"velocity": velocity} | ray_maps(outcome.fit) | trust
    if problem.options.checkerboard:
        maps |= checkerboard(outcome.appraised)
    coverage = as_map(maps["coverage"], grid, in_the_air=0)
    return {name: as_map(values, grid) for name, values in maps.items()} | {"coverage": coverage}


def _summary(problem: Problem, choice: Choice) -> dict[str, Any]:
    outcome = choice.outcome
    site = problem.site
    accepted = int(problem.picks.usable.sum())
    times = outcome.appraised.terms[keys.TIMES]
    fit = fit_summary(times, outcome.fit.stopped, has_known_fault=bool(site.fault))
    fit["degrees_of_freedom"] = round(outcome.appraised.determined, 1)
    fit["rms_history_s"] = list(outcome.fit.history)
    return {
        "layout": site.description,
        "one_fan": site.is_one_fan,
        "fault": site.fault,
        "settings": _settings(problem, choice),
        "models": choice.summary(),
        "picks": {"total": len(problem.picks), "accepted": accepted, "used": len(problem.data)},
        "fit": fit,
        "reciprocity": {"pairs": 0} if choice.has_phases else reciprocity(problem.data),
    }


def _trust(
    problem: Problem, choice: Choice, layered: LayeredAppraisal | None
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The maps of trust and of any anisotropy, and the summary's entries about anisotropy."""
    fit = choice.outcome.appraised
    velocity = 1 / choice.outcome.fit.terms[keys.TIMES].slowness.flatten()
    if keys.MEDIUM in fit.blocks:
        found = AnisotropicAppraisal(fit)
        found.warn_if_not_elliptical()
        return found.maps(velocity), {"angle_dependence": None, "ellipse": found.summary()}
    maps = trust_maps(choice, layered)
    trends = angle_trends(problem, fit) if problem.options.rivals and not choice.has_phases else []
    entries: dict[str, Any] = {"angle_dependence": trends[0][0] if trends else None}
    # A known fault, such as a wrong time zero, would pass for anisotropy.
    if problem.site.fault or (rival := anisotropic_rival(problem, trends)) is None:
        return maps, entries
    return rival.widened(velocity, maps), entries | {"favoured_ellipse": rival.summary}


def build_tomogram(problem: Problem, choice: Choice, notices: list[str]) -> Tomogram:
    """Appraise the chosen model. `notices` is the live list of warnings, which this may add to."""
    outcome = choice.outcome
    choice.smooth.fit.terms[keys.TIMES].check_on_the_cpu()
    layered = layered_appraisal(choice, choice.winner)
    trust, about_anisotropy = _trust(problem, choice, layered)
    maps = _maps(problem, outcome, trust)
    own_maps: dict[str, Any] = {name: maps.pop(name) for name in OWN_MAPS}
    # The appraisal's noise decides which picks are outliers.
    fit = outcome.fit.with_term(keys.TIMES, outcome.appraised.terms[keys.TIMES])
    picks = annotate_picks(problem, fit, has_phases=choice.has_phases)
    if not choice.has_phases:
        picks = with_phases(picks, problem, None if layered is None else fit)
    if keys.SHARED_ERROR in fit.blocks and not problem.site.fault:
        fit.blocks[keys.SHARED_ERROR].warn_if_too_large()
    summary = _summary(problem, choice) | about_anisotropy
    for term in fit.terms:
        summary |= term.summary()
    if keys.HOLES in fit.blocks:
        summary["holes"] = fitted_holes(fit)
    if layered is not None:
        summary["layers"] = layered.summary()
    parameters = std = None
    if problem.options.parameterisation is not None:
        block = fit.blocks[keys.PARAMETERISED]
        parameters = block.parameters(block.values)
        std = parameter_std(fit)
    return Tomogram(
        grid=problem.grid,
        **own_maps,
        picks=picks,
        corrections=fitted_corrections(fit),
        rays=problem.options.rays,
        summary=summary | {"warnings": list(notices)},
        extras=maps,
        parameters=parameters,
        parameter_std=std,
        layers=None if layered is None else trusted_layers(choice, layered),
    )
