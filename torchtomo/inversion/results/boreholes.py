"""What the boreholes did to an ensemble, how each agrees with the rest, and where to drill next."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.boreholes import Boreholes
from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number
from torchtomo.errors import InputError, warn
from torchtomo.inversion.ensemble.boreholes import LeftOut, tied_to_holes
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.results.rock import velocity_of_rock
from torchtomo.inversion.survey.boreholes import (
    Drilled,
    checked,
    drilled,
    from_log_depth,
    on_the_map,
)
from torchtomo.layout.units import FOOT
from torchtomo.numerics.arrays import weighted_quantile
from torchtomo.tomogram.depths import TAIL

# These stand for one member's normal distribution, as evenly spaced quantiles.
QUANTILES = 200
# Depths that are within this factor of a foot's are taken to be in feet.
ABOUT = 1.3


def _expected(left_out: LeftOut, log_depth: Tensor, grid: Grid) -> list[float]:
    """The least, the likeliest and the greatest depth that the hole should have found, m."""
    shares = (torch.arange(QUANTILES, device=log_depth.device) + 1 / 2) / QUANTILES
    misses = left_out.miss[:, None] + left_out.std[:, None] * torch.special.ndtri(shares)
    depths = from_log_depth(log_depth - misses.flatten(), grid)[:, None]
    weights = left_out.weight.repeat_interleave(QUANTILES)
    return [float(weighted_quantile(depths, weights, each)) for each in (TAIL, 1 / 2, 1 - TAIL)]


def described(holes: Boreholes, grid: Grid) -> list[dict[str, Any]]:
    """The summary's entry for each, with what it found."""
    points = on_the_map(holes, grid)
    columns: dict[str, Any] = {
        "name": holes.names,
        "position_m": points[:, :2].tolist(),
        "beside_m": grid.out_of_plane(points).abs().tolist(),
        "stratum": holes.stratum,
    }
    for name in ("depth_to_rock", "depth_to_water", "final_depth"):
        depths = getattr(holes, name).tolist()
        columns[f"{name}_m"] = [None if np.isnan(each) else each for each in depths]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _entries(
    holes: Boreholes, rows: Drilled, left_out: list[LeftOut], weights: Tensor, grid: Grid
) -> list[dict[str, Any]]:
    entries = described(holes, grid)
    for row, (hole, own) in enumerate(zip(rows.hole.tolist(), left_out, strict=True)):
        what = "rock" if rows.is_rock[row] else "water"
        least, depth, greatest = _expected(own, rows.log_depth[row], grid)
        entry = entries[hole]
        entry[f"expected_{what}_m"] = depth
        entry[f"expected_{what}_range_m"] = [least, greatest]
        if (found := entry[f"depth_to_{what}_m"]) is not None:
            entry[f"{what}_miss_m"] = found - depth
        entry[f"{what}_agrees"] = bool(weights.to(own.trust) @ own.trust > 1 / 2)
    return entries


def warn_of_contradictions(entries: list[dict[str, Any]]) -> None:
    """Name each hole that no ground explains together with the picks."""
    for entry in entries:
        for what in ("rock", "water"):
            if entry.get(f"{what}_agrees", True):
                continue
            found = entry[f"depth_to_{what}_m"]
            expected = entry[f"expected_{what}_m"]
            met = f"met no rock above {entry['final_depth_m']}"
            if found is not None:
                met = f"met {what} at {found:g}"
            is_in_feet = expected / ABOUT < FOOT * (found or 0) < expected * ABOUT
            cause = "its depths may be in feet" if is_in_feet else "check its place and its log"
            warn(
                f"the borehole {entry['name']!r} contradicts the picks, and counts for little: it "
                f"{met} m, and they put it {show_number(expected, 2)} m down; {cause}"
            )


def with_holes(ensemble: Ensemble, holes: Boreholes, grid: Grid) -> Ensemble:
    """Tied to these holes, which all lie near the grid. Its rock velocity must be settled."""
    assert ensemble.rock is not None
    rows = drilled(holes, grid, ensemble.rock.velocity, ensemble.lead.times.residual.device)
    if not len(rows.hole):
        return ensemble
    tied, left_out = tied_to_holes(ensemble, rows)
    entries = _entries(holes, rows, left_out, tied.weights, grid)
    return replace(tied, findings={**tied.findings, "boreholes": entries})


def usable_boreholes(problem: Problem) -> Boreholes | None:
    """Those of the options that say something about this survey."""
    if problem.options.boreholes is None:
        return None
    if not problem.site.is_diving or problem.grid.surface is None:
        raise InputError(
            "`boreholes` give the depth to rock under a refraction survey, and this is none; "
            "give a log as `known` velocities instead"
        )
    return checked(problem.options.boreholes, [problem.grid])


def with_boreholes(problem: Problem, ensemble: Ensemble, holes: Boreholes) -> Ensemble:
    """For a survey that stands alone."""
    rock = velocity_of_rock([ensemble], problem.options.rock_velocity, holes)
    ensemble = with_holes(replace(ensemble, rock=rock), holes, problem.grid)
    warn_of_contradictions(ensemble.findings.get("boreholes", []))
    return ensemble
