"""Spread independent jobs over the ranks, or over this machine's cores.

A small fit is thousands of small operations, which threads cannot share. So whole fits go to
separate processes. Each job does the same wherever it runs, and the results keep the jobs' order.
"""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

import torch

from torchtomo.errors import setting
from torchtomo.numerics import ranks
from torchtomo.numerics.packets import Reply, packed, unpacked
from torchtomo.output_processes import exit_with_the_command
from torchtomo.progress import progress, without_progress

Item = TypeVar("Item")
# An ensemble seldom has more jobs at one time.
MOST_WORKERS = 8


@dataclass(frozen=True)
class Team:
    """Processes that do jobs. A job is a `functools.partial` of what can be sent to another."""

    size: int  # how many jobs it does at once

    def streamed(self, jobs: Iterable[Callable[[], Item]], ahead: int = 1) -> Iterator[Item]:
        """Each job's result in turn. Beyond those being done, only `ahead` jobs are held."""
        return (job() for job in jobs)

    def results(self, jobs: Sequence[Callable[[], Item]], label: str) -> list[Item]:
        """Of each job. They are started in their order, so the longest should come first."""
        # A job by itself stays here, where threads or ranks can still share its large operations.
        team = self if len(jobs) > 1 else ALONE
        return list(progress(team.streamed(jobs, len(jobs)), label, len(jobs)))


ALONE = Team(1)


def _own_results(jobs: Sequence[Callable[[], Item]]) -> list[Item]:
    own = jobs[ranks.rank() :: ranks.size()]
    with ranks.alone(), torch.no_grad():
        return [job() for job in own]


@dataclass(frozen=True)
class _Ranks(Team):
    """The jobs are dealt out in turn. Each rank does its own on its own card."""

    def streamed(self, jobs: Iterable[Callable[[], Item]], ahead: int = 1) -> Iterator[Item]:
        waiting = iter(jobs)
        while some := list(islice(waiting, self.size + ahead)):
            by_rank = ranks.shared_out(partial(_own_results, some))
            for number in range(len(some)):
                yield by_rank[number % self.size][number // self.size]


@contextmanager
def _interrupts(*, are_held: bool) -> Iterator[None]:
    """Hold SIGINT back within this block, or let it through. A held one arrives later."""
    how = signal.SIG_BLOCK if are_held else signal.SIG_UNBLOCK
    before = signal.pthread_sigmask(how, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _become_a_worker() -> None:
    # An interrupt ends it at once and in silence. It is forked with them held, and lets them in
    # only within a job. If one cut a reply short, the command would wait for the rest for ever.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    exit_with_the_command()
    torch.set_num_threads(1)


def _reply_to(packet: bytes) -> bytes:
    with _interrupts(are_held=False), torch.no_grad(), without_progress():
        return packed(Reply.quietly(unpacked(packet)))


@dataclass(frozen=True)
class _Workers(Team):
    """Each takes the next job as soon as it is free. If one dies, this process does them."""

    pool: ProcessPoolExecutor

    def _started(self, job: Callable[[], Item]) -> Callable[[], Item]:
        """What waits for its result."""
        try:
            future = self.pool.submit(_reply_to, packed(job))
        except BrokenProcessPool:
            return job

        def result() -> Item:
            try:
                return unpacked(future.result()).taken()
            except BrokenProcessPool:
                return job()

        return result

    def streamed(self, jobs: Iterable[Callable[[], Item]], ahead: int = 1) -> Iterator[Item]:
        started: deque[Callable[[], Item]] = deque()
        threads = torch.get_num_threads()
        # The workers have the cores, so this process's threads would only wait for each other.
        torch.set_num_threads(1)
        try:
            for job in jobs:
                started.append(self._started(job))
                if len(started) == self.size + ahead:
                    yield started.popleft()()
            while started:
                yield started.popleft()()
        finally:
            torch.set_num_threads(threads)


_workers: ContextVar[Team | None] = ContextVar("workers", default=None)


@contextmanager
def workers() -> Iterator[None]:
    """Within this block, light jobs go to copies of this process, one for each of torch's threads.

    The copies are forked, so they need import nothing again. That is safe only on Linux, and only
    before CUDA or autograd has started its threads.
    """
    size = min(torch.get_num_threads(), MOST_WORKERS)
    others = set(multiprocessing.active_children())
    team = pool = None
    # A system may have no semaphores to give, or no more processes.
    with suppress(OSError, NotImplementedError):
        if size > 1:
            pool = ProcessPoolExecutor(size, multiprocessing.get_context("fork"), _become_a_worker)
            # The first job starts them all. They inherit the hold, so none is ended half started.
            with _interrupts(are_held=True):
                pool.submit(int)
            team = _Workers(size, pool)
    own = set(multiprocessing.active_children()) - others
    try:
        with setting(_workers, team):
            yield
    finally:
        for worker in own:
            if worker.pid and worker.is_alive():
                # The pool's own thread may be clearing it away at this very moment.
                with suppress(ProcessLookupError):
                    os.kill(worker.pid, signal.SIGINT)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def team_at_hand(*, is_light: bool) -> Team:
    """For jobs that are light if they run on the CPU, and if several fit in memory at once."""
    if ranks.at_hand() > 1:
        return _Ranks(ranks.at_hand())
    return (is_light and _workers.get()) or ALONE
