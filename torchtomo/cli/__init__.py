"""The `torchtomo` command: arguments, progress and messages.

Each command imports what it needs when it runs, so that --help and `info` start without torch.
"""

import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial

import click

from torchtomo import output_processes
from torchtomo.cli import (
    columns,
    events,
    handing_over,
    imaging,
    inspect,
    joint,
    own_process,
    picking,
    review,
    tomography,
)
from torchtomo.cli.flags import with_flags
from torchtomo.cli.help import Group
from torchtomo.errors import DataWarning, InputError, collected_warnings, options_spelled, spelled
from torchtomo.version import __version__

INTERRUPTED = 130
_STAGES = {
    "The main job": (tomography.run, tomography.demo),
    "Records and picks": (
        inspect.info,
        picking.pick,
        review.review,
        picking.compare,
        events.moveout,
        picking.train,
    ),
    "Models": (
        tomography.invert,
        imaging.image,
        imaging.cut,
        events.phases,
        joint.timelapse,
        joint.moduli,
        joint.attenuation,
    ),
    "Using a result": (
        handing_over.plot,
        columns.profile,
        columns.statics,
        tomography.predict,
        handing_over.export,
    ),
    "This installation": (inspect.doctor,),
}


@click.group(
    cls=Group,
    stages=_STAGES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="torchtomo")
def commands() -> None:
    """From raw seismic records to a velocity tomogram that says how far it can be trusted.

    Units are metres and seconds, and z is elevation, up positive. Start with `torchtomo demo -o
    demo`.
    """


def _is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _fail(message: str, status: int = 1) -> int:
    click.echo(f"error: {spelled(message)}", err=True)
    return status


def _between_ranks(cause: str) -> str:
    """A rank that only lost another must not hide the one that has the real fault."""
    if re.search("closed by|reset by|remote process exited", cause, re.IGNORECASE):
        return f"another rank stopped, so nothing was written; see its messages ({cause})"
    rank = os.environ.get("RANK", "0")
    return f"rank {rank} cannot work with the others, so nothing was written: {cause}"


def _explained(error: Exception) -> str | None:
    """What a user can do about an error that is no fault of the program."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return (
            f"{place}{error.strerror or error}; check the path, its permissions and the free space"
        )
    text = f"{type(error)} {error}"
    if "WORLD_SIZE" in os.environ and re.search("gloo|nccl|connection", text, re.IGNORECASE):
        return _between_ranks(" ".join(str(error).split()))
    if re.search("MemoryError|out of memory|allocate memory", text):
        return "out of memory; give a larger --cell-size, or fewer records at a time"
    return None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Bad input gives one message and no traceback."""
    with (
        warnings.catch_warnings(),
        collected_warnings(),
        options_spelled(partial(with_flags, commands)),
    ):
        warnings.simplefilter("always" if _is_first_rank() else "ignore", DataWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
        try:
            # Wildcards are expanded by the readers, the same way on every system.
            status = commands.main(
                arguments, "torchtomo", standalone_mode=False, windows_expand_args=False
            )
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except (click.Abort, KeyboardInterrupt):
            return _fail("interrupted; earlier results are untouched", INTERRUPTED)
        except (InputError, OSError, MemoryError, RuntimeError) as error:
            if (message := _explained(error)) is None:
                raise
            return _fail(message)
    return status or 0


def program() -> int:
    """`main` in a process of its own, which is tuned for it."""
    own_process.take_over()
    command = commands.commands.get(sys.argv[1]) if len(sys.argv) > 1 else None
    makes_report = command in (*_STAGES["The main job"], *_STAGES["Models"])
    if makes_report and {"-h", "--help"}.isdisjoint(sys.argv) and _is_first_rank():
        for_figures = [] if "--no-report" in sys.argv else ["torchtomo.drawing.ready"]
        output_processes.start([__name__, "torchtomo.io.results.ready", *for_figures])
    status = main()
    gc.freeze()
    return status
