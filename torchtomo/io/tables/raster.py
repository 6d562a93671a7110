"""Elevations from a GeoTIFF."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, needing_extra
from torchtomo.io.tables.units import LENGTH_UNITS
from torchtomo.layout.crs import transformed

# The marks of TIFF and of BigTIFF, in both byte orders.
_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# More than this along a side would be finer than any model's cells, and is averaged down.
MOST_PIXELS = 1000
# Of the survey's size, and in pixels: how far beyond its sensors the ground is read.
MARGIN, MARGIN_PIXELS = 0.25, 3


def is_raster(path: Path) -> bool:
    """Whether it starts as a TIFF does."""
    with path.open("rb") as file:
        return file.read(4) in _MARKS


def read_raster(path: Path, near: np.ndarray | None, crs: str | None) -> np.ndarray:
    """Rows of x, y and elevation in the `crs`, for the pixels round the map points `near`."""
    with needing_extra("gis", "a GeoTIFF"):
        import rasterio
        from rasterio.windows import Window

    try:
        raster = rasterio.open(path)
    except rasterio.errors.RasterioIOError:
        raise InputError(f"{path} is damaged or is no GeoTIFF; export it again") from None
    with raster:
        if raster.transform.is_identity or raster.count != 1:
            raise InputError(f"{path} is no GeoTIFF of one band of elevations; export it as one")
        own = raster.crs.to_wkt() if raster.crs else None
        if raster.crs and crs is None and raster.crs.linear_units != "metre":
            raise InputError(f"{path} is not a map in metres; give the survey's `crs`")
        window = Window(0, 0, raster.width, raster.height)
        if near is not None:
            places = transformed(near[:, 0], near[:, 1], crs, own) if crs and own else near[:, :2]
            pixels = np.array(~raster.transform * tuple(places.T))
            margin = MARGIN * np.ptp(pixels, axis=1).max() + MARGIN_PIXELS
            size = np.array([raster.width, raster.height])
            if ((pixels < 0) | (pixels > size[:, None])).any():
                raise InputError(
                    f"{path} does not reach all the sensors; check that both are in one coordinate "
                    "system, or give the survey's `crs`"
                )
            first = np.floor(pixels.min(1) - margin).clip(0)
            window = Window(*first, *np.minimum(np.ceil(pixels.max(1) + margin), size) - first)
        shape = tuple(int(min(side, MOST_PIXELS)) for side in (window.height, window.width))
        average = rasterio.enums.Resampling.average
        z = raster.read(1, window=window, out_shape=shape, masked=True, resampling=average)
        unit = LENGTH_UNITS.get((raster.units[0] or "m").lower().removeprefix("us survey "), np.nan)
        z = unit * (z.astype(float).filled(np.nan) * raster.scales[0] + raster.offsets[0])
        row, column = (np.indices(shape) + 1 / 2).reshape(2, -1)
        x, y = raster.transform * (
            window.col_off + column * window.width / shape[1],
            window.row_off + row * window.height / shape[0],
        )
    places = transformed(x, y, own, crs) if crs and own else np.column_stack([x, y])
    points = np.column_stack([places, z.ravel()])[np.isfinite(z.ravel())]
    if len(points) < 3:
        raise InputError(f"{path} holds no elevations in a known unit there; check its coverage")
    return points
