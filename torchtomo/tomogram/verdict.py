"""A tomogram's standing in plain words."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtomo.constrained import CONSTRAINED
from torchtomo.data.display import position
from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.drawing.units import show_number, show_time
from torchtomo.numerics.arrays import quantiles

# A fit is within the errors up to this mean squared residual, in units of the errors.
FAIR_CHI2 = 2.0
# From this share on, all of a model is constrained once the figure is rounded.
NEARLY_ALL = 0.995
RANGE_QUANTILES = (0.05, 0.95)
# It is summed up by its rise with depth if that is by this factor, and the data constrain it from
# this share of their depth on.
CLEAR_RISE, NEAR_THE_GROUND = 1.3, 0.2


def condemnation(summary: Mapping[str, Any]) -> str:
    """Why the model must not be relied on, or nothing."""
    if fault := summary.get("fault"):
        return f"The data have a fault, so do not rely on this model: {fault}. See the warnings."
    return "The fit stalled, so do not rely on this model." if summary["fit"]["stalled"] else ""


def about_the_velocity(grid: Grid, maps: Mapping[str, Tensor]) -> str:
    """What a smooth model shows where the data constrain it."""
    velocity = maps["velocity"]
    seen = (maps["constraint"] >= CONSTRAINED) & velocity.isfinite()
    if not seen.any():
        return ""
    if grid.surface is not None:
        depth = grid.depth(velocity.device)
        shallow, deep = quantiles(depth[seen], RANGE_QUANTILES)
        top = float(velocity[seen & (depth <= shallow)].median())
        bottom = float(velocity[seen & (depth >= deep)].median())
        if bottom > CLEAR_RISE * top and shallow < NEAR_THE_GROUND * deep:
            return (
                f"Velocity rises from about {show_number(top, 2)} m/s near the ground to "
                f"{show_number(bottom, 2)} m/s at a depth of {show_number(deep, 2)} m."
            )
    low, high = map(show_number, quantiles(velocity[seen], RANGE_QUANTILES))
    if low == high:
        return f"Velocity is about {low} m/s throughout."
    slowest = int(velocity.where(seen, torch.inf).argmin())
    place = grid.map_points(velocity.device)[slowest].round(decimals=2)
    least = show_number(float(velocity.flatten()[slowest]))
    return (
        f"Velocity is mostly {low} to {high} m/s. It is lowest at {position(place)}, with "
        f"{least} m/s."
    )


def about_the_fit(summary: Mapping[str, Any], picks: Picks) -> str:
    """How well the model explains the times. An rms would speak of the few worst picks alone."""
    fit = summary["fit"]
    misses = picks.numbers("residual_s")[picks.numbers("used") > 0].abs()
    typical, large = map(show_time, quantiles(misses, (0.5, 0.9)))
    text = f"The model typically misses a pick by {typical}, and nine in ten by less than {large}."
    if fit["chi2"] is None:
        return f"{text} The picks came without errors, so these were estimated from the fit."
    text += f" The misses are {fit['chi2'] ** 0.5:.1f} times the picks' stated errors"
    if fit["chi2"] <= FAIR_CHI2:
        return f"{text}, so the fit is within the errors."
    return f"{text}, so the errors do not account for the misfit."


def about_the_picks(summary: Mapping[str, Any], picks: Picks) -> str:
    """How many were rejected, corrected and used."""
    counts = summary["picks"]
    rejected = counts["total"] - counts["accepted"]
    amount = f"{rejected:,} ({rejected / counts['total']:.1%})" if rejected else "none"
    rows = "traces" if "trace" in picks.columns else "picks"
    text = f"Of {counts['total']:,} {rows}, {amount} {'were' if rejected > 1 else 'was'} rejected"
    reasons = ", ".join(f"{count} {reason}" for reason, count in picks.reasons().most_common())
    text += f": {reasons}." if reasons else "."
    if "corrected" in picks.columns:
        text += f" Review corrected {int(picks.numbers('corrected').sum()):,}."

    text += f" The model rests on {counts['used']:,} times"
    outliers = summary["fit"]["outliers"]
    if outliers == 1:
        return f"{text}, of which one is an outlier and counts for little."
    if outliers:
        return f"{text}, of which {outliers:,} are outliers and count for little."
    return f"{text}."


def about_the_reach(grid: Grid, maps: Mapping[str, Tensor]) -> str:
    """How much of the model the data constrain, how deep, and how closely."""
    constrained = maps["constraint"] >= CONSTRAINED
    if not constrained.any():
        return "The data constrain no part of the model well; treat it as a guess."
    share = float(constrained.sum() / maps["velocity"].isfinite().sum())
    kind = "map" if grid.is_map else "section" if grid.ndim == 2 else "volume"
    text = f"The data constrain {share:.0%} of the {kind}"
    if grid.surface is not None:
        depth = (grid.depth(constrained.device) * constrained).amax(0)[constrained.any(0)]
        text += f", typically to {show_number(float(depth.median()))} m below the ground"
        text += f" and at most to {show_number(float(depth.max()))} m"
    relative_std = (maps["velocity_std"] / maps["velocity"])[constrained].median()
    text += f". There, one standard deviation is typically {relative_std:.1%} of the velocity."
    return text if share >= NEARLY_ALL else f"{text} The rest is drawn faded."
