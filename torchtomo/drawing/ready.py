"""Importing this loads all that a report needs, down to the fonts. It is for helper processes, which have time."""

import gc
import io

import scipy.io  # noqa: F401
from matplotlib.figure import Figure

from torchtomo.drawing import fit, gathers, maps, survey  # noqa: F401

_figure = Figure((1, 1))
_figure.subplots().imshow(maps.xarray.DataArray([[0.0]]))
_figure.savefig(io.BytesIO(), format="png")
gc.freeze()
