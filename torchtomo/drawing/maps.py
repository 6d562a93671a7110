"""Maps of a tomogram: sections in 2-D, and slices in 3-D."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchtomo.drawing import FADE
from torchtomo.drawing.arrangement import arrange, slice_rows
from torchtomo.drawing.figure import new_figure, spaced_figure
from torchtomo.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

_SIGNED = ("residual", "change", "checkerboard", "checkerboard_recovered")
_VELOCITIES = (
    "velocity",
    "velocity_runner_up",
    "velocity_if_anisotropic",
    "velocity_fast",
    "velocity_slow",
    "vs",
)
_ELASTIC = ("vp_vs", "poisson", "shear_modulus", "young_modulus", "bulk_modulus")
_FADED = (*_VELOCITIES, *_ELASTIC, "velocity_ratio", "checkerboard_recovered")
_WITH_INTERFACES = ("velocity", "true_velocity")
_BY_CELL = ("coverage", "quality", "residual")  # which are not smooth, and are not drawn so
_COLOURS = {
    "coverage": "cividis",
    "quality": "cividis",
    "velocity_ratio": "YlOrRd",
    "fast_dip": "twilight",
}
_COLOURS |= dict.fromkeys((*_VELOCITIES, *_ELASTIC, "true_velocity"), "viridis")
_COLOURS |= dict.fromkeys(_SIGNED, "RdBu_r")
# Maps that are drawn on another's scale, so that the two can be compared.
_SCALE_OF = {
    "true_velocity": ["velocity"],
    "velocity_runner_up": ["velocity"],
    "velocity_if_anisotropic": ["velocity"],
    "velocity_fast": ["velocity_fast", "velocity_slow"],
    "velocity_slow": ["velocity_fast", "velocity_slow"],
    "checkerboard_recovered": ["checkerboard"],
}
_FIXED_SCALES = {"quality": (0, 1), "fast_dip": (-90, 90)}

# A colour scale runs between these quantiles of the crossed cells, or to this one of their size.
COLOURED_QUANTILES = (0.002, 0.995)
SIGNED_QUANTILE = 0.99
# Deviations that span more than the first ratio get a logarithmic scale, of at most the second.
LOGARITHMIC_FROM, WIDEST_SCALE = 8, 300
NARROWEST_SCALE = (0.99, 1.005)  # about a uniform value
# The scale of a ratio reaches at least this, so that noise does not look like anisotropy.
LEAST_TOP_RATIO = 1.1
# For the same reason, the scale of Vp/Vs or a modulus spans at least so many of its deviations.
FEWEST_STDS = 10
# So many ticks along a map's longer side show the fast direction. At the top of the ratio's scale
# they fill this share of the gap between them.
DIRECTION_TICKS, LONGEST_TICK = 18, 0.9
# An unconstrained cell keeps this much of its colour, over a grey of this lightness.
FADED_COLOUR, FADED_GREY = 0.15, 0.9
# A change fades in between so many of its deviations.
CHANGE_FADE = (1, 2)
IMPOSSIBLE_COLOUR = (0.9, 0.1, 0.6)
SKY = 0.04  # of a section's height, left white above it
# A section is shown to this share of the rays' depth below them.
BELOW_THE_RAYS = 0.2
# A tick's label takes so many inches a digit, and so many more beside it.
DIGIT_WIDTH, TICK_GAP = 0.12, 0.25
MOST_TICKS = 8
# The white edges of more markers than this would merge into a band.
MOST_EDGED_MARKERS = 200


class Interface(NamedTuple):
    """One of a layered section. Each array is (nodes,)."""

    x: np.ndarray
    z: np.ndarray
    z_std: np.ndarray
    sampled: np.ndarray


def _stem(name: str) -> str:
    """A map's name without the number of any repeat."""
    return name.rstrip("0123456789").removesuffix("_")


def _in_readable_units(model: "xarray.Dataset") -> "xarray.Dataset":
    """Changes in per cent, and moduli in MPa."""
    for name, values in model.items():
        is_change = "change" in str(name)
        if is_change or values.attrs["units"] == "Pa":
            factor, unit = (100, "%") if is_change else (1e-6, "MPa")
            model[name] = (factor * values).assign_attrs(values.attrs, units=unit)
    return model


