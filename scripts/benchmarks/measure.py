"""Clocks and memory gauges."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")
# A child's peak memory starts from its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
subprocess.run([sys.executable, *sys.argv[1:]], check=True, **quiet)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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


def process(*words: object) -> tuple[float, float]:
    """Run Python with these arguments; its wall time, s, and its peak memory, GB."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)],
        stdout=subprocess.PIPE,
        check=True,
    )
    seconds, kilobytes = map(float, done.stdout.split())
    return seconds, kilobytes / 1e6


def command(*words: object) -> tuple[float, float]:
    return process("-m", "torchtomo", *words)
