"""The command that opens picks in the browser."""

import contextlib
import webbrowser
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import Given, say
from torchtomo.cli.options import option
from torchtomo.errors import InputError
from torchtomo.io.results.folder import stored_reading
from torchtomo.paths import existing_file


@options.command()
@click.argument("picks", type=Path, metavar="DIR|PICKS")
@click.argument("records", nargs=-1)
@option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="On the loopback interface.  [default: any free one]",
)
@options.switch("browser", "Open the page as well as print its address.")
@options.reading
def review(picks: Path, port: int, browser: bool, **arguments: Any) -> None:
    """Check and correct picks in the browser.

    A result folder knows its records; a picks table needs them, with the options that read them.
    """
    from torchtomo.review.server import Server
    from torchtomo.review.session import Review

    given = Given(arguments)
    table = existing_file(picks / "picks.csv" if picks.is_dir() else picks)
    stored = stored_reading(table)
    paths = given["records"] or stored.get("records")
    if not paths:
        raise InputError(
            f"{picks} does not say which records it came from; "
            f"add them, as in `review {picks} shots`"
        )
    reading = replace(tt.ReadOptions(**stored.get("options", {})), **given.only(tt.ReadOptions))
    session = Review(table, tt.read_records(paths, reading))
    with Server(session, port) as server, contextlib.suppress(KeyboardInterrupt):
        click.echo(server.url)
        say(f"Corrections are saved to {session.target}. Press Ctrl-C to stop.")
        if browser:
            webbrowser.open(server.url)
        server.serve_forever()