def _scale(model: "xarray.Dataset", name: str) -> "Normalize":
    from matplotlib.colors import LogNorm, Normalize

    if name in _FIXED_SCALES:
        return Normalize(*_FIXED_SCALES[name])
    # All repeats share one scale.
    alike = _SCALE_OF.get(name) or [each for each in map(str, model) if _stem(each) == _stem(name)]
    crossed = model[alike].where(model["coverage"] > 0).to_array().values
    crossed = crossed[np.isfinite(crossed)]
    if _stem(name) == "change":
        limit = float(np.abs(crossed).max()) or 1.0
        return Normalize(-limit, limit)
    if name in _SIGNED:
        limit = float(np.quantile(np.abs(crossed), SIGNED_QUANTILE)) or 1.0
        return Normalize(-limit, limit)
    low, high = np.quantile(crossed, COLOURED_QUANTILES)
    if name in _ELASTIC:
        spare = max(FEWEST_STDS * float(model[f"{name}_std"].median()) - (high - low), 0)
        return Normalize(low - spare / 2, high + spare / 2)
    if name == "velocity_ratio":
        return Normalize(1, max(high, LEAST_TOP_RATIO))
    if name == "coverage" or (name == "velocity_std" and high > LOGARITHMIC_FROM * low > 0):
        return LogNorm(max(low, high / WIDEST_SCALE), high)
    return Normalize(min(low, NARROWEST_SCALE[0] * high), NARROWEST_SCALE[1] * high)


def axis_label(variable: "xarray.DataArray") -> str:
    """Its meaning, and its unit if it has one."""
    unit = variable.attrs["units"]
    return variable.attrs["long_name"] + ("" if unit == "1" else f" ({unit})")


def _pixels(maps: "xarray.Dataset", name: str, colours: "ScalarMappable") -> np.ndarray:
    values = maps[name].where(maps[name] > 0) if name == "coverage" else maps[name]
    pixels = colours.to_rgba(np.ma.masked_invalid(values.values))
    kept = np.ones(values.shape)
    if name in _FADED:
        constraint = maps["vs_constraint" if name in ("vs", *_ELASTIC) else "constraint"]
        kept = np.interp(constraint.fillna(0).values, FADE, (FADED_COLOUR, 1))
    if _stem(name) == "change":
        clearness = abs(values) / maps[name.replace("change", "change_std")]
        kept = np.interp(clearness.fillna(0).values, CHANGE_FADE, (FADED_COLOUR, 1))
    pixels[..., :3] = kept[..., None] * (pixels[..., :3] - FADED_GREY) + FADED_GREY
    if name in _ELASTIC:
        pixels[maps["impossible"].values > 0, :3] = IMPOSSIBLE_COLOUR
    return pixels


def _outer_edges(nodes: np.ndarray) -> tuple[float, float]:
    half_cell = (nodes[1] - nodes[0]) / 2
    return nodes[0] - half_cell, nodes[-1] + half_cell


def _fit_ticks(axes: "Axes", coordinates: np.ndarray) -> None:
    """As many along the bottom as there is room for: map coordinates are long."""
    digits = len(f"{np.abs(coordinates).max():.0f}")
    room = axes.bbox.width / axes.figure.dpi / (DIGIT_WIDTH * digits + TICK_GAP)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(
        "x", nbins=int(np.clip(room, 1, MOST_TICKS)), min_n_ticks=1 if room < 1 else 2
    )


def _draw_slice(axes: "Axes", maps: "xarray.Dataset", name: str, colours: "ScalarMappable") -> None:
    up, across = (maps[str(dim)] for dim in maps[name].dims)
    left, right = _outer_edges(across.values)
    bottom, top = _outer_edges(up.values)
    axes.imshow(
        _pixels(maps, name, colours),
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest" if name in _BY_CELL else "bilinear",
    )
    if "surface" in maps and up.name == "z":
        sky = top + SKY * (top - bottom)
        axes.fill_between(across, maps["surface"], sky, color="white", lw=0)
        axes.plot(across, maps["surface"], color="0.2", lw=0.8)
        axes.set(xlim=across.values[[0, -1]], ylim=(bottom, sky))
    axes.set(xlabel=axis_label(across), ylabel=axis_label(up))
    _fit_ticks(axes, across.values)


def _draw_interface(axes: "Axes", interface: Interface) -> None:
    """Within two standard deviations, and dotted where no ray reaches it."""
    x, z, std, sampled = interface
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.fill_between(x, z - 2 * std, z + 2 * std, color="w", alpha=0.35, lw=0)
    axes.plot(x, z, color="crimson", lw=0.8, ls=":")
    axes.plot(x, np.where(sampled, z, np.nan), color="crimson", lw=1.2)
    axes.set(**limits)


def _draw_fast_direction(axes: "Axes", maps: "xarray.Dataset", top_ratio: float) -> None:
    """Ticks that grow with the ratio, where the data constrain it."""
    from matplotlib.collections import LineCollection

    up, across = (maps[str(dim)] for dim in maps["fast_dip"].dims)
    gap = max(np.ptp(up.values), np.ptp(across.values)) / DIRECTION_TICKS
    lines = {
        each.name: np.arange(each.values[0] + gap / 2, each.values[-1], gap)
        for each in (up, across)
    }
    ticks = maps.sel(lines, method="nearest")
    centres = np.stack(np.meshgrid(ticks[across.name], ticks[up.name]), -1)
    length = LONGEST_TICK * gap * (ticks["velocity_ratio"].values - 1) / (top_ratio - 1)
    dip = np.radians(ticks["fast_dip"].values)
    half = length[..., None] * np.stack([np.cos(dip), np.sin(dip)], -1) / 2
    shown = np.stack([centres - half, centres + half], -2)[ticks["constraint"].values > FADE[0]]
    axes.add_collection(LineCollection(list(shown), colors="k", linewidths=1), autolim=False)


