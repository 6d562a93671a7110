"""From a finished fit to a tomogram."""

from typing import Any

import torch
from torch import Tensor

from torchtomo.inversion import appraisal, diagnostics
from torchtomo.inversion.predictions import annotated, fitted_corrections
from torchtomo.inversion.problem import (
    ARRIVALS,
    PARAMETERISED,
    RECEIVER_STATICS,
    SOURCE_DELAYS,
    Outcome,
    Problem,
)
from torchtomo.tomogram.types import OWN_MAPS, Tomogram

_OPTIONS_AS_GIVEN = ("method", "rays", "seed", "robust", "relocate", "blocky", "time_shift")


def _settings(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    """Every choice, under the name of the option that overrides it."""
    grid = problem.grid
    arrivals = outcome.smooth.terms[ARRIVALS]
    settings = {name: getattr(problem.options, name) for name in _OPTIONS_AS_GIVEN}
    settings |= {
        "iterations": outcome.iterations,
        "layout": problem.site.layout.kind,
        "dimensions": grid.ndim,
        "cell_size_m": grid.spacing[-1],
        "cell_height_m": grid.spacing[0],
        "extent_m": [edge for edges in reversed(grid.ranges) for edge in edges],
        "error_scale": None if problem.data.error is None else arrivals.noise.error_scale,
        "median_error_s": arrivals.typical_std,
        "source_delays": bool(outcome.fit.blocks[SOURCE_DELAYS].values.any()),
        "receiver_statics": bool(outcome.fit.blocks[RECEIVER_STATICS].values.any()),
        "regularisation_chosen_by": outcome.chosen_by,
    }
    for block in outcome.smooth.blocks:
        settings |= block.settings()
    optional = {
        "bounds_m_s": arrivals.bounds and list(arrivals.bounds),
        "water_velocity_m_s": problem.options.water_velocity,
        "total_variation_weight": outcome.total_variation_weight,
    }
    return settings | {name: value for name, value in optional.items() if value is not None}


def _maps(problem: Problem, outcome: Outcome) -> dict[str, Tensor]:
    """In the grid's shape, and empty above the ground."""
    grid = problem.grid
    velocity = 1 / outcome.fit.terms[ARRIVALS].slowness
    maps = {"velocity": velocity} | appraisal.ray_maps(outcome.fit)
    maps |= appraisal.uncertainty_maps(outcome.smooth)
    if problem.options.checkerboard:
        maps |= appraisal.checkerboard(outcome.smooth)
    air = grid.air(velocity.device)
    return {
        name: values.view(grid.shape).masked_fill(air, 0 if name == "coverage" else torch.nan)
        for name, values in maps.items()
    }


def _summary(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    site = problem.site
    picks = problem.picks
    fit = diagnostics.fit_summary(
        outcome.smooth.terms[ARRIVALS],
        converged=outcome.converged,
        has_known_fault=bool(site.fault),
    )
    fit["degrees_of_freedom"] = round(outcome.smooth.determined, 1)
    fit["rms_history_s"] = list(outcome.fit.history)
    # A ray's angle goes with its depth, both where rays dive and where they all leave one place.
    has_angles = not (site.is_diving or site.is_one_fan)
    return {
        "layout": site.description,
        "one_fan": site.is_one_fan,
        "fault": site.fault,
        "settings": _settings(problem, outcome),
        "picks": {
            "total": len(picks),
            "accepted": int(picks.usable.sum()),
            "used": len(problem.data),
        },
        "fit": fit,
        "reciprocity": diagnostics.reciprocity(problem.data),
        "angle_dependence": diagnostics.angle_dependence(outcome.smooth) if has_angles else None,
    }


def conclude(problem: Problem, outcome: Outcome, notices: list[str]) -> Tomogram:
    """Appraise the outcome. `notices` is the live list of warnings, which this may add to."""
    maps = _maps(problem, outcome)
    own_maps = {name: maps.pop(name) for name in OWN_MAPS}
    # The appraisal's noise decides which picks are outliers.
    fit = outcome.fit.with_term(ARRIVALS, outcome.smooth.terms[ARRIVALS])
    picks = annotated(problem, fit)
    summary = _summary(problem, outcome)
    parameters = parameter_std = None
    if problem.options.parameterisation is not None:
        block = fit.blocks[PARAMETERISED]
        parameters = block.parameters(block.values)
        parameter_std = appraisal.parameter_std(fit)
    return Tomogram(
        grid=problem.grid,
        **own_maps,
        picks=picks,
        corrections=fitted_corrections(fit),
        rays=problem.options.rays,
        summary=summary | {"warnings": list(notices)},
        extras=maps,
        parameters=parameters,
        parameter_std=parameter_std,
    )
