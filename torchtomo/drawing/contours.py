"""Which contours a map gets, and where they are drawn. Figures and CAD files share them."""

import math
from collections.abc import Sequence

import numpy as np

from torchtomo.constrained import CONSTRAINED
from torchtomo.drawing.hints import Dataset, Normalize
from torchtomo.drawing.scene import Scene
from torchtomo.drawing.styles import style_of
from torchtomo.drawing.view import MOST_CONTOURS
from torchtomo.errors import InputError

USUAL_CONTOURS = 8
# A layer that varies by less than this factor is uniform, and a contour would wander through it.
UNIFORM_LAYER = 1.15
_ROUND_NUMBERS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


def round_levels(scale: Normalize) -> np.ndarray:
    """A few round numbers, spread evenly along a colour scale."""
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    low, high = np.array([scale.vmin, scale.vmax], float)
    if type(scale) is Normalize:
        levels = np.array(MaxNLocator(USUAL_CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        even = np.asarray(scale.inverse((np.arange(USUAL_CONTOURS) + 1 / 2) / USUAL_CONTOURS))
        decade = 10 ** np.floor(np.log10(even))
        nearest = np.abs((even / decade)[:, None] - _ROUND_NUMBERS).argmin(-1)
        levels = np.unique([float(f"{level:.2g}") for level in decade * _ROUND_NUMBERS[nearest]])
    return levels[(levels >= low) & (levels <= high)]


def asked_levels(contours: float | Sequence[float], values: np.ndarray) -> np.ndarray:
    """Those that are listed, or every multiple of an interval among the `values`."""
    if np.ndim(contours):
        return np.unique(np.asarray(contours, float))
    interval = float(np.asarray(contours))
    first = math.ceil(np.nanmin(values) / interval)
    last = math.floor(np.nanmax(values) / interval)
    if last - first >= MOST_CONTOURS:
        raise InputError(
            f"`contours={interval:g}` makes {last - first} lines; give a wider interval"
        )
    return interval * np.arange(first, last + 1)


def contour_values(maps: Dataset, name: str, scene: Scene) -> np.ma.MaskedArray:
    """The 2-D map of this `name`, without the cells in which a contour would mislead.

    Those are the cells that the data do not constrain, and those beside an interface, where every
    contour would run into one band. An anomaly and a uniform layer are left out too.
    """
    style = style_of(name)
    values = maps[name].values
    up, across = (maps[dim].values for dim in maps[name].dims)
    tops = scene.tops(across) if style.has_interfaces else []
    hidden = ~np.isfinite(values)
    if style.constraint:
        hidden |= ~(maps[style.constraint].values >= CONSTRAINED)
    if style.has_anomalies and "anomaly" in maps:
        from scipy.ndimage import binary_dilation

        hidden |= binary_dilation(maps["anomaly"].values > 0)
    for top in tops:
        hidden |= np.abs(up[:, None] - top) < abs(up[1] - up[0])
    layer = sum((up[:, None] < top for top in tops), np.zeros(values.shape, int))
    for number in np.unique(layer[~hidden]) if tops else ():
        inside = values[(layer == number) & ~hidden]
        hidden |= (layer == number) & (inside.max() < UNIFORM_LAYER * inside.min())
    return np.ma.masked_array(values, hidden)
