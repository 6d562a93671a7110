"""The commands that pick first breaks, compare picks and train the picker."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import Given, say
from torchtomo.errors import InputError
from torchtomo.io.tables.writing import check_table_name
from torchtomo.paths import refuse_overwriting, staged, staged_file

if TYPE_CHECKING:
    from torchtomo.picking.training.checkpoints import LogRow
    from torchtomo.picking.training.finetuning import FineTuning
    from torchtomo.picking.training.from_synthetics import Training


@options.command()
@options.records_argument
@options.output("FILE", "The picks: CSV, .xlsx, pyGIMLi's .sgt, or .sgy for a copy of the SEG-Y.")
@options.reading
@options.conditioning
@options.choosing
@options.computing
def pick(output: Path, **arguments: Any) -> None:
    """Pick first breaks, with errors and quality."""
    from torchtomo.data.corrections import with_corrections
    from torchtomo.io.exports.headers import SEGY_ENDINGS, copyable, write_picks_to_headers

    given = Given(arguments)
    check_table_name(output, [".sgt", *SEGY_ENDINGS])
    records = given.records()
    if is_a_copy := output.suffix.lower() in SEGY_ENDINGS:
        copyable(records.files, output)
    refuse_overwriting([output], given.inputs(records))
    with given.shared() as writes:
        picks = tt.pick(records, given.pick_options(records), picker=given.picker())
    if writes:
        picks = with_corrections(picks, given.corrections(output))
        if is_a_copy:
            write_picks_to_headers(picks, records.files, output)
        else:
            tt.write_picks(picks, output)
        say(f"{int(picks.usable.sum())} of {len(picks)} traces picked: {output}")


@options.command()
@click.argument("picks", type=Path)
@click.argument("reference", type=Path)
@options.option("-o", "--output", type=Path, metavar="FILE", help="A plot, ending in .png.")
@options.tolerance
@options.reading_picks
def compare(output: Path | None, **arguments: Any) -> None:
    """Hold one set of picks against another.

    The options on reading picks are for REFERENCE.
    """
    from torchtomo.drawing.figure import save_figure
    from torchtomo.picking import comparison

    given = Given(arguments)
    if output is not None:
        if output.suffix.lower() != ".png":
            raise InputError(f"{output}: the plot is a PNG picture; give a name ending in .png")
        refuse_overwriting([output], given.inputs())
    found = comparison.compare(
        tt.read_picks(given["picks"]),
        tt.read_picks(given["reference"], **given.table_options()),
        tolerance=given["tolerance"],
    )
    click.echo("\n".join(found.describe()))
    if output is not None:
        with staged_file(output) as scratch:
            save_figure(comparison.comparison_drawing(found), scratch)
        say(f"plot: {output}")


def _beside(weights: Path, ending: str) -> Path:
    return weights.with_name(f"{weights.name.removesuffix('.safetensors')}.{ending}")


def _write_log(log: "list[LogRow]", path: Path) -> None:
    from torchtomo.io.tables.writing import write_table

    write_table(path, {name: [row[name] for row in log] for name in log[0]})


def _train(given: Given, output: Path) -> "Training":
    from torchtomo.picking.training.from_synthetics import SHIPPED_STEPS

    idle = (options.READING, options.FINDING, options.READING_PICKS)
    given.refuse(*idle, reason="without RECORDS to fine-tune on")

    def report(log: "list[LogRow]") -> None:
        _write_log(log, _beside(output, "log.csv"))
        row = log[-1]
        losses = f"{row['training_loss']:.3f}, on validation surveys {row['validation_loss']:.3f}"
        say(f"step {row['step']:.0f}: loss {losses}")

    return tt.train(
        given["steps"] or SHIPPED_STEPS,
        batches=given["batches"],
        seed=given["seed"],
        device=given.device,
        checkpoint=_beside(output, "checkpoint.safetensors"),
        resume=given["resume"],
        on_report=report,
    )


def _fine_tune(given: Given, outputs: list[Path]) -> "FineTuning":
    from torchtomo.drawing.units import show_time
    from torchtomo.picking.training.finetuning import FINE_TUNING_STEPS

    given.refuse("--resume", "--batches", reason="in fine-tuning")
    records = given.records()
    refuse_overwriting(outputs, given.inputs(records))
    settings = {"steps": given["steps"] or FINE_TUNING_STEPS, "seed": given["seed"]}
    settings["picker"] = given.picker()
    if given["picks"]:
        picks = tt.read_picks(given["picks"], **given.table_options())
        tuned = tt.fine_tune(records, picks, given.pick_options(records), **settings)
    else:
        given.refuse(options.READING_PICKS, reason="without --picks")
        tuned = tt.adapt(records, given.pick_options(records), **settings)
    what = "hits" if given["picks"] else "reciprocals and repeats that agree"
    where = f"{tuned.left_out} left-out gathers" if tuned.left_out else "the training gather"
    hits = f"{tuned.hits_before:.1%} before, {tuned.hits_after:.1%} after"
    click.echo(f"{what} within {show_time(tuned.tolerance)} on {where}: {hits}")
    return tuned


@options.command()
@click.argument("records", nargs=-1)
@options.output("WEIGHTS", "The weights file. A loss log and a reliability plot go beside it.")
@options.file_option("--picks", "Your picks on some gathers of RECORDS.")
@options.count_option("--steps", "Of the optimiser.  [default: 12000, or 150 to fine-tune]")
@options.count_option("--batches", "In each step.  [default: one for each rank]")
@options.option("--resume", is_flag=True, help="Continue from the checkpoint beside WEIGHTS.")
@options.reading_picks
@options.reading
@options.conditioning
@options.computing
def train(output: Path, **arguments: Any) -> None:
    """Train the picker, or fine-tune it on your own picks.

    With RECORDS and no picks, it tries to learn from their reciprocals and repeated blows.
    """
    from torchtomo.drawing.figure import save_figure
    from torchtomo.report.training import reliability

    given = Given(arguments)
    if given["picks"] and not given["records"]:
        raise InputError(
            "fine-tuning needs both RECORDS and --picks FILE; give neither to train on synthetics"
        )
    log = _beside(output, "log.csv")
    plot = _beside(output, "reliability.png")
    refuse_overwriting([output, log, plot], given.inputs())
    result: FineTuning | Training
    if given["records"]:
        result = _fine_tune(given, [output, log, plot])
    else:
        with given.shared() as writes:
            result = _train(given, output)
        if not writes:
            return
    with staged(output.parent) as scratch:
        result.picker.save(scratch / output.name)
        _write_log(result.log, scratch / log.name)
        drawing = partial(reliability, result.log, result.trial, result.picker.calibration)
        save_figure(drawing, scratch / plot.name)
    say(f"weights: {output}")
