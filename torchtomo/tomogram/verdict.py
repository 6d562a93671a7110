"""A tomogram's standing in plain words."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.drawing import FADE
from torchtomo.drawing.units import show_number, show_time

# A cell counts as constrained from halfway through its fading.
CONSTRAINED = sum(FADE) / 2
# A fit is within the errors up to this mean squared residual, in units of the errors.
FAIR_CHI2 = 2.0
# From this share on, all of a model is constrained once the figure is rounded.
NEARLY_ALL = 0.995


def _condemnation(summary: Mapping[str, Any]) -> str:
    if fault := summary.get("fault"):
        return f"The data have a fault, so do not rely on this model: {fault}. See the warnings. "
    return "The fit stalled, so do not rely on this model. " if summary["fit"]["stalled"] else ""


def about_the_fit(summary: Mapping[str, Any]) -> str:
    """How well the model explains the times, and whether it must not be relied on."""
    fit = summary["fit"]
    text = (
        f"The model explains the times to {show_time(fit['rms_residual_without_outliers_s'])} rms"
    )
    text += f" ({show_time(fit['rms_residual_s'])} with the outliers)." if fit["outliers"] else "."
    if fit["chi2"] is None:
        text += " The picks came without errors, so these were estimated from the fit."
    else:
        text += f" That is {fit['chi2'] ** 0.5:.1f} times their stated errors: "
        if fit["chi2"] <= FAIR_CHI2:
            text += "the fit is within the errors."
        else:
            text += "the errors do not account for the misfit."
    return _condemnation(summary) + text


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