def mark_sensors(axes: "Axes", sources: np.ndarray, receivers: np.ndarray) -> None:
    """Stars for the sources and triangles for the receivers, each (n, 2)."""
    edged: dict[str, Any] = {"mec": "w", "mew": 0.3, "clip_on": False}
    plain = edged if len(receivers) < MOST_EDGED_MARKERS else edged | {"mew": 0}
    axes.plot(*receivers.T, "v", ms=3, color="k", label="receivers", **plain)
    axes.plot(*sources.T, "*", ms=7, color="crimson", label="sources", **edged)


def _down_to_the_rays(model: "xarray.Dataset") -> "xarray.Dataset":
    """The grid is made deeper than any ray goes, and that part says nothing."""
    if "z" not in model.dims:
        return model
    z = model["z"].values
    reached = z[(model["coverage"].values > 0).reshape(len(z), -1).any(-1)]
    floor = reached.min() - BELOW_THE_RAYS * np.ptp(reached)
    return model.isel(z=slice(max(int(np.searchsorted(z, floor)) - 1, 0), None))


def _colour_bar(axes: "Axes", colours: "ScalarMappable", label: str) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

    axes.figure.colorbar(colours, axes, label=label)
    if isinstance(colours.norm, LogNorm):
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.locator_params("y", nbins=6)


def draw_maps(
    arrays: dict[str, Any],
    names: Sequence[str],
    sensors: Sequence[np.ndarray],
    paths: Sequence[np.ndarray] = (),
    interfaces: Sequence[Interface] = (),
) -> "Figure":
    """The maps of these `names`, from the model as a dictionary of `arrays`.

    `sensors`, which are the sources and the receivers, and the `paths` of any rays are rows of the
    model's coordinates. In 3-D they are projected onto each slice.
    """
    import xarray
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection

    model = _in_readable_units(_down_to_the_rays(xarray.Dataset.from_dict(arrays)))
    known = [str(name) for name in model if model[name].dims == model["velocity"].dims]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"there is no map {unknown[0]!r}; choose from {', '.join(known)}")
    rows = slice_rows(model)
    slices = [cut for row in rows for cut in row]
    height, width, places = arrange(rows, len(names))
    figure = new_figure(height, width)
    for name, (*boxes, bar) in zip(names, places, strict=True):
        colours = ScalarMappable(_scale(model, name), _COLOURS.get(_stem(name), "magma"))
        meaning = model[name].attrs["long_name"]
        title = (
            f"{len(paths)} rays over the {meaning}" if paths else meaning[0].upper() + meaning[1:]
        )
        for cut, box in zip(slices, boxes, strict=True):
            axes = figure.add_axes(box)
            _draw_slice(axes, cut.maps, name, colours)
            for interface in interfaces if name in _WITH_INTERFACES and not paths else ():
                _draw_interface(axes, interface)
            if name == "velocity_ratio" and (len(model.dims) == 2 or "z" in cut.maps.dims):
                _draw_fast_direction(axes, cut.maps, colours.get_clim()[1])
            rays = [path[:, cut.columns] for path in paths]
            axes.add_collection(
                LineCollection(rays, colors="w", linewidths=0.35, alpha=0.6), autolim=False
            )
            mark_sensors(axes, *(points[:, cut.columns] for points in sensors))
            axes.set_title(cut.title or title, fontsize=10, y=1.01)
        # The titles of a volume's slices say where they are, so its bar must say what they show.
        unit = model[name].attrs["units"].removeprefix("1")
        _colour_bar(
            figure.add_axes(bar), colours, axis_label(model[name]) if slices[0].title else unit
        )
    return figure


def draw_log(elevation: np.ndarray, velocity: np.ndarray, velocity_std: np.ndarray) -> "Figure":
    """Velocity down a hole, within two standard deviations."""
    figure = spaced_figure(6, 5)
    axes = figure.subplots()
    band = (velocity - 2 * velocity_std, velocity + 2 * velocity_std)
    axes.fill_betweenx(elevation, *band, alpha=0.25, lw=0)
    axes.plot(velocity, elevation)
    axes.set(xlabel="velocity (m/s)", ylabel="elevation (m)")
    axes.locator_params("x", nbins=6)
    axes.grid(alpha=0.3)
    return figure
