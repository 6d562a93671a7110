"""The `torchtomo` command: arguments, progress and messages.

Each command imports what it needs when it runs, so that --help and `info` start without torch.
"""

import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence

import click

from torchtomo.cli import events, imaging, inspect, picking, review, tomography
from torchtomo.errors import DataWarning, InputError, collected_warnings
from torchtomo.output_processes import start_helpers
from torchtomo.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torchtomo")
def commands() -> None:
    """From raw seismic records to a velocity tomogram that says how far it can be trusted.

    Units are metres and seconds, and z is elevation, up positive. Start with `torchtomo demo -o demo`.
    """


for _module in (events, imaging, inspect, picking, review, tomography):
    for _command in _module.COMMANDS:
        commands.add_command(_command)


def _is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _fail(message: str, status: int = 1) -> int:
    click.echo(f"error: {message}", err=True)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Bad input gives one message and no traceback."""
    with warnings.catch_warnings(), collected_warnings():
        warnings.simplefilter("always" if _is_first_rank() else "ignore", DataWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
        try:
            # Wildcards are expanded by the readers, the same way on every system.
            return (
                commands.main(
                    arguments, "torchtomo", standalone_mode=False, windows_expand_args=False
                )
                or 0
            )
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except (click.Abort, KeyboardInterrupt):
            return _fail("interrupted; earlier results are untouched", 130)
        except InputError as error:
            return _fail(str(error))
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            return _fail(
                f"{place}{error.strerror or error}; check the path, its permissions and the free space"
            )
        except (MemoryError, RuntimeError) as error:
            if "WORLD_SIZE" in os.environ and re.search(
                "gloo|nccl|Connection", f"{type(error)} {error}", re.IGNORECASE
            ):
                return _fail(
                    "another rank stopped or cannot be reached, so nothing was written; see its messages"
                )
            if not (
                isinstance(error, MemoryError)
                or "out of memory" in str(error)
                or "allocate memory" in str(error)
            ):
                raise
            return _fail("out of memory; give a larger --cell-size, or fewer records at a time")


def program() -> int:
    """`main` for a process of its own, which may be tuned in ways that a caller's process should not be."""
    # Importing torch makes a million objects that never die, and each search for cycles would visit them all.
    gc.set_threshold(100_000)
    reports = sys.argv[1:2] in (["run"], ["invert"], ["image"], ["cut"], ["demo"])
    if reports and {"-h", "--help"}.isdisjoint(sys.argv) and _is_first_rank():
        start_helpers([__name__, "torchtomo.drawing.ready"])
    status = main()
    gc.freeze()
    return status
