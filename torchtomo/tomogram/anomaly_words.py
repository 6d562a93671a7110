"""What a tomogram says about weak zones. It reports them, and never passes or fails a structure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchtomo.constrained import ANOMALOUS, HIDING_CONTRAST
from torchtomo.data.display import position
from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number
from torchtomo.errors import spelled
from torchtomo.tomogram.layer_words import per_cent

# The rest are only counted. The table has them all.
MOST_DESCRIBED = 3


def anomaly_columns(grid: Grid) -> list[str]:
    """The headings of the table of anomalies."""
    axes = grid.names[::-1]
    size = "area" if grid.ndim == 2 else "volume"
    figures = ["contrast", "probability", "contrast_weakest", "contrast_strongest"]
    bounds = [f"{axis}_{end}" for axis in axes for end in ("min", "max")]
    return [*axes, *figures, size, f"{size}_least", f"{size}_greatest", *bounds]


def bounds_in_words(row: Mapping[str, float], grid: Grid, axes: Sequence[str] = ()) -> str:
    """To about a cell, along all of the grid's axes unless some are given."""
    decimals = max(-math.floor(math.log10(min(grid.spacing))), 0)
    spans = [
        f"{name} = {row[f'{name}_min']:z.{decimals}f} to {row[f'{name}_max']:z.{decimals}f}"
        for name in reversed(axes or grid.names)
    ]
    return f"{', '.join(spans)} m"


def _place(entry: Mapping[str, Any]) -> str:
    point = torch.tensor(entry["position_m"], dtype=torch.float64, device="cpu")
    return position(point.round(decimals=2))


def _described(row: Mapping[str, float], grid: Grid, weak: str) -> str:
    """First arrivals go round a slow zone, so they bound its velocity on one side only."""
    sign = math.copysign(1, row["contrast"])
    kind, than = (weak, "slower") if sign < 0 else ("fast", "faster")
    least = max(sign * row["contrast_weakest"], 0)
    absorbs = (
        f" The chance that it also absorbs is {per_cent(row['absorbs'])}."
        if "absorbs" in row
        else ""
    )
    return (
        f"A {kind} zone lies at {bounds_in_words(row, grid)}, with a chance of "
        f"{per_cent(row['probability'])}. It is at least {least:.0%} {than} than the ground around "
        f"it, and most likely {abs(row['contrast']):.0%}.{absorbs}"
    )


def about_the_anomalies(summary: Mapping[str, Any], grid: Grid, *, is_radar: bool) -> str:
    """What was found, or that nothing was. Nothing, if the survey is not of that kind."""
    # To radar, slow ground is wet.
    weak = "slow" if is_radar else "weak"
    rows = summary.get("anomalies", [])
    parts = [_described(row, grid, weak) for row in rows[:MOST_DESCRIBED]]
    if more := len(rows[MOST_DESCRIBED:]):
        parts.append(f"The table of anomalies lists {more} more.")
    doubtful = [row for row in summary.get("possible_anomalies", []) if row["contrast"] < 0]
    parts += [
        f"There may be a {weak} zone at {bounds_in_words(row, grid)}, with a chance of "
        f"{per_cent(row['probability'])}."
        for row in doubtful[: max(MOST_DESCRIBED - len(rows), 1)]
    ]
    place = summary.get("unexplained", {})
    if is_late := place.get("miss_s", 0) > 0:
        parts.append(
            f"Late picks share a place near {_place(place)}, so there may be a {weak} zone that "
            "this model does not draw."
        )
    has_weak = doubtful or is_late or any(row["contrast"] < 0 for row in rows)
    least = summary.get("least_anomaly", ANOMALOUS)
    if "anomalies" in summary and not has_weak:
        parts.insert(0, f"No zone was found that is {least:.0%} slower than its surroundings.")
    if least > ANOMALOUS:
        parts.append(
            f"The ground is so uneven that a contrast under {least:.0%} does not stand out, and is "
            "not listed."
        )
    return " ".join(parts)


def about_the_hidden(summary: Mapping[str, Any]) -> str:
    """What could have been missed."""
    if "anomalies" not in summary:
        return ""
    if not (hiding := summary.get("hiding")):
        return spelled("No sharp zones were searched for; leave out `rivals=False` to find any.")
    typical, greatest = (
        show_number(hiding[name], 2) for name in ("typical_width_m", "greatest_width_m")
    )
    return (
        f"A zone that is {HIDING_CONTRAST:.0%} slow could have been missed if it is under about "
        f"{typical} m wide, or {greatest} m near {_place(hiding)}. Nothing is known of the ground "
        "outside the sensors."
    )
