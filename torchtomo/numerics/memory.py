"""How much memory a device has for our work, and how to go on when it runs out."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from torchtomo.errors import setting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CPU_CHUNK_BYTES = 1 << 30
# One chunk of work may take this part of a GPU's free memory; its temporaries need the rest.
GPU_CHUNK_PARTS = 3
# Where the system does not say, as on Windows.
ASSUMED_BYTES = 16e9
# By then every batch holds a single item.
MOST_HALVINGS = 10

_halvings = ContextVar("halvings", default=0)


def total_memory(device: torch.device) -> float:
    """Bytes that a whole inversion may use."""
    if device.type == "cuda":
        # The driver counts what torch keeps for reuse as taken.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return ASSUMED_BYTES


def batch_size(device: torch.device, *, on_cpu: int, on_gpu: int) -> int:
    """The size that suits the device, halved once for each time that its memory ran out."""
    usual = on_gpu if device.type == "cuda" else on_cpu
    return max(usual // 2 ** _halvings.get(), 1)


def memory_budget(device: torch.device) -> int:
    """Bytes that one chunk of work may use."""
    on_gpu = int(total_memory(device) / GPU_CHUNK_PARTS)
    return batch_size(device, on_cpu=CPU_CHUNK_BYTES, on_gpu=on_gpu)


def halving_batches(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Start `work` again with half the `batch_size` whenever a GPU's memory runs out.

    It must leave its arguments as they are, so that it can be repeated.
    """

    @wraps(work)
    def retrying(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for halvings in range(_halvings.get(), MOST_HALVINGS):
            try:
                with setting(_halvings, halvings):
                    return work(*arguments, **keywords)
            except torch.OutOfMemoryError:
                pass
            # Only now has the error let go of the failed attempt's tensors.
            torch.cuda.empty_cache()
        with setting(_halvings, MOST_HALVINGS):
            return work(*arguments, **keywords)

    return retrying
