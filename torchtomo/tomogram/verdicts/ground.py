"""The rock, the layers or the velocity that were found."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchtomo.data.display import position
from torchtomo.drawing.units import show_number, show_positive, show_range
from torchtomo.errors import spelled
from torchtomo.numerics.arrays import quantiles
from torchtomo.numerics.interpolation import interpolate
from torchtomo.tomogram.columns import Columns
from torchtomo.tomogram.contents import Contents, constrained, usual_trusted_depth
from torchtomo.tomogram.layers import Layers, mean_velocity, sampled_nodes
from torchtomo.tomogram.verdicts.parts import Table, Verdict, as_table, speed_unit
from torchtomo.tomogram.verdicts.regions import (
    by_depth,
    relative_std,
    representative_columns,
    velocity_cell,
    velocity_in,
)

# Unless a person or a borehole says so, slower ground is not called rock, m/s. It may be wet soil.
SLOWEST_ROCK = 2000.0
# "Mostly" leaves out this much at each end.
MOSTLY = (0.05, 0.95)
# Smooth ground is summed up by its rise with depth if that is by this factor, and the data
# constrain it from this share of their depth on.
CLEAR_RISE, NEAR_THE_GROUND = 1.3, 0.2
# Enough for the most layers that `phases` fits, and their half-space.
_ORDINALS = (
    *("Top", "Second", "Third", "Fourth", "Fifth", "Sixth", "Seventh"),
    *("Eighth", "Ninth", "Tenth", "Eleventh", "Twelfth", "Thirteenth"),
)
_TOP, _VARIES = "Depth to its top (m)", "Shallowest to deepest (m)"


def _speed(result: Contents, velocity: float, digits: int = 3) -> str:
    factor, unit = speed_unit(result)
    return f"{show_number(factor * velocity, digits)} {unit}"


def _is_rock(result: Contents, rock: Mapping[str, Any]) -> bool:
    """It goes by the slower half of what lies beneath, since wet soil may lie on the real rock."""
    beneath = result.velocity[constrained(result) & (result.velocity >= rock["velocity_m_s"])]
    upper_part = beneath[beneath <= beneath.median()]
    return rock["chosen_by"] != "the data" or bool(upper_part.median() >= SLOWEST_ROCK)


def _depth_of(rock: Mapping[str, Any], unit: str = "") -> str:
    figures = (rock[f"typical_{name}_m"] for name in ("depth", "depth_least", "depth_greatest"))
    depth, least, greatest = figures
    return show_range(depth, least, greatest, unit)


def _span(shallowest: float, deepest: float) -> str:
    return " to ".join(dict.fromkeys(show_number(end, 2) for end in (shallowest, deepest)))


def _rock_cells(rock: Mapping[str, Any]) -> dict[str, str]:
    return {_TOP: _depth_of(rock), _VARIES: _span(rock["shallowest_m"], rock["deepest_m"])}


def _layer_of(rock: Mapping[str, Any], layers: Layers) -> int | None:
    """The one at whose top the ground passes the rock's velocity, if there is one."""
    above = layers.velocity_at_base.median(-1).values
    below = layers.velocity[1:].median(-1).values
    passes = (above < rock["velocity_m_s"]) & (rock["velocity_m_s"] <= below)
    return 1 + int(passes.nonzero()[0]) if passes.any() else None


def _mean_and_std(result: Contents, layers: Layers, number: int) -> tuple[float, float]:
    """A layer's velocity, and its deviation as a share of that.

    The half-space is read from the cells, since it may hold boundaries that only some models have.
    A layer that is thinner than the cells has only its own deviation to go by.
    """
    z, x = result.grid.axes(layers.x.device)
    below_top = interpolate(x, layers.x, layers.top)[:, None] - z[:, None]
    cells = constrained(result) & ((below_top >= 0).sum(0) == number + 1)
    mean = mean_velocity(layers, number, usual_trusted_depth(result))
    if not cells.any():
        shares = layers.velocity_std / layers.velocity
        return mean, float(shares[number, sampled_nodes(layers, number)].median())
    if (deepest := cells & (below_top[-1] > result.grid.spacing[0])).any():
        mean = float(1 / (1 / result.velocity[deepest]).mean())
    return mean, relative_std(result, cells)


def _layer_row(result: Contents, layers: Layers, number: int) -> dict[str, str]:
    found = result.summary["layers"]
    sampled = sampled_nodes(layers, number)
    name = "Water" if found["water"] and not number else f"{_ORDINALS[number]} layer"
    row = {"Layer": name, _TOP: "0", _VARIES: ""}
    if number:
        depth = layers.depth[number, sampled]
        std = float(layers.top_std[number, sampled].median())
        # The water's bottom was surveyed.
        row[_TOP] = show_positive(float(depth.median()), std) if std else f"{depth.median():.3g}"
        row[_VARIES] = "" if found["flat"] else _span(float(depth.min()), float(depth.max()))
    return row | velocity_cell(result, *_mean_and_std(result, layers, number))


def _layers_table(result: Contents, layers: Layers, rock: Mapping[str, Any] | None) -> Table:
    """The rock's depth is read from the draws, so it stands in for that of its layer."""
    rows = [_layer_row(result, layers, number) for number in range(len(layers.top))]
    if rock and (number := _layer_of(rock, layers)) is not None:
        rows[number] |= _rock_cells(rock)
        rows[number]["Layer"] += ", of rock" * _is_rock(result, rock)
    return as_table(rows)


