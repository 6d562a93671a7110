"""What a time-lapse, or an inversion of P with S, has found."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtomo.constrained import CONSTRAINED
from torchtomo.data.display import position
from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number, show_time
from torchtomo.numerics.arrays import quantiles
from torchtomo.tomogram.verdict import RANGE_QUANTILES

# In deviations. Noise passes the first in a few cells, so a repeat has changed only if it passes
# the second somewhere.
SIGNIFICANT, CERTAIN = 2, 3
_MODULI = {"shear_modulus": "shear", "young_modulus": "Young's", "bulk_modulus": "bulk"}


def _about_a_change(number: int, grid: Grid, maps: Mapping[str, Tensor], seen: Tensor) -> str:
    change = maps[f"change_{number}"]
    std = maps[f"change_std_{number}"]
    clearness = (change / std).abs().nan_to_num() * seen
    if clearness.max() < CERTAIN:
        return f"Repeat {number} shows no significant change at any one cell."
    is_significant = clearness > SIGNIFICANT
    peak = int((change.nan_to_num().abs() * is_significant).argmax())
    place = position(grid.map_points(change.device)[peak])
    return (
        f"Repeat {number} has changed significantly in {is_significant.sum() / seen.sum():.0%} of "
        f"the constrained cells, and most at {place}, by "
        f"{100 * change.flatten()[peak]:+.2g} ± {100 * std.flatten()[peak]:.2g} %."
    )


def about_the_changes(
    summary: Mapping[str, Any], grid: Grid, maps: Mapping[str, Tensor]
) -> list[str]:
    """A paragraph for each repeat, if there are any."""
    if not (about := summary.get("timelapse")):
        return []
    seen = maps["constraint"] >= CONSTRAINED
    if not seen.any():
        seen = maps["coverage"] > 0
    paragraphs = []
    for number, repeat in enumerate(about["repeats"], 1):
        least = maps[f"detectable_change_{number}"][maps["coverage"] > 0].median()
        paragraphs.append(
            f"{_about_a_change(number, grid, maps, seen)} Its delays are good to "
            f"{show_time(repeat['median_error_s'])}, by {about['measured_by']}. A patch "
            f"{show_number(about['patch_width_m'])} m wide would typically be seen from a change "
            f"of {show_number(float(f'{100 * least:.2g}'))} %."
        )
    return paragraphs


def about_the_moduli(summary: Mapping[str, Any], maps: Mapping[str, Tensor]) -> list[str]:
    """One paragraph, if S was inverted with P."""
    if "moduli" not in summary:
        return []
    seen = maps["vs_constraint"] >= CONSTRAINED
    if not seen.any():
        return ["No cell is constrained by both waves, so do not rely on their ratio."]

    def in_words(name: str, unit: float = 1.0) -> str:
        values = maps[name][seen] / unit
        low, high = map(show_number, quantiles(values, RANGE_QUANTILES))
        std = float(maps[f"{name}_std"][seen].median()) / unit
        return f"{low if low == high else f'{low} to {high}'} ± {show_number(float(f'{std:.2g}'))}"

    text = (
        f"Where both waves constrain it, Vp/Vs is mostly {in_words('vp_vs')}, and Poisson's ratio "
        f"{in_words('poisson')}."
    )
    if "density" in maps:
        each = "; ".join(f"{word} {in_words(name, 1e6)}" for name, word in _MODULI.items())
        text += f" The small-strain moduli, in MPa, are: {each}. The density is taken as exact."
    if share := float(maps["impossible"][seen].mean()):
        text += f" In {share:.0%} of those cells the picks ask for a ratio that no ground can have."
    return [text]
