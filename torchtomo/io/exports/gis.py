"""The rock under a site for a GIS: its surface as GeoTIFF, and all else as GeoPackage."""

import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtomo.errors import InputError, needing_extra, warn
from torchtomo.io.exports.rock import rock_contours, rock_maps
from torchtomo.numerics.arrays import array
from torchtomo.tomogram.types import Tomogram, line_ends

_HOLE_NUMBERS = ("depth_to_rock_m", "depth_to_water_m", "final_depth_m", "rock_miss_m")


class Layer(NamedTuple):
    """Of features that are all points, or all lines."""

    name: str
    shapes: Sequence[np.ndarray]  # each is x and y, or rows of those
    fields: Mapping[str, np.ndarray]


def _crs(tomogram: Tomogram) -> str | None:
    if (crs := tomogram.summary.get("crs")) is None:
        warn("the result names no coordinate system, so a GIS will ask for one; invert with `crs`")
    return crs


def write_geotiff(tomogram: Tomogram, path: Path) -> None:
    """A band for each of the `rock_maps`. Each pixel is centred on one of the grid's columns."""
    with needing_extra("gis", "a GeoTIFF"):
        import rasterio

    grid = tomogram.grid
    if grid.ndim != 3:
        raise InputError("a GeoTIFF holds the map of an area; for one line, give a .gpkg")
    maps = rock_maps(tomogram)
    (_, height, width), (_, (_, north), (west, _)) = grid.spacing, grid.ranges
    corner = rasterio.Affine(width, 0, west - width / 2, 0, -height, north + height / 2)
    size = {"height": grid.shape[1], "width": grid.shape[2], "count": len(maps)}
    place = {"crs": _crs(tomogram), "transform": corner}
    with rasterio.open(path, "w", "GTiff", **size, **place, dtype="float32", nodata=np.nan) as file:
        for band, (name, values) in enumerate(maps.items(), 1):
            file.write(values[::-1].astype("float32"), band)
            file.set_band_description(band, name)
            file.set_band_unit(band, "" if name == "trusted" else "m")


def _well_known_binary(shape: np.ndarray) -> bytes:
    heading = struct.pack("<BI", 1, 1) if shape.ndim == 1 else struct.pack("<BII", 1, 2, len(shape))
    return heading + shape.astype("<f8").tobytes()


def _along_the_lines(lines: Sequence[Tomogram]) -> Iterator[Layer]:
    numbers = np.arange(1, len(lines) + 1)
    yield Layer("lines", [line_ends(line)[:, :2] for line in lines], {"line": numbers})
    maps = [rock_maps(line) for line in lines]
    fields = {name: np.concatenate([each[name] for each in maps]) for name in maps[0]}
    places = [array(line.grid.column_points())[:, :2] for line in lines]
    line = np.repeat(numbers, [len(each) for each in places])
    yield Layer("rock_on_lines", list(np.concatenate(places)), {"line": line} | fields)


def _layers(tomogram: Tomogram) -> Iterator[Layer]:
    is_volume = tomogram.grid.ndim == 3
    if lines := tomogram.lines if is_volume else [tomogram]:
        yield from _along_the_lines(lines)
    if holes := tomogram.summary.get("boreholes"):
        fields = {
            name: np.array([each[name] for each in holes], object) for name in ("name", "stratum")
        }
        for name in _HOLE_NUMBERS:
            fields[name.removesuffix("_m")] = np.array([each.get(name) for each in holes], float)
        yield Layer("boreholes", [np.array(each["position_m"]) for each in holes], fields)
    for name in ("elevation", "depth") if is_volume else ():
        if contours := list(rock_contours(tomogram, name)):
            levels, shapes = zip(*contours, strict=True)
            yield Layer(f"rock_{name}_contours", shapes, {name: np.array(levels)})


def write_geopackage(tomogram: Tomogram, path: Path) -> None:
    """The lines, the rock along them, the holes, and the contours of its elevation and depth."""
    with needing_extra("gis", "a GeoPackage"):
        from pyogrio import raw

    if not (layers := list(_layers(tomogram))):
        raise InputError("this result has no lines, holes or trusted contours to write")
    settings: dict[str, Any] = {"driver": "GPKG", "crs": _crs(tomogram)}
    for name, shapes, fields in layers:
        geometry = np.array([_well_known_binary(shape) for shape in shapes], object)
        settings["geometry_type"] = "Point" if shapes[0].ndim == 1 else "LineString"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            raw.write(
                str(path), geometry, list(fields.values()), list(fields), layer=name, **settings
            )
