"""Processes that draw figures and write files beside the command, on the cores that it leaves idle.

Importing Matplotlib and xarray takes longer than a small inversion. A fork server imports them
while the command imports torch, and its children then share out the figures. Unless `start` was
called, every job runs in this process.
"""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

# A `functools.partial` of a function that needs no torch, over arguments that can be pickled.
Job = Callable[[], object]

# A report has only about eight figures.
MOST_PROCESSES = 4
_POOL_FAILURES = (BrokenProcessPool, ConnectionError, EOFError, NotImplementedError)
_process_count = 0


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def start(modules: Sequence[str]) -> None:
    """Begin importing `modules` elsewhere. The main script is imported too, so it needs a guard."""
    global _process_count
    if _usable_cores() == 1 or "forkserver" not in multiprocessing.get_all_start_methods():
        return
    from multiprocessing import forkserver

    # Or the server would import any signal.py that lies among the user's records.
    os.environ["PYTHONSAFEPATH"] = "1"
    # Only the command should answer Ctrl-C, so the server starts with that signal ignored.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        forkserver.set_forkserver_preload(list(modules))
        forkserver.ensure_running()
        _process_count = min(_usable_cores(), MOST_PROCESSES)
    signal.signal(signal.SIGINT, handler)


def exit_with_the_command() -> None:
    """Make a child process end when its parent does, even if that is killed."""

    def wait_and_exit() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()


@functools.cache
def _pool() -> ProcessPoolExecutor:
    """One for all the command's jobs, since each process must warm up."""
    context = multiprocessing.get_context("forkserver")
    return ProcessPoolExecutor(_process_count, context, exit_with_the_command)


def carry_out(jobs: Iterable[Job]) -> list[Any]:
    """Start each job as soon as `jobs` yields it, and return their results when all are done.

    If the processes cannot be had, or one is killed, this process does all the jobs itself. So
    they must be safe to repeat.
    """
    waiting = iter(jobs)
    submitted = []
    futures = []
    if _process_count:
        with contextlib.suppress(*_POOL_FAILURES):
            try:
                for job in waiting:
                    submitted.append(job)
                    futures.append(_pool().submit(job))
                return [future.result() for future in futures]
            finally:
                # After an error, none may still write to a folder that is being removed.
                wait(futures)
    return [job() for job in (*submitted, *waiting)]
