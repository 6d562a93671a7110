"""The commands that make a tomogram with no picks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import Given
from torchtomo.cli.options import option
from torchtomo.cli.tomography import announce, result_files, with_inputs
from torchtomo.errors import InputError
from torchtomo.io.results.folder import check_folder

_SURFACE = (
    "Where to cut the volume: expected, maximum, median or a probability, or several between "
    "commas."
)


@options.command()
@click.argument("records", nargs=-1)
@options.result_output
@options.report
@option(
    "--method",
    "imaging",
    type=click.Choice(["joint", "iterated", "plain"]),
    default="joint",
    help="How to image.  [default: joint]",
)
@options.choice_option(
    "--probability", "network envelope", "Where the probabilities come from.  [default: network]"
)
@options.file_option(
    "--picks", "Take the probabilities from picks with errors, in place of RECORDS."
)
@option("--surface", metavar="NAMES", help=_SURFACE)
@options.number_option(
    "--lag", "SECONDS", "Of the probabilities behind the onset.  [default: estimated]"
)
@option("--save-volume", is_flag=True, help="Keep volume.nc, for `torchtomo cut`.")
@options.rock_velocity
@options.reading_picks
@options.reading
@options.conditioning
@options.gridding
@options.computing
def image(output: Path, **arguments: Any) -> None:
    """Make a tomogram from arrival probabilities, with no picks."""
    given = Given(arguments)
    if bool(given["records"]) == bool(given["picks"]):
        raise InputError("give either RECORDS or --picks FILE")
    if given["picks"]:
        idle = (options.READING, options.FINDING, "--probability")
        given.refuse(*idle, reason="with --picks", but=options.OF_THE_SITE)
    else:
        given.refuse(options.READING_PICKS, reason="without --picks")
    records = given.records(for_a_model=True) if given["records"] else None
    inputs = given.inputs(records)
    chosen = tt.ImageOptions(method=given["imaging"], **given.only(tt.ImageOptions))
    check_folder(output, inputs)
    if records is None:
        result = tt.image(given.picks(), chosen, inversion=given.invert_options())
    else:
        settings = (chosen, given.pick_options(records), given.invert_options())
        result = tt.image(records, *settings, picker=given.picker())
    result = replace(result, tomogram=with_inputs(result.tomogram, inputs))
    tt.write_image(
        result,
        output,
        volume=given["save_volume"],
        gathers=records,
        inputs=inputs,
        report=given["report"],
    )
    announce(result.tomogram, output)


@options.command()
@click.argument("result", type=Path, metavar="DIR")
@options.result_output
@option("--surface", required=True, metavar="NAMES", help=_SURFACE)
@options.computing
def cut(result: Path, output: Path, surface: str, **arguments: Any) -> None:
    """Cut another surface from a volume that `image` saved."""
    check_folder(output, result_files(result))
    other = tt.read_image(result, device=Given(arguments).device).cut(surface)
    tt.write_image(other, output, inputs=result_files(result))
    announce(other.tomogram, output)
