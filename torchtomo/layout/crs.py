"""Coordinate reference systems, and the projection of longitude and latitude into one."""

import math

import numpy as np

from torchtomo.errors import InputError

WGS84 = "EPSG:4326"
# The EPSG codes of UTM's zones count on from these.
UTM_NORTH, UTM_SOUTH = 32600, 32700
ZONE_DEGREES = 6
# A projection that stretches lengths by more than this share would bias the velocities visibly.
MOST_DISTORTION = 0.005


def named(crs: str) -> str:
    """Its code, or else its definition. It must be a map in metres."""
    import pyproj

    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"`crs` {crs} is unknown; give a code such as EPSG:27700") from None
    if not system.is_projected:
        raise InputError(
            f"`crs` {crs} is no map projection; leave it out, and columns named longitude and "
            "latitude are projected to UTM"
        )
    if system.axis_info[0].unit_conversion_factor != 1:
        unit = system.axis_info[0].unit_name
        raise InputError(f"`crs` {crs} counts in the {unit}; give its counterpart in metres")
    return system.to_string()


def definition(crs: str) -> str:
    """As well-known text."""
    import pyproj

    return pyproj.CRS(crs).to_wkt()


def utm_zone(longitude: np.ndarray, latitude: np.ndarray) -> str:
    """The one that holds their middle."""
    zone = math.floor((np.median(longitude) + 180) % 360 / ZONE_DEGREES) + 1
    return f"EPSG:{(UTM_NORTH if np.median(latitude) >= 0 else UTM_SOUTH) + zone}"


def transformed(x: np.ndarray, y: np.ndarray, source: str, target: str) -> np.ndarray:
    """(n, 2). Longitude and easting come first, whatever the systems' own order."""
    import pyproj

    return np.column_stack(
        pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    )


def projected(longitude: np.ndarray, latitude: np.ndarray, crs: str) -> np.ndarray:
    """(n, 2), m, from degrees on WGS 84."""
    import pyproj

    if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 360:
        raise InputError("a longitude or a latitude is out of range; give decimal degrees")
    factors = pyproj.Proj(crs).get_factors(longitude[0], latitude[0])
    distortion = (abs(factors.parallel_scale - 1) + abs(factors.meridional_scale - 1)) / 2
    if not distortion < MOST_DISTORTION:
        raise InputError(
            f"`crs` {crs} distorts lengths at longitude {longitude[0]:g}, latitude "
            f"{latitude[0]:g}; check that those are not swapped, or give a system for that place"
        )
    return transformed(longitude, latitude, WGS84, crs)
