"""What a tomogram says about anisotropy, and about what imitates it."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import spelled

# An isotropic model is mostly artefact if it differs from the anisotropic one by this share, rms
# along the rays. Below that ratio the cause may as well be the instruments, so neither is
# condemned.
CONDEMNING_DIFFERENCE, CONDEMNING_RATIO = 0.05, 1.08


def _ellipse(found: Mapping[str, Any], grid: Grid, medium: str) -> str:
    dip = found["dip_deg"]
    if medium == "vti":
        direction = "level" if abs(dip) < 45 else "vertical"
    else:
        towards = "+y" if grid.is_map else "+z"
        direction = (
            f"at {round(dip)} ± {max(round(found['dip_std_deg']), 1)}° from +x towards {towards}"
        )
    ratio = f"{found['ratio']:.3f} ± {found['ratio_std']:.3f}"
    return f"the fast velocity is {ratio} times the slow one, and its direction is {direction}"


def against_isotropy(summary: Mapping[str, Any], grid: Grid, maps: Mapping[str, Tensor]) -> str:
    """For an isotropic model of picks that favour anisotropy; otherwise nothing."""
    if not (found := summary.get("favoured_ellipse")):
        return ""
    departure = (maps["velocity"] / maps["velocity_if_anisotropic"]).log()
    weight = maps["coverage"] / maps["coverage"].sum()
    difference = float((weight * departure**2).nansum().sqrt())
    opening = "The picks favour anisotropy"
    if found["ratio"] - 1 <= 2 * found["ratio_std"]:
        opening = "The picks vary with ray angle, though not quite as an ellipse would"
    elif difference > CONDEMNING_DIFFERENCE and found["ratio"] > CONDEMNING_RATIO:
        opening += (
            ", which this isotropic model imitates with false structure, so do not rely on it"
        )
    return spelled(
        f"{opening}: {_ellipse(found, grid, found['medium'])}. An anisotropic fit differs from "
        f"this model by {difference:.1%} rms, and the deviations include that. "
        f'Give `medium="{found["medium"]}"` to get that fit.'
    )


def _imitations(summary: Mapping[str, Any]) -> str:
    settings = summary["settings"]
    assumed = []
    if "hole_error_m" not in settings:
        assumed.append("the sensors' positions (see `hole_error`)")
    if not settings["time_shift"]:
        assumed.append("time zero (see `time_shift`)")
    text = "Layers that are thinner than the cells give the same times."
    if assumed:
        text += f" The deviations take {' and '.join(assumed)} as right."
    return spelled(text)


def about_the_anisotropy(summary: Mapping[str, Any], grid: Grid) -> str:
    """For an anisotropic model; otherwise nothing."""
    if not (found := summary.get("ellipse")):
        return ""
    text = f"On average, {_ellipse(found, grid, summary['settings']['medium'])}."
    if found["ratio"] - 1 <= 2 * found["ratio_std"]:
        return f"{text} So the picks show no anisotropy that is common to the whole model."
    return f"{text} {_imitations(summary)}"


def about_the_holes(summary: Mapping[str, Any]) -> str:
    """If their positions were fitted; otherwise nothing."""
    if not (holes := summary.get("holes")):
        return ""
    farthest = max(hole["farthest_move_m"] for hole in holes)
    which = "one hole" if len(holes) == 1 else f"{len(holes)} holes"
    return (
        f"The deviations allow for an error of {summary['settings']['hole_error_m']:g} m in the "
        f"position of {which}. The fit moved a sensor by up to {farthest:.2g} m."
    )
