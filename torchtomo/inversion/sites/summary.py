"""A site's entries in the summary, and the warnings about its crossings."""

import math
from collections.abc import Sequence
from typing import Any

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.errors import warn
from torchtomo.inversion.sites.lines import Crossing, FittedLine
from torchtomo.inversion.survey.boreholes import DISAGREE
from torchtomo.numerics.arrays import rms
from torchtomo.tomogram.types import Tomogram

# Two lines' grounds differ at a crossing by less than this share of the sensors' spacing, unless
# their datums do.
SAME_GROUND = 0.5


def _step(crossing: Crossing, lines: Sequence[FittedLine]) -> float:
    """Between the two lines' ground there, m; zero if it is no more than surveying allows."""
    first, second = (lines[index] for index in crossing.lines)
    step = abs(second.ground_at(crossing.x[1]) - first.ground_at(crossing.x[0]))
    spacing = min(line.problem.site.spacing for line in (first, second))
    return step if step > SAME_GROUND * spacing else 0.0


def is_on_one_datum(lines: Sequence[FittedLine], crossings: Sequence[Crossing]) -> bool:
    """Whether crossings show that."""
    return bool(crossings) and not any(_step(each, lines) for each in crossings)


def _at_a_crossing(crossing: Crossing, alone: Sequence[FittedLine]) -> dict[str, Any]:
    first, second = lines = [alone[index] for index in crossing.lines]
    each = list(zip(lines, crossing.x, strict=True))
    depths, stds = zip(*(line.rock_at(x) for line, x in each), strict=True)
    names = f"lines {first.number} and {second.number}"
    if step := _step(crossing, alone):
        warn(
            f"the ground of {names} differs by {step:.3g} m where they cross, so they are on "
            "different datums; the depths hold, but correct the elevations or give `topography`"
        )
    mismatch, std = depths[1] - depths[0], math.hypot(*stds)
    if abs(mismatch) > DISAGREE * math.hypot(std, first.grid.spacing[0] / 2):
        warn(
            f"fitted alone, {names} put the rock {depths[0]:.3g} and {depths[1]:.3g} m down where "
            "they cross; check their positions and time zeros, or drill there"
        )
    return {
        "lines": [first.number, second.number],
        "position_m": first.on_the_map(first.x.new_tensor(crossing.x[:1]))[0].tolist(),
        "depths_alone_m": list(depths),
        "mismatch_m": mismatch,
        "mismatch_std_m": std,
    }


def _warn_of_unset_elevations(sections: Sequence[Tomogram]) -> None:
    is_level = [not section.picks.survey.sensors[:, 2].any() for section in sections]
    if any(is_level) and not all(is_level):
        warn(
            f"line {is_level.index(True) + 1} has z = 0 throughout while others have elevations, "
            "so they are on different datums; give its elevations, or `topography`"
        )


def _fit(sections: Sequence[Tomogram], picks: Picks) -> dict[str, Any]:
    fits = [section.summary["fit"] for section in sections]
    residual = picks.numbers("residual_s")[picks.numbers("used") > 0]
    counts = [section.summary["picks"]["used"] for section in sections]
    chi2 = None
    if all(fit["chi2"] is not None for fit in fits):
        chi2 = sum(fit["chi2"] * n for fit, n in zip(fits, counts, strict=True)) / sum(counts)
    counted = (picks.numbers("used") > 0) & (picks.numbers("outlier") == 0)
    return {
        "rms_residual_s": rms(residual),
        "rms_residual_without_outliers_s": rms(picks.numbers("residual_s")[counted]),
        "median_absolute_residual_s": float(residual.abs().median()),
        "chi2": chi2,
        "outliers": sum(fit["outliers"] for fit in fits),
        "stopped": max(fits, key=lambda fit: fit["stalled"])["stopped"],
        "stalled": any(fit["stalled"] for fit in fits),
        "degrees_of_freedom": round(sum(fit["degrees_of_freedom"] for fit in fits), 1),
        "rms_history_s": [],
    }


def site_summary(
    alone: Sequence[FittedLine],
    crossings: Sequence[Crossing],
    sections: Sequence[Tomogram],
    picks: Picks,
    grid: Grid,
) -> dict[str, Any]:
    """The same entries as a line's, as far as they mean something for all the lines together."""
    _warn_of_unset_elevations(sections)
    summaries = [section.summary for section in sections]
    first, *others = (each["settings"] for each in summaries)
    shared = {
        name: value if all(each.get(name) == value for each in others) else None
        for name, value in first.items()
    }
    of_the_grid = {
        "model": "layered" if any(each["settings"]["layers"] for each in summaries) else "smooth",
        "dimensions": 3,
        "cell_size_m": grid.spacing[-1],
        "cell_height_m": grid.spacing[0],
        "extent_m": [edge for edges in reversed(grid.ranges) for edge in edges],
    }
    used = sum(each["picks"]["used"] for each in summaries)
    return {
        "layout": f"The survey is a site of {len(sections)} refraction lines.",
        "one_fan": False,
        "fault": next(filter(None, (each["fault"] for each in summaries)), ""),
        "settings": shared | of_the_grid,
        "models": {},
        "picks": {"total": len(picks), "accepted": int(picks.usable.sum()), "used": used},
        "fit": _fit(sections, picks),
        "reciprocity": {"pairs": sum(each["reciprocity"]["pairs"] for each in summaries)},
        "angle_dependence": None,
        **({"crs": summaries[0]["crs"]} if "crs" in summaries[0] else {}),
        "site": {"crossings": [_at_a_crossing(each, alone) for each in crossings]},
    }
