"""From a map's values to its pixels, and the bar that explains them."""

import numpy as np

from torchtomo.constrained import CONSTRAINED
from torchtomo.drawing.contours import round_levels
from torchtomo.drawing.hints import Colorbar, Dataset, ScalarMappable
from torchtomo.drawing.styles import colour_map, scale_between, std_of, style_of, usual_limits
from torchtomo.drawing.view import View
from torchtomo.errors import InputError

# An unconstrained cell keeps this much of its colour, over a grey of this lightness.
FADED_COLOUR, FADED_GREY = 0.15, 0.9
FADE = (CONSTRAINED / 2, 3 * CONSTRAINED / 2)
# In deviations, so that a change which may be noise is drawn pale.
CHANGE_FADE = (1, 2)
IMPOSSIBLE_COLOUR = (0.9, 0.1, 0.6)


def colours_for(model: Dataset, name: str, view: View) -> ScalarMappable:
    """A map's colour scale."""
    from matplotlib.cm import ScalarMappable

    low, high = usual_limits(model, name) if view.limits is None else view.limits
    norm = scale_between(name, low, high)
    try:
        return ScalarMappable(norm, colour_map(view.cmap or style_of(name).colours))
    except KeyError:
        raise InputError(
            f"`cmap={view.cmap}` is unknown; give one of Matplotlib's, such as viridis or turbo"
        ) from None


def pixels(maps: Dataset, name: str, colours: ScalarMappable) -> np.ndarray:
    """Red, green, blue and opacity at each node, faded where the map should not be believed."""
    style = style_of(name)
    values = maps[name].where(maps[name] > 0) if style.hides_zero else maps[name]
    rgba = colours.cmap(colours.norm(np.ma.masked_invalid(values.values.ravel())))
    rgba = np.reshape(rgba, (*values.shape, 4))
    kept = np.ones(values.shape)
    if style.constraint:
        kept = np.interp(maps[style.constraint].fillna(0).values, FADE, (FADED_COLOUR, 1))
    if style.fades_within_its_error:
        clearness = abs(values) / maps[std_of(name)]
        kept = np.interp(clearness.fillna(0).values, CHANGE_FADE, (FADED_COLOUR, 1))
    rgba[..., :3] = kept[..., None] * (rgba[..., :3] - FADED_GREY) + FADED_GREY
    if style.marks_the_impossible:
        rgba[maps["impossible"].values > 0, :3] = IMPOSSIBLE_COLOUR
    return rgba


def number_the_bar(bar: Colorbar) -> None:
    """With plain round numbers, on a stretched scale too."""
    levels = round_levels(bar.norm)
    bar.set_ticks(list(levels), labels=[f"{level:.6g}" for level in levels])
    bar.minorticks_off()
