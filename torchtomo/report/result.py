"""Write a tomogram's result folder, with its report."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.grid import as_map
from torchtomo.drawing.absorption import draw_absorption_log, draw_measures
from torchtomo.drawing.angles import draw_angles
from torchtomo.drawing.columns import draw_log
from torchtomo.drawing.fit import draw_residuals, draw_traveltimes
from torchtomo.drawing.gathers import draw_picked_gathers
from torchtomo.drawing.levels import draw_levels
from torchtomo.drawing.maps import draw_maps
from torchtomo.drawing.readout import model_readout
from torchtomo.drawing.scene import Scene
from torchtomo.drawing.survey import draw_layout
from torchtomo.drawing.units import show_number
from torchtomo.errors import spelled
from torchtomo.io.results.folder import result_folder
from torchtomo.io.results.tomogram import stored_summary, write_model
from torchtomo.paths import PathLike
from torchtomo.report import captions, figures
from torchtomo.report.levels import level_logs
from torchtomo.report.page import Section, write_page
from torchtomo.report.site import site_sections, site_tables
from torchtomo.tomogram.arrays import variable
from torchtomo.tomogram.layer_words import about_the_choice
from torchtomo.tomogram.types import Tomogram, scene_of

# Left out of the report's tables: a figure shows the first, the second is an older name, and the
# verdict has the last.
_UNLISTED = ("rms_history_s", "anisotropy", "zones")
_TABLES = (
    "settings",
    "ellipse",
    "fit",
    "reciprocity",
    "picking",
    "imaging",
    "moduli",
    "attenuation",
)


def _maps_section(scene: Scene, name: str, heading: str, text: str, *names: str) -> Section:
    present = [name for name in names if name in scene.arrays["data_vars"]]
    return Section(name, heading, text, partial(draw_maps, scene, present))


def _joint_sections(tomogram: Tomogram, scene: Scene) -> Iterator[Section]:
    """Of a time-lapse, or of P with S."""
    maps = partial(_maps_section, scene)
    if "timelapse" in tomogram.summary:
        numbers = range(1, len(tomogram.other_picks) + 1)
        yield maps("changes", "Changes", captions.CHANGES, *(f"change_{n}" for n in numbers))
        limits = (f"{stem}_{n}" for n in numbers for stem in ("change_std", "detectable_change"))
        yield maps("detectable", "What could have been seen", captions.DETECTABLE, *limits)
    if "moduli" in tomogram.summary:
        yield maps("shear", "Shear velocity", captions.SHEAR, "vs", "vs_std")
        ratios = ("vp_vs", "vp_vs_std", "poisson", "poisson_std")
        yield maps("ratios", "Vp/Vs and Poisson's ratio", captions.RATIOS, *ratios)
    if "density" in tomogram.extras:
        kinds = ("shear", "young", "bulk")
        moduli = (f"{kind}_modulus{ending}" for kind in kinds for ending in ("", "_std"))
        yield maps("moduli", "Elastic moduli", captions.MODULI, *moduli)


def _absorption_sections(tomogram: Tomogram, scene: Scene) -> Iterator[Section]:
    if "attenuation" not in tomogram.summary:
        return
    maps = partial(_maps_section, scene)
    if tomogram.summary.get("one_fan"):
        drawing = partial(draw_absorption_log, *figures.down_the_hole(tomogram, "inverse_q"))
        yield Section("absorption", "Absorption down the hole", captions.ABSORPTION_LOG, drawing)
    else:
        names = ("velocity", "inverse_q", "attenuation")
        yield maps("absorption", "Absorption beside velocity", captions.ABSORPTION, *names)
        doubts = ("inverse_q_std", "absorbing_chance")
        yield maps("absorbing", "How sure the absorption is", captions.ABSORBING, *doubts)
    drawing = partial(draw_measures, *figures.wave_measures(tomogram))
    yield Section("waves", "The waves' measures", captions.WAVES, drawing)


def _anomaly_sections(tomogram: Tomogram, scene: Scene) -> Iterator[Section]:
    """Where rays cross the ground."""
    if "weak_chance" not in tomogram.extras:
        return
    yield _maps_section(scene, "weak", "Weak zones", captions.WEAK, "weak_chance", "hidden_width")
    if logs := [] if tomogram.grid.is_map else level_logs(tomogram.picks):
        yield Section("levels", "Level by level", captions.LEVELS, partial(draw_levels, logs))


def _grounds_section(
    tomogram: Tomogram, scene: Scene, grounds: Mapping[str, Tensor], text: str
) -> Section:
    """The `grounds` are velocities, by their titles."""
    grid = tomogram.grid
    more = {
        f"ground_{number}": variable(grid.names, as_map(velocity, grid), "m/s", title)
        for number, (title, velocity) in enumerate(grounds.items(), 1)
    }
    arrays = scene.arrays | {"data_vars": scene.arrays["data_vars"] | more}
    return _maps_section(
        scene._replace(arrays=arrays), "models", "Grounds that all fit", text, *more
    )


def _model_sections(tomogram: Tomogram) -> Iterator[Section]:
    scene = scene_of(tomogram)
    maps = partial(_maps_section, scene)
    text = captions.VELOCITY if tomogram.layers is None else captions.LAYERS
    text += f" {captions.LOGS}" * (scene.logs is not None)
    text += f" {captions.OUTLINES}" * bool(tomogram.summary.get("anomalies"))
    text += f" {captions.HOLES}" * bool(scene.holes)
    yield from site_sections(tomogram)
    velocity = maps("velocity", "Velocity", text, "velocity", "true_velocity")
    yield replace(velocity, readout=partial(model_readout, scene))
    yield from _joint_sections(tomogram, scene)
    yield from _absorption_sections(tomogram, scene)
    yield from _anomaly_sections(tomogram, scene)
    if rock := tomogram.summary.get("rock"):
        text = captions.ROCK.format(show_number(rock["velocity_m_s"]))
        yield maps("rock", "The chance of rock", text, "rock_chance")
    if description := tomogram.summary.get("layout"):
        text = spelled(f"{description} If that is not so, say what is with `layout`.")
        drawing = partial(draw_layout, scene.arrays, scene.sensors, figures.sample_links(tomogram))
        yield Section("layout", "The layout as understood", text, drawing)
    if grounds := figures.different_grounds(tomogram):
        text = f"{about_the_choice(tomogram.summary)} {captions.GROUNDS}"
        yield _grounds_section(tomogram, scene, grounds, text)
    if "velocity_if_anisotropic" in tomogram.extras:
        both = ("velocity", "velocity_if_anisotropic")
        yield maps("media", "The model beside an anisotropic one", captions.IF_ANISOTROPIC, *both)
    if tomogram.ratio is not None:
        both = ("velocity_fast", "velocity_slow")
        yield maps("fast", "Fast and slow velocity", captions.FAST_AND_SLOW, *both)
        yield maps("ratio", "Anisotropy", captions.RATIO, "velocity_ratio", "velocity_ratio_std")
        drawing = partial(draw_angles, figures.angled_pairs(tomogram))
        yield Section("angles", "Velocity against ray angle", captions.ANGLES, drawing)
    uncertainty = ("velocity_std", "velocity_spread", "coverage")
    yield maps("uncertainty", "Uncertainty and coverage", captions.UNCERTAINTY, *uncertainty)
    if tomogram.picks.quality is None:
        yield maps("quality", "Residual", captions.RESIDUAL, "residual")
    else:
        text = f"{captions.QUALITY} {captions.RESIDUAL}"
        yield maps("quality", "Signal quality and residual", text, "quality", "residual")
    if "checkerboard" in tomogram.extras:
        patterns = ("checkerboard", "checkerboard_recovered")
        yield maps("checkerboard", "Checkerboard test", captions.CHECKERBOARD, *patterns)
    if tomogram.summary.get("one_fan"):
        drawing = partial(draw_log, *figures.down_the_hole(tomogram))
        yield Section("log", "Velocity down the hole", captions.ONE_FAN, drawing)
    if tomogram.lines:
        return
    text = captions.RAYS_IN_A_VOLUME if tomogram.grid.ndim == 3 else captions.RAYS
    with_rays = scene._replace(paths=figures.sample_rays(tomogram))
    yield _maps_section(with_rays, "rays", "Rays", text, "velocity")


def _data_sections(tomogram: Tomogram, gathers: Sequence[Gather] | None) -> Iterator[Section]:
    if gathers:
        drawing = partial(draw_picked_gathers, figures.sample_gathers(tomogram, gathers))
        yield Section("gathers", "Sample gathers", captions.GATHERS, drawing)
    pairs = figures.fitted_pairs(tomogram)
    drawing = partial(draw_traveltimes, pairs, tomogram.grid.line is not None)
    yield Section("traveltimes", "Traveltimes", captions.TRAVELTIMES, drawing)
    drawing = partial(draw_residuals, pairs, tomogram.summary["fit"]["rms_history_s"])
    yield Section("residuals", "Residuals", captions.RESIDUALS, drawing)
    is_repeat = "timelapse" in tomogram.summary
    for number, picks in enumerate(tomogram.other_picks, 1):
        drawing = partial(draw_residuals, figures.fitted_pairs(replace(tomogram, picks=picks)), [])
        heading = f"Residuals of {f'repeat {number}' if is_repeat else 'the S picks'}"
        text = captions.REPEAT_RESIDUALS if is_repeat else captions.RESIDUALS
        yield Section(f"residuals_{number}", heading, text, drawing)


def _models_table(tomogram: Tomogram) -> dict[str, str]:
    """The weight of each kind, which a result of format 2 does not hold."""
    totals: dict[str, float] = defaultdict(float)
    for each in tomogram.summary.get("models", {}).get("candidates", []):
        if "weight" in each:
            totals[each["name"]] += each["weight"]
    return {name: f"{weight:.1%}" for name, weight in totals.items()}


def write_report(
    tomogram: Tomogram,
    folder: Path,
    name: str,
    gathers: Sequence[Gather] | None,
    more: Sequence[Section] = (),
    more_tables: Mapping[str, Mapping[str, object]] | None = None,
) -> None:
    """report.html and its figures. The first are drawn while the later ones are prepared."""
    summary = tomogram.summary
    tables = {
        key.capitalize(): {
            entry: value for entry, value in summary.get(key, {}).items() if entry not in _UNLISTED
        }
        for key in _TABLES
    }
    for number, repeat in enumerate(summary.get("timelapse", {}).get("repeats", []), 1):
        tables[f"Repeat {number}"] = repeat
    for number, row in enumerate(summary.get("anomalies", []), 1):
        tables[f"Anomaly {number}"] = row
    tables |= site_tables(tomogram)
    tables["The weight of each kind of model"] = _models_table(tomogram)
    tables |= {heading: dict(rows) for heading, rows in (more_tables or {}).items()}
    inputs = {"files": summary.get("inputs"), "coordinate system": summary.get("crs")}
    tables["Input"] = {name: value for name, value in inputs.items() if value}
    sections = chain(_model_sections(tomogram), _data_sections(tomogram, gathers), more)
    title = f"Velocity tomogram: {name}"
    write_page(folder, title, tomogram.verdict(), summary["warnings"], sections, tables)


def write_result(
    tomogram: Tomogram,
    folder: PathLike,
    *,
    gathers: Sequence[Gather] | None = None,
    inputs: Iterable[PathLike] = (),
    report: bool = True,
) -> None:
    """Write model.nc, picks.csv, summary.json and report.html, or nothing if any of them fails.

    The ensemble goes into draws.nc and members.nc. A layered result also gets interfaces.csv and
    layers.nc, and one of a refraction survey gets depth_to_rock.csv. Where rays cross the ground,
    anomalies.csv lists the zones that were found.

    Parameters
    ----------
    tomogram : Tomogram
        The result.
    folder : path
        An earlier result there is replaced. No other file is.
    gathers : sequence of Gather, optional
        Those that were picked. The report shows some, and `torchtomo review` can find their files.
    inputs : iterable of path
        Files that must not be overwritten, even if they are part of an earlier result.
    report : bool
        False leaves out report.html and its figures, which saves a batch a few seconds each.

    Examples
    --------
    >>> tt.write_result(tt.read_result("result"), "a copy")
    """
    with result_folder(folder, stored_summary(tomogram, gathers), inputs) as scratch:
        write_model(tomogram, scratch)
        if report:
            write_report(tomogram, scratch, Path(folder).resolve().name, gathers)
