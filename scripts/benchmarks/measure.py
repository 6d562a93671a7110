"""Clocks and memory gauges."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[T, float]:
    """The result and the best time, s. With several repeats, the first also pays for any compilation."""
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
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"failed: {words}")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def command(*words: object) -> tuple[float, float]:
    return process("-m", "torchtomo", *words)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)
