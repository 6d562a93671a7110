"""A layout in plain words, for `info` and the report."""

import numpy as np

from torchtomo.drawing.units import show_number
from torchtomo.layout.ground import same_ground
from torchtomo.layout.topography import ground_elevation
from torchtomo.layout.types import Layout, Pairs


def _shape(layout: Layout) -> str:
    if layout.line is None:
        return "a volume"
    if (layout.line.x, layout.line.east) == (0, 1):
        return "a vertical section along x"
    bearing = np.degrees(np.arctan2(layout.line.east, layout.line.north))
    return f"a vertical section along a line that bears {bearing:.0f}° from +y"


def _standing(name: str, depth: np.ndarray, tolerance: float) -> str:
    """Where the sensors of one end are, given each one's depth below the ground."""
    buried = depth[depth > tolerance]
    whole = f"the {name}" if len(depth) == 1 else f"the {len(depth):,} {name}s"
    if not len(buried):
        return f"{whole} {'is' if len(depth) == 1 else 'are'} on it"
    shallowest = show_number(buried.min())
    deepest = show_number(buried.max())
    depths = deepest if shallowest == deepest else f"{shallowest} to {deepest}"
    some = whole if len(buried) == len(depth) else f"{len(buried):,} of {whole}"
    return f"{some} {'is' if len(buried) == 1 else 'are'} {depths} m below it"


def in_words(layout: Layout, pairs: Pairs, topography: np.ndarray | None = None) -> str:
    """What was understood, in one or two sentences."""
    if layout.kind == "map":
        return (
            f"The survey is a map of a near-level plane at z = {layout.level:.6g} m. "
            "Its waves cross that plane, so the model has no ground surface."
        )
    opening = f"The survey is {_shape(layout)}."
    if layout.ground is None and topography is None:
        return (
            f"{opening} Its sensors are all in holes or underground, "
            "so the model has no ground surface."
        )

    marks = {"surface": "runs through the receivers", "buried": "runs through the shots"}
    course = "follows the topography" if topography is not None else marks[layout.kind]
    tolerance = same_ground(pairs.shots, pairs.stations)
    shots, receivers = (
        _standing(name, ground_elevation(layout, topography, points) - points[:, 2], tolerance)
        for name, points in (("shot", pairs.shots), ("receiver", pairs.stations))
    )
    return f"{opening} The ground {course}: {shots}, and {receivers}."
