"""A tomogram's standing in plain words."""

from collections import Counter

import numpy as np

from torchtomo.drawing.maps import trusted
from torchtomo.drawing.units import show_time
from torchtomo.tomogram import Tomogram


def _fit(tomogram: Tomogram) -> str:
    fit = tomogram.summary["fit"]
    text = f"The model explains the times to {show_time(fit['rms_residual_without_outliers_s'])} rms"
    text += f" ({show_time(fit['rms_residual_s'])} with the outliers)." if fit["outliers"] else "."
    if fit["chi2"] is None:
        text += " The picks came without errors, so these were estimated from the fit."
    else:
        judgement = "the fit is within the errors" if fit["chi2"] <= 2 else "the errors do not account for the misfit"
        text += f" That is {fit['chi2'] ** 0.5:.1f} times their stated errors: {judgement}."
    return ("The fit stalled, so do not rely on this model. " if fit["stalled"] else "") + text


def _picks(tomogram: Tomogram) -> str:
    counts, picks = tomogram.summary["picks"], tomogram.picks
    rejected = counts["total"] - counts["accepted"]
    reasons = Counter(str(reason).split(":")[0] for reason in picks.columns.get("reason", ()) if reason)
    text = f"Of {counts['total']:,} traces, {rejected:,} ({rejected / counts['total']:.1%}) were rejected"
    text += f": {', '.join(f'{n} {reason}' for reason, n in reasons.most_common())}." if reasons else "."
    if "corrected" in picks.columns:
        text += f" {int(picks.numbers('corrected').sum()):,} were corrected in review."
    text += f" The model rests on {counts['used']:,} times"
    outliers = tomogram.summary["fit"]["outliers"]
    return text + (f"; {outliers:,} of them are flagged as outliers and count for little." if outliers else ".")


def _reach(tomogram: Tomogram) -> str:
    model = tomogram.to_xarray()
    good = trusted(model)
    if not good.any():
        return "The data constrain no part of the model well; treat it as a guess."
    spread = float((model["velocity_std"] / model["velocity"]).where(good).median())
    region = "section" if tomogram.grid.ndim == 2 else "volume"
    text = f"The data constrain {float(good.sum() / model['velocity'].count()):.0%} of the {region}"
    if "surface" in model:
        depth = (model["surface"] - model["z"]).where(good).max("z").values
        usual, deepest = np.nanmedian(depth), np.nanmax(depth)
        text += f", typically to {usual:.3g} m below the ground and at most to {deepest:.3g} m"
    return f"{text}. There, one standard deviation is typically {spread:.1%} of the velocity. The rest is drawn faded."


def verdict(tomogram: Tomogram) -> list[str]:
    return [_fit(tomogram), _picks(tomogram), _reach(tomogram)]
