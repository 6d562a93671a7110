"""The command that only looks."""

import json
from typing import Any

import click

from torchtomo.cli import options
from torchtomo.errors import warn


def _span(values: list[float]) -> str:
    low, high = (f"{value + 0:.10g}" for value in values)
    return low if low == high else f"{low} to {high}"


def _geometry_lines(geometry: dict[str, Any] | None) -> list[str]:
    if geometry is None:
        return ["no geometry"]
    lines = [
        f"{geometry[f'{end}s']} {end} positions: "
        + ", ".join(f"{a} {_span(geometry[f'{end}_{a}_m'])}" for a in "xyz")
        + " m"
        for end in ("source", "receiver")
    ]
    return [*lines, f"offsets: {_span([round(offset, 3) for offset in geometry['offset_m']])} m"]


@options.command()
@options.records_argument
@options.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.reading
def info(as_json: bool, **arguments: Any) -> None:
    """Show what is in the records, and the geometry as understood."""
    from torchtomo.io.describe import describe
    from torchtomo.io.records import open_records

    reading = options.Given(arguments).read_options()
    files = open_records(arguments["records"], reading)
    found = describe(files, reading)
    for doubt in found["warnings"]:
        warn(doubt)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    for file in found["files"]:
        samples, interval, start = (
            _span(file.get(f"{key}_range", [file[key]] * 2))
            for key in ("samples", "sample_interval_s", "first_sample_s")
        )
        line = f"{file['path']}: {file['format']}, {file['traces']} traces"
        line += f" of {samples} samples at {interval} s from {start} s"
        if file["dead_traces"]:
            line += f", {file['dead_traces']} dead"
        if found["geometry"] and (unplaced := file["traces"] - file["traces_with_positions"]):
            line += f", {unplaced} with no position"
        if file["geometry"] and file["geometry"]["sources"] == 1:
            line += (
                f", source at {', '.join(_span(file['geometry'][f'source_{a}_m']) for a in 'xyz')}"
            )
        click.echo(line)
    left_out = found["traces"] - found["traces_used"]
    count = f"{found['traces_used']} traces in {found['gathers']} gathers"
    click.echo(f"\n{count}; {left_out} more are left out" if left_out else f"\n{count}")
    click.echo("\n".join(_geometry_lines(found["geometry"])))
    if layout := found["layout"]:
        click.echo(layout["description"])
        if "other_reading" in layout:
            click.echo(f"Note: {layout['other_reading']}.")


COMMANDS = (info,)
