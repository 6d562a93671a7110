"""The depth to rock under a refraction survey, whether its ground is layered or smooth."""

import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtomo.constrained import CONSTRAINED
from torchtomo.data.boreholes import Boreholes
from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number
from torchtomo.errors import warn
from torchtomo.inversion.ensemble.description import distinct_boundaries, strata_of
from torchtomo.inversion.ensemble.ensemble import Ensemble, Rock
from torchtomo.inversion.ensemble.member import Kind
from torchtomo.inversion.results.boundaries import agreed_count
from torchtomo.inversion.results.sound_ground import between_the_sensors
from torchtomo.inversion.survey.boreholes import (
    USUAL_ERROR,
    are_near,
    log_depth,
    on_the_map,
)
from torchtomo.numerics.random import scattered
from torchtomo.tomogram.depths import Cells, depth_table, drawn_depths
from torchtomo.tomogram.layers import Layers, sampled_nodes

# In smooth ground, rock starts at this share of the fastest velocity that the rays reach. That lies
# above the velocity of wet soil on all but the weakest rock.
SHARE_OF_THE_FASTEST = 2 / 3
# Places for one more hole that are compared. More would lie closer than the draws can tell apart.
MOST_PLACES = 1500


def _to_two_digits(velocity: float) -> float:
    return float(f"{velocity:.2g}")


def _in_smooth_ground(velocity: Tensor, is_seen: Tensor) -> float:
    fastest = velocity.where(is_seen, 0).nan_to_num().amax(0)
    fastest = fastest[fastest > 0] if fastest.any() else velocity.nan_to_num().amax(0)
    return SHARE_OF_THE_FASTEST * float(fastest.median())


def usual_rock(maps: dict[str, Tensor], layers: Layers | None) -> Rock:
    """Of a finished model. For layers it lies halfway up the step at the deepest boundary."""
    if layers is None:
        chosen = _in_smooth_ground(maps["velocity"], maps["constraint"] >= CONSTRAINED)
    else:
        step = torch.stack([layers.velocity_at_base[-1], layers.velocity[-1]])
        chosen = float(step.mean(0)[sampled_nodes(layers, -1)].median())
    return Rock(_to_two_digits(chosen), "the data")


def _markers(ensemble: Ensemble) -> list[float]:
    """The velocity halfway up the step at each boundary on which it agrees, from the top down."""
    count = agreed_count(ensemble)
    alike = {
        member: weight
        for member, weight in zip(ensemble.members, ensemble.weights.tolist(), strict=True)
        if member.kind in (Kind.LAYERED, Kind.GRADED)
        and member.interfaces == count == distinct_boundaries(member, ensemble.frame)
    }
    if not alike:
        return []
    strata = strata_of(max(alike, key=lambda member: alike[member]))
    return ((1 / strata.slowness_at_base + 1 / strata.slowness[1:]) / 2).median(-1).values.tolist()


def _where_holes_met_it(ensemble: Ensemble, holes: Boreholes | None) -> float | None:
    """That of the boundary which is nearest to their rock, or that of smooth ground just there."""
    times = ensemble.lead.times
    grid = times.grid
    if holes is None or not (met := are_near(holes, grid) & (holes.depth_to_rock >= 0)).any():
        return None
    points = on_the_map(holes[met], grid)[:, :2].to(times.residual.device)
    column = torch.cdist(points, grid.column_points(points.device)[:, :2]).argmin(-1)
    node_depth = grid.depth(points.device).flatten(1)[:, column].float()
    cells = Cells(times.slowness.flatten(1)[:, column], node_depth)
    depth = node_depth.new_tensor(holes.depth_to_rock[met])

    def miss(marker: float) -> float:
        misses = log_depth(cells.depth_to(marker), grid) - log_depth(depth, grid)
        return float(misses.abs().median())

    return min(_markers(ensemble), key=miss, default=float(1 / cells.at(depth[None]).median()))


def _by_the_picks(ensemble: Ensemble) -> float:
    if markers := _markers(ensemble):
        return markers[-1]
    times = ensemble.lead.times
    return _in_smooth_ground(1 / times.slowness, times.coverage.view(times.grid.shape) > 0)


def velocity_of_rock(
    ensembles: Sequence[Ensemble], given: float | None, holes: Boreholes | None = None
) -> Rock:
    """One for all these surveys, before any ground is drawn."""
    if given:
        return Rock(given, "the user")
    if met := list(filter(None, (_where_holes_met_it(each, holes) for each in ensembles))):
        return Rock(_to_two_digits(statistics.median(met)), "the boreholes")
    return Rock(_to_two_digits(statistics.median(map(_by_the_picks, ensembles))), "the data")


def _among(sensors: Tensor, grid: Grid) -> Tensor:
    """(columns,): whether each lies within the outline of the `sensors`, seen from above."""
    low, high = grid.ranges[0]
    upright = [sensors.index_fill(1, sensors.new_tensor([2]).long(), z) for z in (low, high)]
    return between_the_sensors(grid, torch.cat(upright)).view(grid.shape[0], -1).any(0)


def _next_hole(grid: Grid, draws: Tensor, velocity: float, trusted: Tensor) -> dict[str, Any]:
    """Where knowing the depth would take most from its variance over the `trusted` columns."""
    columns = trusted.nonzero()[:, 0]
    columns = columns[scattered(len(columns), MOST_PLACES, columns.device)]
    covariance = log_depth(drawn_depths(grid, draws, velocity)[:, columns], grid).T.cov()
    covariance = covariance.reshape(len(columns), -1)
    variance = covariance.diagonal()
    taken, best = (covariance.square().sum(0) / (variance + USUAL_ERROR**2)).max(0)
    return {
        "position_m": grid.column_points(columns.device)[columns[best], :2].tolist(),
        "narrows_by": 1 - float((1 - taken / variance.sum()).nan_to_num(1)) ** 0.5,
    }


def rock_findings(
    grid: Grid, maps: dict[str, Tensor], draws: Tensor, rock: Rock, sensors: Tensor
) -> tuple[Tensor, dict[str, Any]]:
    """The chance that each node is as fast as rock, and the summary's entry.

    Its depths are taken over the columns where the rock lies above the trusted depth.
    """
    table = depth_table(grid, maps["velocity"], draws, maps["constraint"], rock.velocity)
    trusted = table["trusted"]
    found: dict[str, Any] = {
        "velocity_m_s": rock.velocity,
        "chosen_by": rock.chosen_by,
        "trusted_share": float(trusted.float().mean()),
    }
    if trusted.any():
        depth = table["depth"][trusted]
        found |= {"shallowest_m": float(depth.min()), "deepest_m": float(depth.max())}
        for name in ("depth", "depth_least", "depth_greatest"):
            # A depth is missing where the ground never gets so fast.
            typical = table[name][trusted].nan_to_num(torch.inf).median()
            found[f"typical_{name}_m"] = float(typical) if typical.isfinite() else None
        if (is_wanted := trusted & _among(sensors, grid)).any():
            found["next_hole"] = _next_hole(grid, draws, rock.velocity, is_wanted)
    elif rock.chosen_by == "the user":
        warn(
            f"the ground reaches the `rock_velocity` of {show_number(rock.velocity)} m/s nowhere "
            "above the trusted depth; check that velocity, or shoot a longer spread"
        )
    return (draws >= rock.velocity).float().mean(0), found
