"""From picks to a tomogram."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import collected_warnings, muted_warnings
from torchtomo.inversion import appraisal, diagnostics
from torchtomo.inversion.field import Field
from torchtomo.inversion.fit import Fit
from torchtomo.inversion.gauss_newton import gauss_newton, rough_fit
from torchtomo.inversion.gridding import choose_grid
from torchtomo.inversion.observations import exclusions, observe
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Anchors, Problem, UserModel
from torchtomo.inversion.sirt import ROUND, sirt
from torchtomo.inversion.site import Site
from torchtomo.inversion.start import starting_slowness
from torchtomo.inversion.water import water_share
from torchtomo.tomogram import Tomogram


def _field(site: Site, grid: Grid, speed: Tensor, options: InvertOptions) -> Field:
    """The default model, with its start and its bounds. `speed` is each pick's apparent velocity."""
    start = starting_slowness(grid, options, site.velocity_with_depth, speed.median())
    water = None
    if options.water_velocity is not None:
        water = water_share(site, grid, options.water_bottom, speed.device)
        start = torch.lerp(start, torch.full_like(start, 1 / options.water_velocity), water)
    slowest = min(float(1 / start.max()), float(speed.quantile(0.02)))
    bounds = options.bounds or (
        slowest / 4,
        3 * max(float(1 / start.min()), float(speed.quantile(0.9))),
    )
    # Just inside the bounds, where the model can still move.
    start = start.clamp(1.001 / bounds[1], 0.999 / bounds[0])
    # Transmitted rays average the ground, but not so much as to hide more than this; beyond it, the fit is to errors.
    low, high = speed.log().quantile(speed.new_tensor([0.05, 0.95])).tolist()
    widest = 1.0 if site.is_diving else max(0.5 * (high - low), 0.08)
    return Field(
        grid,
        start,
        bounds,
        diving=site.is_diving,
        widest=widest,
        held=water,
        layered=site.is_one_fan,
    )


def set_up(picks: Picks, options: InvertOptions) -> Problem:
    """Understand the layout, and choose the grid, the starting model and the bounds."""
    data = observe(picks)
    site = Site(picks.survey, data, options)
    grid = choose_grid(site, options, data.time.device)
    anchors = None if options.known is None else Anchors.on(grid, options.known, data.time)
    model: Field | UserModel
    if options.parameterisation is None:
        model = _field(site, grid, data.survey.offset / data.time, options)
    else:
        model = UserModel(options.parameterisation, grid)
    return Problem(data, grid, model, options, anchors, torch.zeros_like(data.shots), site)


def _choices(fit: Fit) -> dict[str, Any]:
    """Every setting, under the name of the option that overrides it."""
    problem, grid, options, prior = fit.problem, fit.problem.grid, fit.problem.options, fit.prior
    now = problem.split(fit.vector)
    choices = {
        name: getattr(options, name)
        for name in ("method", "rays", "seed", "robust", "relocate", "blocky", "time_shift")
    }
    choices |= {
        "iterations": (len(fit.history) - 1) * (ROUND if options.method == "sirt" else 1),
        "layout": problem.site.layout.kind,
        "dimensions": grid.ndim,
        "cell_size_m": grid.spacing[-1],
        "cell_height_m": grid.spacing[0],
        "extent_m": [edge for span in reversed(grid.ranges) for edge in span],
        "error_scale": None if problem.data.error is None else fit.noise.scale,
        "median_error_s": float(fit.noise.deviation.median()),
        "source_delays": bool(now.sources.any()),
        "receiver_statics": bool(now.receivers.any()),
        "regularisation_chosen_by": fit.notes["chosen_by"],
    }
    if options.water_velocity is not None:
        choices["water_velocity_m_s"] = options.water_velocity
    if isinstance(problem.model, Field) and prior.covariance is not None:
        covariance = asdict(
            replace(prior.covariance, variation=prior.covariance.variation * prior.looseness)
        )
        covariance["correlation_length_m"] = covariance.pop("correlation_length")
        start = (-problem.model.reference).exp()
        choices |= covariance | {"start_m_s": [float(start.min()), float(start.max())]}
        choices["bounds_m_s"] = [math.exp(-limit) for limit in reversed(problem.model.limits)]
    return choices | {
        key: value for key, value in fit.notes.items() if key == "total_variation_weight"
    }


