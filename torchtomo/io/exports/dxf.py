"""A result as lines for CAD, in three dimensions and in the survey's own map coordinates."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtomo.data.grid import Grid
from torchtomo.drawing.contours import contour_values, round_levels
from torchtomo.drawing.scene import Scene
from torchtomo.drawing.styles import scale_between, usual_limits
from torchtomo.drawing.view import View
from torchtomo.io.exports.rock import rock_contours
from torchtomo.numerics.arrays import array
from torchtomo.numerics.neighbours import distinct
from torchtomo.tomogram.types import Tomogram, scene_of

# A line's layer in the drawing, and its points in the model's coordinates.
Line = tuple[str, np.ndarray]
# The oldest release that is still common, so that every program opens the file.
RELEASE = "R2000"


def _ground(grid: Grid) -> Iterator[Line]:
    """One line over a section, and a net of lines over a volume."""
    if grid.surface is None:
        return
    places = np.meshgrid(*map(array, grid.axes()[1:]), indexing="ij")
    points = np.stack([*reversed(places), array(grid.surface)], -1)
    lines = [points] if grid.ndim == 2 else [*points, *points.swapaxes(0, 1)]
    yield from (("GROUND", line) for line in lines)


def _interfaces(scene: Scene) -> Iterator[Line]:
    """The part that no ray reaches has a layer of its own, and so have the two deviations."""
    for number, (x, z, z_std, sampled) in enumerate(scene.interfaces):
        layer = f"INTERFACE_{number}"
        is_sampled = sampled[:-1] & sampled[1:]
        for steps in np.split(np.arange(len(x) - 1), np.flatnonzero(np.diff(is_sampled)) + 1):
            points = np.stack([x, z], -1)[steps[0] : steps[-1] + 2]
            yield (layer if is_sampled[steps[0]] else f"{layer}_CONTINUED"), points
        for side in (-2, 2):
            yield f"{layer}_ERROR_BAND", np.stack([x, z + side * z_std], -1)


def _contours(scene: Scene, name: str) -> Iterator[Line]:
    """Those of the report, with a layer for each value. A volume has them on each of its levels."""
    from contourpy import contour_generator

    model = scene.model(View())
    levels = round_levels(scale_between(name, *usual_limits(model, name)))
    is_volume = model[name].ndim == 3
    for maps in [model.sel(z=z) for z in model["z"]] if is_volume else [model]:
        up, across = (maps[dim].values for dim in maps[name].dims)
        tracer = contour_generator(across, up, contour_values(maps, name, scene))
        for level in levels:
            for line in map(np.asarray, tracer.lines(level)):
                elevation = [np.full(len(line), maps["z"])] if is_volume else []
                yield f"{name.upper()}_{level:g}", np.column_stack([line, *elevation])


def _rock(tomogram: Tomogram) -> Iterator[Line]:
    """The contours of its elevation under an area, each at its own height."""
    if tomogram.grid.ndim == 3 and "rock" in tomogram.summary:
        for level, line in rock_contours(tomogram, "elevation"):
            yield "ROCK_CONTOURS", np.column_stack([line, np.full(len(line), level)])


def write_dxf(tomogram: Tomogram, path: Path, name: str) -> None:
    """The ground, any interfaces, rock and holes, the contours of one map, and the sensors."""
    import ezdxf

    grid = tomogram.grid
    scene = scene_of(tomogram)
    document = ezdxf.filemanagement.new(RELEASE, units=ezdxf.units.M)
    space = document.modelspace()

    def on_layer(layer: str) -> dict[str, Any]:
        if layer not in document.layers:
            document.layers.add(layer)
        return {"layer": layer}

    lines = (*_ground(grid), *_interfaces(scene), *_rock(tomogram), *_contours(scene, name))
    for layer, points in lines:
        on_the_map = grid.on_map(torch.from_numpy(points).double())
        space.add_polyline3d(on_the_map.tolist(), dxfattribs=on_layer(layer))
    survey, _ = tomogram.corrections.applied(tomogram.picks.survey, 0.0)
    for layer, ends in (("SOURCES", survey.sources), ("RECEIVERS", survey.receivers)):
        for point in distinct(ends)[0].tolist():
            space.add_point(point, dxfattribs=on_layer(layer))
    for hole, entry in zip(scene.holes, tomogram.summary.get("boreholes", []), strict=True):
        top = (*entry["position_m"], hole.top[-1])
        bottom = (*entry["position_m"], hole.top[-1] - np.nanmax(hole.depths))
        space.add_line(top, bottom, dxfattribs=on_layer("BOREHOLES"))
        # In CAD, two per cent signs start a control code.
        name_as_text = hole.name.replace("%%", "%%%%%%")
        space.add_text(name_as_text, dxfattribs=on_layer("BOREHOLES") | {"insert": top})
    document.saveas(path)
