"""The commands that read a profile or statics off a result."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import numbers, say
from torchtomo.cli.options import number_option, option
from torchtomo.cli.tomography import result_files, where_to_look
from torchtomo.errors import collected_warnings
from torchtomo.paths import refuse_overwriting

if TYPE_CHECKING:
    from torchtomo.report.additions import Addition

result_argument = click.argument("result", type=Path, metavar="DIR")
table_output = option(
    "-o",
    "--output",
    type=Path,
    metavar="FILE",
    help="Write only the table, and leave the folder as it is.",
)


def _hand_over(
    addition: "Addition", result: Path, output: Path | None, notices: Sequence[str]
) -> None:
    from torchtomo.io.tables.table import write_table
    from torchtomo.report.additions import add_to_result

    if output is None:
        add_to_result(result, addition, notices)
        written = [result / name for name, table in addition.tables.items() if table]
        say(*(f"table: {path}" for path in written), where_to_look(result))
        return
    # The depths to a velocity, if those were asked for.
    *_, table = filter(None, addition.tables.values())
    refuse_overwriting([output], result_files(result))
    write_table(output, table)


@options.command()
@result_argument
@table_output
@option("--at", metavar="X[,Y]", help="Where.  [default: the middle, or a downhole test's hole]")
@options.file_option("--hole", "A collar and deviation log, to follow down.")
@number_option("--depth", "METRES", "Of the time average.  [default: 30, or the trusted depth]")
@number_option("--velocity", "M/S", "Also find the depth to this velocity under the whole model.")
@options.wave
def profile(
    result: Path, output: Path | None, at: str | None, hole: Path | None, **settings: Any
) -> None:
    """Add a velocity profile to a result, with Vs30 or the like."""
    import numpy as np

    from torchtomo.io.records.holes import hole_positions
    from torchtomo.report.additions import of_profile

    tomogram = tt.read_result(result)
    points = None
    if hole is not None:
        refuse_overwriting([output] if output else [], [hole])
        grid = tomogram.grid
        length = hole_positions(hole, np.zeros(1))[0, 2] - grid.origin[0]
        step = grid.spacing[0] / 2
        points = hole_positions(hole, np.arange(0, max(length, step), step))
    place = None if at is None else numbers("--at", at, "250 or 250,40")
    settings["wave"] = settings["wave"] or "auto"
    with collected_warnings() as notices:
        found = tt.profile(tomogram, place, hole=points, **settings)
    say(*found.verdict())
    _hand_over(of_profile(found), result, output, notices)


@options.command()
@result_argument
@table_output
@number_option("--datum", "METRES", "Its elevation.  [default: the mean ground level]")
@number_option(
    "--replacement-velocity", "M/S", "Between the base and the datum.  [default: the rock's]"
)
@number_option(
    "--base", "METRES", "Strip the ground down to this elevation.  [default: to the rock]"
)
def statics(result: Path, output: Path | None, **settings: Any) -> None:
    """Add refraction statics for each sensor to a result."""
    from torchtomo.report.additions import of_statics

    with collected_warnings() as notices:
        found = tt.statics(tt.read_result(result), **settings)
    say(*found.verdict())
    _hand_over(of_statics(found), result, output, notices)
