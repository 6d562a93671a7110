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
from torchtomo.drawing.figure import FORMATS, save_for_print
from torchtomo.errors import InputError, collected_warnings
from torchtomo.io.results.folder import stored_reading
from torchtomo.io.tables.writing import check_table_name, write_table
from torchtomo.paths import refuse_overwriting, staged_file

if TYPE_CHECKING:
    from torchtomo.columns.statics import Statics
    from torchtomo.report.additions import Addition

result_argument = click.argument("result", type=Path, metavar="DIR")
table_output = option(
    "-o",
    "--output",
    type=Path,
    metavar="FILE",
    help="Write only the table (CSV, .xlsx) or the figure (.png, .pdf, .svg), and leave DIR alone.",
)


def _hand_over(
    addition: "Addition", result: Path, output: Path | None, notices: Sequence[str]
) -> None:
    from torchtomo.report.additions import add_to_result

    if output is None:
        add_to_result(result, addition, notices)
        written = [result / name for name, table in addition.tables.items() if table]
        say(*(f"table: {path}" for path in written), where_to_look(result))
        return
    # The depths to a velocity, if those were asked for.
    *_, table = filter(None, addition.tables.values())
    refuse_overwriting([output], result_files(result))
    if output.suffix.lower() in FORMATS:
        with staged_file(output) as scratch:
            save_for_print(addition.section.drawing, scratch)
    else:
        write_table(output, table)


def _into_headers(found: "Statics", result: Path, records: Sequence[str], output: Path) -> None:
    """Of the named `records`, or else of the result's own, read as they were then."""
    from torchtomo.io.exports.headers import write_statics_to_headers
    from torchtomo.io.records.opening import open_records

    stored = {} if records else stored_reading(result / "picks.csv")
    if not (paths := records or stored.get("records")):
        raise InputError(f"{result} does not say which records it came from; give --records")
    files = open_records(paths, tt.ReadOptions(**stored.get("options", {})))
    refuse_overwriting([output], [*result_files(result), *(file.path for file in files)])
    write_statics_to_headers(found.table, found.is_source, files, output)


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

    check_table_name(output or "", FORMATS)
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
@option(
    "--records",
    multiple=True,
    metavar="FILE",
    help="With -o NAME.sgy: the SEG-Y whose copy gets the statics.  [default: the result's own]",
)
def statics(result: Path, output: Path | None, records: tuple[str, ...], **settings: Any) -> None:
    """Add refraction statics for each sensor to a result."""
    from torchtomo.io.exports.headers import SEGY_ENDINGS
    from torchtomo.report.additions import of_statics

    check_table_name(output or "", [*FORMATS, *SEGY_ENDINGS])
    is_a_copy = output is not None and output.suffix.lower() in SEGY_ENDINGS
    if records and not is_a_copy:
        raise InputError("--records does nothing unless -o ends in .sgy; leave it out")
    with collected_warnings() as notices:
        found = tt.statics(tt.read_result(result), **settings)
    say(*found.verdict())
    if output is not None and is_a_copy:
        _into_headers(found, result, records, output)
    else:
        _hand_over(of_statics(found), result, output, notices)
