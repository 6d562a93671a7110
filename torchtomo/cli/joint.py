"""The commands that invert several surveys, or several measures, together."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import Given
from torchtomo.cli.tomography import finish, result_files
from torchtomo.errors import InputError, warn
from torchtomo.io.results.folder import SUMMARY, check_folder, stored_reading

if TYPE_CHECKING:
    from torchtomo.io.records.load import Records


def _is_result(path: Path) -> bool:
    return (path / SUMMARY).is_file()


def _files_of(path: Path) -> list[Path]:
    """Those of a result or of a table, which must not be overwritten."""
    return result_files(path) if _is_result(path) else [path]


def _picks_of(given: Given, path: Path) -> "tt.Picks":
    """A table's, or a result's."""
    if _is_result(path):
        return tt.read_picks(path / "picks.csv").to(given.device)
    return given.picks(path)


def _records_of(given: Given, folder: Path, *, is_needed: bool = False) -> "Records | None":
    """Those that a result was made from, read as they were then."""
    if not (stored := stored_reading(folder / "picks.csv")):
        return None
    try:
        reading = tt.ReadOptions(**stored.get("options", {}))
        return tt.read_records(stored["records"], reading, device=given.device)
    except InputError as error:
        if is_needed:
            raise
        warn(f"the records of {folder} cannot be opened, so its picks are used: {error}")
        return None


def _survey(given: Given, path: Path) -> "tuple[tt.Picks | None, Records | None]":
    from torchtomo.io.records.opening import names_records

    if _is_result(path):
        return _picks_of(given, path), _records_of(given, path)
    if names_records(path):
        return None, given.records(path, for_a_model=True)
    return _picks_of(given, path), None


@options.command()
@click.argument("baseline", type=Path)
@click.argument("repeats", type=Path, nargs=-1, required=True, metavar="REPEAT...")
@options.result_output
@options.report
@options.reading
@options.reading_picks
@options.conditioning
@options.gridding
@options.any_ground
@options.fitting
@options.computing
def timelapse(baseline: Path, repeats: tuple[Path, ...], output: Path, **arguments: Any) -> None:
    """Find the change of velocity from a baseline to its repeats.

    Each is one survey: a picks table, a result folder, a record file or a folder of records.
    """
    given = Given(arguments)
    surveys: list[Any] = []
    inputs = []
    every_records = []
    for path in (baseline, *repeats):
        picks, records = _survey(given, path)
        if picks is None:
            surveys.append(records)
        else:
            surveys.append(picks if records is None else (picks, records))
        inputs += given.inputs(records) + ([] if picks is None else _files_of(path))
        every_records.append(records)
    inputs = list(dict.fromkeys(inputs))
    check_folder(output, inputs)
    first_records = next(filter(None, every_records), None)
    if first_records is None:
        given.refuse(options.READING, options.FINDING, reason="with picks", but=options.OF_THE_SITE)
    picking = None if first_records is None else given.pick_options(first_records)
    with given.shared() as writes:
        tomogram = tt.timelapse(surveys, picking, given.invert_options(), picker=given.picker())
    if writes:
        finish(tomogram, output, inputs, every_records[0], report=given["report"])


@options.command()
@options.records_argument
@options.result_output
@options.report
@options.option(
    "--constant-q/--no-constant-q",
    default=None,
    help="Whether the loss grows in proportion to frequency.  [default: unless it is radar]",
)
@options.reading
@options.conditioning
@options.choosing
@options.gridding
@options.any_ground
@options.fitting
@options.computing
def attenuation(output: Path, constant_q: bool | None, **arguments: Any) -> None:
    """Map the absorption 1/Q, beside the velocity.

    A result folder among RECORDS gives the picks and the velocity. If it knows its records, it is
    enough by itself.
    """
    from torchtomo.absorption.attenuation import require_transmitted

    given = Given(arguments)
    results = [Path(name) for name in given["records"] if _is_result(Path(name))]
    given["records"] = [name for name in given["records"] if Path(name) not in results]
    if len(results) > 1:
        raise InputError(f"{results[0]} and {results[1]} are both results; give one")
    if given["records"]:
        records = given.records(for_a_model=True)
    elif (stored := _records_of(given, results[0], is_needed=True)) is not None:
        given.refuse(options.READING, reason="without RECORDS")
        records = stored
    else:
        raise InputError(f"{results[0]} does not say which records it came from; add them")
    inputs = given.inputs(records) + [path for each in results for path in result_files(each)]
    check_folder(output, inputs)
    tomogram = None
    if results:
        given.refuse(*options.OF_A_RUN, reason="with a result", but=["--period"])
        tomogram = tt.read_result(results[0], device=given.device)
    with given.shared() as writes:
        picking, inversion = given.pick_options(records), given.invert_options()
        if tomogram is None:
            corrections = given.corrections(output / "picks.csv")
            require_transmitted(records, inversion)
            tomogram = tt.run(
                records, picking, inversion, picker=given.picker(), corrections=corrections
            )
        found = tt.attenuation(
            records, tomogram, picking=picking, inversion=inversion, constant_q=constant_q
        )
    if writes:
        finish(found, output, inputs, records, report=given["report"])


@options.command()
@click.argument("p", type=Path)
@click.argument("s", type=Path)
@options.result_output
@options.report
@options.option(
    "--density",
    metavar="KG/M3|FILE",
    help="One number, or rows of depth and density. It adds the moduli.",
)
@options.reading_picks
@options.topography
@options.layout
@options.gridding
@options.isotropic_ground
@options.fitting
@options.computing
def moduli(p: Path, s: Path, output: Path, density: str | None, **arguments: Any) -> None:
    """Invert P and S together, for Vp/Vs and the elastic moduli.

    Each is a picks table or a result folder.
    """
    from torchtomo.io.priors import read_density

    given = Given(arguments)
    tables = [_picks_of(given, path) for path in (p, s)]
    densities = None if density is None else read_density(density)
    inputs = [*_files_of(p), *_files_of(s), *given.inputs()]
    if density is not None and Path(density).is_file():
        inputs.append(Path(density))
    check_folder(output, inputs)
    with given.shared() as writes:
        tomogram = tt.moduli(
            tables[0], tables[1], given.invert_options(may_be_shear=False), density=densities
        )
    if writes:
        finish(tomogram, output, inputs, None, report=given["report"])