def _cover_and_rock_velocities(result: Contents, level: float) -> tuple[float, float]:
    """Thickness over time, above and below a velocity `level`, in a typical column, m/s.

    A mean of whole cells would give each side some of the other's velocity.
    """
    chosen = representative_columns(constrained(result).any(0).flatten())
    # Each draw has its boundary elsewhere, so the times are those of the model alone.
    model = replace(result, draws=None)
    columns = Columns(model, result.grid.column_points(chosen.device)[chosen])
    bottom = columns.trusted_depth
    boundary = columns.depth_to(level).minimum(bottom)
    above = boundary / columns.time(torch.zeros_like(boundary), boundary)
    below = (bottom - boundary) / columns.time(boundary, bottom)
    # A part that has no thickness gives NaN.
    return float(above.nanmedian()), float(below.nanmedian())


def _rock_table(result: Contents, rock: Mapping[str, Any]) -> Table:
    is_seen = constrained(result)
    is_fast = result.velocity >= rock["velocity_m_s"]
    name = "Rock" if _is_rock(result, rock) else "Faster ground"
    rows = [{"Ground": "Cover", _TOP: "0", _VARIES: ""}, {"Ground": name} | _rock_cells(rock)]
    parts = [is_seen & ~is_fast, is_seen & is_fast]
    means = _cover_and_rock_velocities(result, rock["velocity_m_s"])
    for row, cells, mean in zip(rows, parts, means, strict=True):
        if cells.any() and not math.isnan(mean):
            row |= velocity_cell(result, mean, relative_std(result, cells))
    return as_table(rows)


def _slabs_table(result: Contents) -> Table:
    if not (is_seen := constrained(result)).any():
        return {}
    heading, slabs = by_depth(result, is_seen)
    return as_table([{heading: name} | velocity_in(result, at) for name, at in slabs.items()])


def _about_the_rock(result: Contents, rock: Mapping[str, Any]) -> Verdict:
    speed = _speed(result, rock["velocity_m_s"])
    subject = f"Ground that is faster than {speed}"
    if _is_rock(result, rock):
        subject = f"Rock, taken as ground faster than {speed},"
    if not rock["trusted_share"]:
        return Verdict(
            findings=[f"{subject} lies below the depth that the data constrain."],
            advice=["Shoot a longer spread, which sees deeper."],
        )
    other = spelled(f"If your rock starts at another velocity than {speed}, give `rock_velocity`.")
    return Verdict(
        findings=[f"{subject} lies at a typical depth of {_depth_of(rock, 'm')}."],
        advice=[other] if rock["chosen_by"] == "the data" else [],
    )


def _about_the_layers(result: Contents, layers: Layers) -> str:
    last = len(layers.top) - 1
    top, deepest = (_speed(result, _mean_and_std(result, layers, each)[0], 2) for each in (0, last))
    depth = show_number(float(layers.depth[last, sampled_nodes(layers, last)].median()), 2)
    return f"The ground has {last + 1} layers, from {top} at the top to {deepest} below {depth} m."


def _about_the_velocity(result: Contents) -> str:
    """What a smooth model shows where the data constrain it."""
    grid, velocity = result.grid, result.velocity
    if not (is_seen := constrained(result)).any():
        return "No velocity is well constrained."
    if grid.surface is not None:
        depth = grid.depth(velocity.device)
        shallow, deep = quantiles(depth[is_seen], MOSTLY)
        top = float(velocity[is_seen & (depth <= shallow)].median())
        bottom = float(velocity[is_seen & (depth >= deep)].median())
        if bottom > CLEAR_RISE * top and shallow < NEAR_THE_GROUND * deep:
            return (
                f"Velocity rises from about {_speed(result, top, 2)} near the ground to "
                f"{_speed(result, bottom, 2)} at a depth of {show_number(deep, 2)} m."
            )
    if "anomaly" in result.extras and (is_sound := is_seen & (result.extras["anomaly"] == 0)).any():
        is_seen = is_sound
    low, high = (_speed(result, end) for end in quantiles(velocity[is_seen], MOSTLY))
    if low == high:
        return f"Velocity is mostly about {low}."
    if result.summary.get("anomalies"):
        return f"Outside the listed zones, velocity is mostly between {low} and {high}."
    slowest = int(velocity.where(is_seen, torch.inf).argmin())
    place = position(grid.map_points(velocity.device)[slowest].round(decimals=1))
    return f"Velocity is mostly between {low} and {high}, and is lowest at {place}."


def about_the_ground(result: Contents) -> Verdict:
    """The rock leads, wherever it was looked for."""
    rock = result.summary.get("rock")
    seen_rock = rock if rock and rock["trusted_share"] else None
    if (layers := result.layers) is not None:
        finding = _about_the_layers(result, layers)
        table = _layers_table(result, layers, seen_rock)
    else:
        finding = _about_the_velocity(result)
        table = _rock_table(result, seen_rock) if seen_rock else _slabs_table(result)
    meaning = (
        "In the table, a velocity is the mean down through its part of the ground, as far as the "
        "data constrain it. A depth and a range are those of a typical place."
    )
    verdict = _about_the_rock(result, rock) if rock else Verdict()
    # Rock that is seen says more than the sentence on layers or velocity, which then folds away.
    verdict += Verdict(details=[finding]) if seen_rock else Verdict(findings=[finding])
    return verdict + Verdict(tables=[table], details=[meaning])
