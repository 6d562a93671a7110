"""Write a tomogram's result folder, with its report."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from torchtomo.data.gather import Gather
from torchtomo.io.folder import result_folder
from torchtomo.io.results import stored_summary, write_model
from torchtomo.output_processes import Job
from torchtomo.paths import PathLike
from torchtomo.report import figures
from torchtomo.report.page import Section, write_page
from torchtomo.tomogram import Tomogram
from torchtomo.tomogram.arrays import as_arrays, sensor_positions
from torchtomo.tomogram.verdict import verdict

_RESIDUAL = (
    "Where the residual is positive the rays still arrive late, so the velocity is too high; where it is negative, "
    "too low."
)
_MAP_SECTIONS = (
    (
        "velocity",
        ("velocity", "true_velocity"),
        "Velocity",
        "Stars are sources and triangles are receivers. Cells that the data do not constrain are faded: they show "
        "the starting model and the smoothing, not the ground.",
    ),
    (
        "uncertainty",
        ("velocity_std", "velocity_spread", "coverage"),
        "Uncertainty and coverage",
        "The standard deviation carries the pick errors and the gaps between rays through to each cell. It assumes "
        "isotropic ground and the right geometry. Coverage is the length of ray in each cell; many parallel rays "
        "still leave a cell uncertain.",
    ),
    (
        "quality",
        ("quality", "residual"),
        "Signal quality and residual",
        "Quality is the mean weight of the rays in a cell, from their signal-to-noise ratio. Low quality makes the "
        "velocity less reliable, and can itself be a finding: it may mean absorbing ground, such as a fractured zone "
        f"or a cavity. {_RESIDUAL}",
    ),
    (
        "checkerboard",
        ("checkerboard", "checkerboard_recovered"),
        "Checkerboard test",
        "A pattern of ±10 % in velocity was sent through the same rays, errors and regularisation. Features of this "
        "size can be believed only where it comes back.",
    ),
)


def _sections(tomogram: Tomogram, gathers: Sequence[Gather] | None) -> Iterator[Section]:
    """One by one, so that the first are being drawn while the rays of a later one are traced."""
    arrays, sensors = as_arrays(tomogram), sensor_positions(tomogram)
    draw_maps = partial(Job, "torchtomo.drawing.maps:draw_maps", arrays)
    if description := tomogram.summary.get("layout"):
        text = f"{description} If that is not so, say what is with --layout."
        drawing = Job(
            "torchtomo.drawing.survey:draw_layout", arrays, sensors, figures.sample_links(tomogram)
        )
        yield Section("layout", "The layout as understood", text, drawing)
    present = set(arrays["data_vars"]) - ({"quality"} if tomogram.picks.quality is None else set())
    for name, maps, heading, text in _MAP_SECTIONS:
        if shown := [m for m in maps if m in present]:
            if shown == ["residual"]:
                heading, text = "Residual", _RESIDUAL
            yield Section(name, heading, text, draw_maps(shown, sensors))
    if tomogram.summary.get("one_fan"):
        text = (
            "All rays leave one place, so they give velocity against depth and little else. Away from the "
            "hole, the section assumes that the layers are nearly flat. The band is two standard deviations."
        )
        log = Job("torchtomo.drawing.maps:draw_log", *figures.down_the_hole(tomogram))
        yield Section("log", "Velocity down the hole", text, log)
    text = "Paths through the final model." + " Every ray is projected onto each slice." * (
        tomogram.grid.ndim == 3
    )
    yield Section(
        "rays", "Rays", text, draw_maps(["velocity"], sensors, figures.sample_rays(tomogram))
    )
    if gathers:
        text = "Each trace is scaled to its first arrival and clipped. Bars reach one standard error to either side."
        panels = figures.sample_gathers(tomogram, gathers)
        yield Section(
            "gathers",
            "Sample gathers",
            text,
            Job("torchtomo.drawing.gathers:picked_gathers", panels),
        )
    pairs, history = figures.used_pairs(tomogram), tomogram.summary["fit"]["rms_history_s"]
    text = "Observed and predicted times, with one colour for each shot."
    yield Section(
        "traveltimes",
        "Traveltimes",
        text,
        Job("torchtomo.drawing.fit:traveltime_curves", pairs, tomogram.grid.line is not None),
    )
    text = (
        "A sound fit leaves speckle. A stripe along one source points to its trigger or position, and one along a "
        "receiver to its planting or position. Grey pairs have no usable pick."
    )
    yield Section(
        "residuals", "Residuals", text, Job("torchtomo.drawing.fit:residuals", pairs, history)
    )


def write_report(
    tomogram: Tomogram,
    folder: Path,
    name: str,
    gathers: Sequence[Gather] | None,
    more: Sequence[Section] = (),
) -> None:
    summary = tomogram.summary
    fit = {key: value for key, value in summary["fit"].items() if key != "rms_history_s"}
    tables = {"Settings": summary["settings"], "Fit": fit, "Reciprocity": summary["reciprocity"]}
    tables |= {"Picking": summary.get("picking", {}), "Imaging": summary.get("imaging", {})}
    tables["Input"] = {"files": summary["inputs"]} if summary.get("inputs") else {}
    sections = chain(_sections(tomogram, gathers), more)
    write_page(
        folder,
        f"Velocity tomogram: {name}",
        verdict(tomogram),
        summary["warnings"],
        sections,
        tables,
    )


def write_result(
    tomogram: Tomogram,
    folder: PathLike,
    *,
    gathers: Sequence[Gather] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write model.nc, picks.csv, summary.json, report.html and its figures, or nothing if any of them fails.

    With the `gathers` that were picked, the report shows some. `inputs` are files that must not be overwritten.
    """
    with result_folder(folder, stored_summary(tomogram, gathers), inputs) as scratch:
        write_model(tomogram, scratch)
        write_report(tomogram, scratch, Path(folder).resolve().name, gathers)
