"""Maps of a tomogram: sections in 2-D, and slices in 3-D."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from torchtomo.drawing import overlays
from torchtomo.drawing.arrangement import Slice, arrange, slice_rows
from torchtomo.drawing.colouring import colours_for, number_the_bar, pixels
from torchtomo.drawing.contours import asked_levels, contour_values, round_levels
from torchtomo.drawing.figure import READABLE, new_figure
from torchtomo.drawing.hints import Axes, Dataset, Figure, Normalize, ScalarMappable
from torchtomo.drawing.scene import Scene, axis_label, cropped
from torchtomo.drawing.styles import style_of
from torchtomo.drawing.view import View
from torchtomo.errors import InputError

DIGIT_WIDTH, TICK_GAP = 0.12, 0.25  # inches
MOST_TICKS = 8
# Where a colour bar stands beside a user's own axes: its left, bottom, width and height in theirs.
BESIDE_THE_AXES = (1.02, 0.0, 0.02, 1.0)
USUAL_VIEW = View()


def _outer_edges(nodes: np.ndarray) -> tuple[float, float]:
    half_cell = (nodes[1] - nodes[0]) / 2
    return nodes[0] - half_cell, nodes[-1] + half_cell


def _frame(axes: Axes, cut: Slice) -> None:
    """Its limits, its labels, and as many ticks as there is room for: map coordinates are long."""
    across, up = cut.axes
    axes.set(xlim=cut.limits[0], ylim=cut.limits[1], aspect=cut.exaggeration)
    axes.set(xlabel=axis_label(across), ylabel=axis_label(up))
    digits = len(f"{np.abs(across.values).max():.0f}")
    room = axes.bbox.width / axes.figure.dpi / (DIGIT_WIDTH * digits + TICK_GAP)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(
        "x", nbins=int(np.clip(room, 1, MOST_TICKS)), min_n_ticks=1 if room < 1 else 2
    )
    if cut.exaggeration != 1:
        note = f"vertical exaggeration {cut.exaggeration:g}×"
        axes.annotate(
            note, (1, 0), (0, -24), "axes fraction", "offset points", ha="right", va="top", size=9
        )


def _paint(axes: Axes, cut: Slice, name: str, colours: ScalarMappable) -> None:
    across, up = cut.axes
    axes.imshow(
        pixels(cut.maps, name, colours),
        origin="lower",
        extent=(*_outer_edges(across.values), *_outer_edges(up.values)),
        interpolation="bilinear" if style_of(name).is_smooth else "nearest",
    )
    if cut.has_sky:
        sky = max(cut.limits[1][1], _outer_edges(up.values)[1])
        axes.fill_between(across, cut.maps["surface"], sky, color="white", lw=0, zorder=2.1)
        axes.plot(across, cut.maps["surface"], color="0.2", lw=0.8, zorder=2.2)
    _frame(axes, cut)


def _levels(maps: Dataset, name: str, colours: ScalarMappable, view: View) -> np.ndarray:
    wanted = style_of(name).has_contours if view.contours is None else view.contours
    if isinstance(wanted, bool):
        return round_levels(cast(Normalize, colours.norm)) if wanted else np.empty(0)
    return asked_levels(wanted, maps[name].values)


def _draw_structure(
    axes: Axes, cut: Slice, name: str, colours: ScalarMappable, scene: Scene, view: View
) -> None:
    """Contours, interfaces and logs, as far as this kind of map has them."""
    style = style_of(name)
    maps = cut.maps
    interfaces = scene.interfaces if style.has_interfaces else ()
    values = contour_values(maps, name, scene)
    overlays.draw_contours(axes, cut, values, _levels(maps, name, colours, view))
    for interface in interfaces:
        overlays.draw_interface(axes, interface)
    if interfaces and style.has_contours:
        tops = scene.tops(cut.axes[0].values)
        overlays.label_layers(axes, maps, tops, scene.layer_velocities, ~np.ma.getmaskarray(values))
    if style.has_anomalies and "anomaly" in maps:
        overlays.outline_anomalies(axes, cut)
    # In a plan of a volume, a hole is only a point.
    is_plan = bool(cut.title) and "z" not in maps.dims
    if style.has_logs and scene.logs is not None and not is_plan:
        overlays.draw_logs(axes, scene.logs[:, cut.columns], scene.logs[:, -1], colours)
    if style.has_fast_direction and not is_plan:
        overlays.draw_fast_direction(axes, maps, colours.get_clim()[1])


def _draw_slice(
    axes: Axes, cut: Slice, name: str, colours: ScalarMappable, scene: Scene, view: View
) -> None:
    from matplotlib.collections import LineCollection

    _paint(axes, cut, name, colours)
    if scene.paths:
        rays = [path[:, cut.columns] for path in scene.paths]
        axes.add_collection(
            LineCollection(rays, colors="k", linewidths=0.3, alpha=0.5), autolim=False
        )
    else:
        _draw_structure(axes, cut, name, colours, scene, view)
    overlays.draw_holes(axes, cut, scene.holes)
    overlays.draw_crossings(axes, scene.crossings)
    overlays.mark_sensors(axes, *(cut.within(points) for points in scene.sensors))
    axes.set_gid(READABLE)


def _title(meaning: str, scene: Scene, view: View) -> str:
    if view.title is not None:
        return view.title
    if scene.paths:
        return f"{len(scene.paths)} rays over the {meaning}"
    return meaning[0].upper() + meaning[1:]


def _panels(
    rows: list[list[Slice]], count: int, own_axes: Axes | None
) -> tuple[Figure, list[list[Axes]]]:
    """For each map, the axes of its slices and then those of its colour bar."""
    if own_axes is None:
        height, width, places = arrange(rows, count)
        figure = new_figure(height, width)
        return figure, [[figure.add_axes(box) for box in boxes] for boxes in places]
    if count > 1 or rows[0][0].title:
        raise InputError(
            "`ax` holds one map of a 2-D model; leave it out for more, or for a volume"
        )
    return own_axes.figure.figure, [[own_axes, own_axes.inset_axes(BESIDE_THE_AXES)]]


def draw_maps(
    scene: Scene, names: Sequence[str], view: View = USUAL_VIEW, own_axes: Axes | None = None
) -> Figure:
    """The maps of these `names`. In 3-D, sensors, logs and rays are projected onto each slice."""
    whole = scene.model(view)
    scene = scene.in_view(view)
    known = [str(name) for name in whole if whole[name].dims == whole["velocity"].dims]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"there is no map {unknown[0]!r}; choose from {', '.join(known)}")
    rows = slice_rows(cropped(whole, view, shows_rays=bool(scene.paths)), view)
    slices = [cut for row in rows for cut in row]
    figure, panels = _panels(rows, len(names), own_axes)
    for name, (*every_axes, bar) in zip(names, panels, strict=True):
        colours = colours_for(whole, name, view)
        title = _title(whole[name].attrs["long_name"], scene, view)
        for cut, axes in zip(slices, every_axes, strict=True):
            _draw_slice(axes, cut, name, colours, scene, view)
            heading = ": ".join(filter(None, [view.title, cut.title])) if cut.title else title
            axes.set_title(heading, fontsize=10, y=1.01, parse_math=False)
        # The titles of a volume's slices say where they are, so its bar must say what they show.
        is_named = not slices[0].title and view.title is None
        label = (
            whole[name].attrs["units"].removeprefix("1") if is_named else axis_label(whole[name])
        )
        number_the_bar(figure.colorbar(colours, bar, label=label))
    return figure
