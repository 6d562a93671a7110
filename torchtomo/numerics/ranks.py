"""Sharing work among the processes that `torchrun` starts.

Outside `distributed()`, there is one rank.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

Item = TypeVar("Item")
# One rank may wait this long for another, which may be picking a large block alone.
TIMEOUT = timedelta(hours=2)
# Being in a process group is not enough: a user's own job may give each rank different data.
_sharing = ContextVar("sharing", default=False)


def rank() -> int:
    """This process's number, from 0."""
    return dist.get_rank() if _sharing.get() else 0


def size() -> int:
    """How many processes share the work."""
    return dist.get_world_size() if _sharing.get() else 1


@contextmanager
def distributed(device: torch.device | str = "cpu") -> Iterator[bool]:
    """Under `torchrun`, share the picking, inverting and training in this block.

    Every rank must make the same calls on the same data, and every rank gets the whole result.
    Without `torchrun` it changes nothing.

    Parameters
    ----------
    device : torch.device or str
        This rank's device. GPUs communicate by NCCL, and CPUs by gloo.

    Yields
    ------
    bool
        True on the first rank only, which should be the one that writes.

    Examples
    --------
    >>> with tt.distributed() as writes:
    ...     picks = tt.pick(tt.read_records("shots"))
    >>> writes
    True
    """
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or _sharing.get():
        yield rank() == 0
        return
    device = torch.device(device)
    is_cuda = device.type == "cuda"
    owns_group = not dist.is_initialized()
    if is_cuda:
        torch.cuda.set_device(device)
    if owns_group:
        dist.init_process_group("nccl" if is_cuda else "gloo", timeout=TIMEOUT)
    token = _sharing.set(True)
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    # The ranks repeat the cheap steps, and must take the same branches in them.
    torch.use_deterministic_algorithms(
        was_deterministic or is_cuda, warn_only=not was_deterministic
    )
    try:
        yield rank() == 0
        # No result is written unless every rank got this far.
        dist.barrier()
    finally:
        torch.use_deterministic_algorithms(was_deterministic)
        _sharing.reset(token)
        if owns_group:
            dist.destroy_process_group()


def own(count: int) -> range:
    """This rank's run of `count` items."""
    return range(count * rank() // size(), count * (rank() + 1) // size())


def summed(values: Tensor) -> Tensor:
    """Add `values` up over the ranks, in place."""
    dist.all_reduce(values)
    return values


def joined(items: list[Item]) -> list[Item]:
    """Every rank's items, in the order of the ranks."""
    if size() == 1:
        return items
    parts: list[list[Item]] = [[] for _ in range(size())]
    dist.all_gather_object(parts, items)
    return [item for part in parts for item in part]