def _predicted(survey: Survey, fit: Fit, slowness: Tensor) -> Tensor:
    """Each pair's time with the fit's corrections; NaN outside the grid."""
    problem, grid, times = fit.problem, fit.problem.grid, torch.full_like(survey.offset, torch.nan)
    inside = grid.contains(survey.sources) & grid.contains(survey.receivers)
    corrections = problem.corrected(problem.split(fit.vector))
    times[inside] = corrections.times(slowness, grid, survey[inside], problem.options.rays)
    return times


def _annotated(picks: Picks, fit: Fit, tomogram: Tomogram) -> Picks:
    """All the picks, with their predictions and what the inversion made of each."""
    rows = fit.problem.data.rows

    def spread(values: Tensor, fill: float) -> Tensor:
        return values.new_full((len(picks),), fill).index_copy(0, rows, values)

    predicted = _predicted(picks.survey, fit, tomogram.slowness)
    # Two shots at one stated position cannot be told apart by it.
    twins = fit.problem.twinned[fit.problem.data.source]
    predicted[rows[twins]] = (fit.problem.data.time - fit.residual)[twins].double()
    trust = fit.noise.trust(fit.residual)
    flags = [""] * len(picks)
    outlier = spread(trust < diagnostics.OUTLIER_TRUST, False)
    for reason, mask in {**exclusions(picks), "outlier": outlier}.items():
        for row in mask.nonzero()[:, 0].tolist():
            flags[row] = reason
    return picks.with_columns(
        predicted_s=predicted,
        residual_s=picks.time - predicted,
        used=spread(torch.ones_like(trust, dtype=torch.bool), False),
        weight=spread(trust, 0),
        outlier=outlier,
        flag=flags,
    )


@torch.no_grad()
def conclude(picks: Picks, fit: Fit, notices: list[str]) -> Tomogram:
    """Appraise a finished fit. `notices` is the live list of warnings, which the appraisal may add to."""
    problem, grid, slowness = fit.problem, fit.problem.grid, fit.slowness
    maps = appraisal.ray_maps(fit)
    unknowns = problem.split(fit.vector)
    linear = (
        fit
        if "total_variation_weight" in fit.notes or unknowns.model.any()
        else appraisal.appraised(fit)
    )
    fit = replace(fit, noise=linear.noise, prior=linear.prior, determined=linear.determined)
    maps |= appraisal.uncertainty_maps(linear, slowness) | {"velocity": 1 / slowness}
    if problem.options.checkerboard:
        maps |= appraisal.checkerboard(linear)
    air = grid.air(slowness.device)
    maps = {name: values.view(grid.shape) for name, values in maps.items()}
    maps = {
        name: values.masked_fill(air, 0 if name == "coverage" else torch.nan)
        for name, values in maps.items()
    }

    summary = {
        "layout": problem.site.description,
        "one_fan": problem.site.is_one_fan,
        "fault": problem.site.fault,
        "settings": _choices(fit),
        "picks": {
            "total": len(picks),
            "accepted": int(picks.usable.sum()),
            "used": len(problem.data),
        },
        "fit": diagnostics.fit_summary(fit),
        "reciprocity": diagnostics.reciprocity(problem.data),
        "angle_dependence": None
        if problem.diving or problem.site.is_one_fan
        else diagnostics.angle_dependence(linear),
        "warnings": list(notices),
    }
    named = [
        maps.pop(name) for name in ("velocity", "velocity_std", "coverage", "quality", "residual")
    ]
    parameters = (
        problem.model.parameters(unknowns.model) if isinstance(problem.model, UserModel) else None
    )
    velocity, deviation, coverage, quality, residual = named
    tomogram = Tomogram(
        grid, velocity, deviation, coverage, quality, residual,
        picks, problem.corrected(unknowns), problem.options.rays, summary, maps, parameters,
    )  # fmt: skip
    return replace(tomogram, picks=_annotated(picks, fit, tomogram))


@torch.no_grad()
def solve(picks: Picks, options: InvertOptions) -> Fit:
    return (sirt if options.method == "sirt" else gauss_newton)(set_up(picks, options))


@torch.no_grad()
def expected_times(picks: Picks, options: InvertOptions) -> tuple[Tensor, float]:
    """Every row's time through a quick inversion, NaN outside its grid; and the picks' median miss of those times."""
    with muted_warnings():
        fit = rough_fit(set_up(picks, options))
        return _predicted(picks.survey, fit, fit.slowness), float(fit.residual.abs().median())


def invert(picks: Picks, options: InvertOptions | None = None) -> Tomogram:
    """Invert first-arrival picks on their own device. Whatever `options` leaves open is chosen from the data."""
    with collected_warnings() as notices:
        return conclude(picks, solve(picks, options or InvertOptions()), notices)
