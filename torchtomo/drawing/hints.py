"""Matplotlib's and xarray's types for annotations, without the time that it takes to load them."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Colormap, Normalize
    from matplotlib.contour import ContourSet
    from matplotlib.figure import Figure
    from xarray import DataArray, Dataset
else:
    Axes = Colorbar = Colormap = ContourSet = Figure = Normalize = ScalarMappable = Any
    DataArray = Dataset = Any
