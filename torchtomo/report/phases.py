"""The report and result folder of a phase classification."""

from collections.abc import Iterable
from pathlib import Path

from torchtomo.io.folder import result_folder
from torchtomo.io.phases import stored_summary, write_layers
from torchtomo.paths import PathLike
from torchtomo.phases.plots import plot_classes, plot_iterations, plot_memberships
from torchtomo.phases.types import Phases
from torchtomo.report.page import Section, write_page


def write_phases(
    result: Phases,
    folder: PathLike,
    *,
    offset: float | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write picks.csv, layers.csv, summary.json and report.html. `offset`, m, is where memberships are shown."""
    sections = [
        Section(
            "classes",
            "Classes",
            "Each pick has its likeliest class. Colour gives the layer; reflections are solid.",
            plot_classes(result),
        ),
        Section(
            "memberships",
            "Memberships",
            "Where two curves cross, a pick is shared between them.",
            plot_memberships(result, offset),
        ),
        Section(
            "iterations",
            "The model at each iteration",
            "Later iterations are darker.",
            plot_iterations(result),
        ),
    ]
    tables = {
        "Settings": result.summary["settings"],
        "Information criterion by layers (lower is better)": result.summary[
            "information_criterion"
        ],
    }
    with result_folder(folder, stored_summary(result), inputs) as scratch:
        write_layers(result, scratch)
        title = f"Layers and phases: {Path(folder).resolve().name}"
        write_page(scratch, title, result.describe(), result.summary["warnings"], sections, tables)
