"""A tomogram's standing in plain words."""

from typing import TYPE_CHECKING

from torchtomo.drawing import FADE
from torchtomo.drawing.units import show_number, show_time

if TYPE_CHECKING:
    from torchtomo.tomogram.types import Tomogram


def _fit(tomogram: "Tomogram") -> str:
    fit = tomogram.summary["fit"]
    text = (
        f"The model explains the times to {show_time(fit['rms_residual_without_outliers_s'])} rms"
    )
    text += f" ({show_time(fit['rms_residual_s'])} with the outliers)." if fit["outliers"] else "."
    if fit["chi2"] is None:
        text += " The picks came without errors, so these were estimated from the fit."
    else:
        judgement = (
            "the fit is within the errors"
            if fit["chi2"] <= 2
            else "the errors do not account for the misfit"
        )
        text += f" That is {fit['chi2'] ** 0.5:.1f} times their stated errors: {judgement}."
    if fault := tomogram.summary.get("fault"):
        return f"The data have a fault, so do not rely on this model: {fault}. See the warnings. {text}"
    return ("The fit stalled, so do not rely on this model. " if fit["stalled"] else "") + text


def _picks(tomogram: "Tomogram") -> str:
    counts, picks = tomogram.summary["picks"], tomogram.picks
    rejected = counts["total"] - counts["accepted"]
    reasons = picks.reasons()
    share = f"{rejected:,} ({rejected / counts['total']:.1%})" if rejected else "none"
    rows = "traces" if "trace" in picks.columns else "picks"
    text = f"Of {counts['total']:,} {rows}, {share} {'were' if rejected > 1 else 'was'} rejected"
    text += (
        f": {', '.join(f'{n} {reason}' for reason, n in reasons.most_common())}."
        if reasons
        else "."
    )
    if "corrected" in picks.columns:
        text += f" Review corrected {int(picks.numbers('corrected').sum()):,}."
    text += f" The model rests on {counts['used']:,} times"
    outliers = tomogram.summary["fit"]["outliers"]
    flagged = (
        "one is an outlier and counts" if outliers == 1 else f"{outliers:,} are outliers and count"
    )
    return text + (f", of which {flagged} for little." if outliers else ".")


def _reach(tomogram: "Tomogram") -> str:
    grid, good = tomogram.grid, tomogram.extras["constraint"] >= sum(FADE) / 2
    if not good.any():
        return "The data constrain no part of the model well; treat it as a guess."
    share = float(good.sum() / tomogram.velocity.isfinite().sum())
    text = f"The data constrain {share:.0%} of the {'map' if grid.is_map else 'section' if grid.ndim == 2 else 'volume'}"
    if grid.surface is not None:
        depth = (grid.depth(good.device) * good).amax(0)[good.any(0)]
        text += f", typically to {show_number(float(depth.median()))} m below the ground"
        text += f" and at most to {show_number(float(depth.max()))} m"
    spread = (tomogram.velocity_std / tomogram.velocity)[good].median()
    text += f". There, one standard deviation is typically {spread:.1%} of the velocity."
    return text + " The rest is drawn faded." * (share < 0.995)


def verdict(tomogram: "Tomogram") -> list[str]:
    return [_fit(tomogram), _picks(tomogram), _reach(tomogram)]
