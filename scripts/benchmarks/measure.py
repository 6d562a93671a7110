"""Clocks and memory gauges."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

import torch

T = TypeVar("T")
# A child's peak memory starts from its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
subprocess.run([sys.executable, "-P", *sys.argv[1:]], check=True, **quiet)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of the largest process

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s and {self.gigabytes:.2f} GB"


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[T, float]:
    """The result and the best time, s. The first of several also pays for any compilation."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return result, min(times)


def process(*words: object, source: Path | None = None) -> Cost:
    """Run Python with these arguments. The folder `source` may hold another torchtomo."""
    environment = dict(os.environ)
    # An installed package has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if source is not None:
        environment["PYTHONPATH"] = os.pathsep.join([str(source), *sys.path])
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)],
        stdout=subprocess.PIPE,
        env=environment,
        check=True,
    )
    seconds, kilobytes = map(float, done.stdout.split())
    return Cost(seconds, kilobytes / 1e6)


def command(*words: object, source: Path | None = None) -> Cost:
    return process("-m", "torchtomo", *words, source=source)


def in_turns(works: Sequence[Callable[[], Cost]], rounds: int) -> list[Cost]:
    """The median cost of each. They take turns, so that a busy spell slows them alike."""
    costs = [[work() for work in works] for _ in range(rounds)]
    return [Cost(*map(median, zip(*own, strict=True))) for own in zip(*costs, strict=True)]
