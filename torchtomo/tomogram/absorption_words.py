"""What a tomogram says about absorption."""

from collections.abc import Mapping
from typing import Any

from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number
from torchtomo.tomogram.anomaly_words import MOST_DESCRIBED, bounds_in_words
from torchtomo.tomogram.layer_words import per_cent

# A mean whose range spans more than this ratio says less than the kind of ground does.
RESOLVED_WITHIN = 3
_MEASURES = {"levels": "amplitudes", "tilts": "spectra"}


def _about_the_mean(found: Mapping[str, Any]) -> str:
    least, greatest = found["mean_inverse_q_range"]
    span = f"{least:.2g} to {greatest:.2g}"
    if found["scattered"]:
        text = "The mean level of 1/Q is not resolved, since scattering adds to it."
        return f"{text} It is under {greatest:.2g}."
    if greatest > RESOLVED_WITHIN * least:
        return f"The mean level of 1/Q is not resolved, and may be {span}. Only its changes are."
    mean = found["mean_inverse_q"]
    text = f"1/Q is {mean:.2g} on average ({span}), which is a Q of {show_number(1 / mean, 2)}"
    if decibels := found.get("mean_attenuation_db_m"):
        text += f" and a loss of {decibels:.2g} dB/m"
    return f"{text}."


def about_the_absorption(summary: Mapping[str, Any], grid: Grid) -> str:
    """Nothing, unless it was mapped."""
    if not (found := summary.get("attenuation")):
        return ""
    # Rays from one place show only a change with depth.
    axes = ("z",) if summary.get("one_fan") else grid.names
    parts = [
        f"An absorbing zone lies at {bounds_in_words(zone, grid, axes)}, with a chance of "
        f"{per_cent(zone['probability'])}. Its 1/Q reaches {zone['greatest_inverse_q']:.2g}."
        for zone in found["zones"][:MOST_DESCRIBED]
    ]
    parts = parts or ["No zone was found that clearly absorbs more than the rest."]
    measures = " and ".join(_MEASURES[name] for name in reversed(found["measures"]))
    basis = f"This rests on the {measures} of {found['waves']:,} first arrivals."
    return " ".join([*parts, _about_the_mean(found), basis])
