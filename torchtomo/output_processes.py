"""Helper processes that draw and write beside the command, on the cores that it leaves idle.

Importing matplotlib and xarray takes longer than a small inversion. A fork server does it while this process imports
torch, and its children then share out the figures. Unless `start_helpers` was called, jobs run in this process.
"""

import contextlib
import multiprocessing
import os
import pkgutil
import signal
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

MOST_HELPERS = 4
_helpers = 0


class Job:
    """A call to `"module:function"`, which is named so that the caller need not import it. It must not need torch."""

    def __init__(self, function: str, *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self) -> Any:
        return pkgutil.resolve_name(self.function)(*self.arguments)


def start_helpers(modules: Sequence[str]) -> None:
    """Begin importing `modules` elsewhere. A helper imports the main script too, so that must guard its work."""
    global _helpers
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if cores > 1 and "forkserver" in multiprocessing.get_all_start_methods():
        from multiprocessing import forkserver

        # Or the server would import any signal.py that lies among the user's records.
        os.environ["PYTHONSAFEPATH"] = "1"
        # Only this process answers Ctrl-C; the server and its children inherit the deafness.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        with contextlib.suppress(OSError):
            forkserver.set_forkserver_preload(list(modules))
            forkserver.ensure_running()
            _helpers = min(cores, MOST_HELPERS)
        signal.signal(signal.SIGINT, handler)


def _serve() -> None:
    """A helper must not outlive the command."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def carry_out(jobs: Iterable[Job]) -> None:
    """Each job starts as soon as `jobs` yields it, and all are done on return. They must be safe to repeat."""
    jobs, taken = iter(jobs), []
    if _helpers:
        # If helpers cannot be had, or one is killed, the work falls back to this process.
        with (
            contextlib.suppress(BrokenProcessPool, ConnectionError, EOFError, NotImplementedError),
            ProcessPoolExecutor(
                _helpers, multiprocessing.get_context("forkserver"), _serve
            ) as pool,
        ):
            futures = []
            for job in jobs:
                taken.append(job)
                futures.append(pool.submit(job))
            for future in futures:
                future.result()
            return
    for job in (*taken, *jobs):
        job()
