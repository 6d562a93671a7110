"""Sharing work among the processes that `torchrun` starts.

Outside `distributed()`, there is one rank.

Two GPUs need not round alike, and one need not round alike twice. So no two ranks ever make the
same decision side by side. Work that is full of decisions runs `on_first_rank`, with the others'
help for whatever it has `shared_out`.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import distributed as dist

from torchtomo.errors import setting
from torchtomo.numerics.cards import own_card
from torchtomo.numerics.packets import Reply, packed, unpacked

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
# One rank may wait this long for another, which may be picking a large block alone.
TIMEOUT = timedelta(hours=2)
# Being in a process group is not enough: a user's own job may give each rank different data.
_sharing = ContextVar("sharing", default=False)
_leading = ContextVar("leading", default=False)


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
    An inversion's callback is called on the first rank alone. Without `torchrun` it changes
    nothing.

    Parameters
    ----------
    device : torch.device or str
        This rank's device; "cuda" is the card of its LOCAL_RANK. GPUs communicate by NCCL,
        and CPUs by gloo.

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
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or _sharing.get() or _leading.get():
        yield rank() == 0
        return
    device = torch.device(device)
    is_cuda = device.type == "cuda"
    owns_group = not dist.is_initialized()
    if is_cuda:
        torch.cuda.set_device(own_card() if device.index is None else device)
    if owns_group:
        dist.init_process_group("nccl" if is_cuda else "gloo", timeout=TIMEOUT)
    try:
        with setting(_sharing, True):
            yield rank() == 0
        # No result is written unless every rank got this far.
        dist.barrier()
    finally:
        if owns_group:
            dist.destroy_process_group()


def own(count: int) -> range:
    """This rank's run of `count` items."""
    return range(count * rank() // size(), count * (rank() + 1) // size())


def joined(items: list[Item]) -> list[Item]:
    """Every rank's items, in the order of the ranks."""
    if size() == 1:
        return items
    parts: list[list[Item]] = [[] for _ in range(size())]
    dist.all_gather_object(parts, items)
    return [item for part in parts for item in part]


def _tell_the_others(message: object) -> None:
    dist.broadcast_object_list([packed(message)], src=0)


def _hear_the_first() -> Any:
    packets: list[bytes | None] = [None]
    dist.broadcast_object_list(packets, src=0)
    return unpacked(packets[0])


def _help_the_first() -> Reply:
    """Do this rank's part of each job that the first shares out, until it sends its reply."""
    while not isinstance(message := _hear_the_first(), Reply):
        dist.gather_object(packed(Reply.quietly(message)), dst=0)
    return message


def on_first_rank(work: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """Make `work` run on the first rank alone, as if in one process. Every rank gets its result."""

    @wraps(work)
    def on_the_first_rank(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Item:
        if size() == 1:
            return work(*arguments, **keywords)
        if rank() > 0:
            return _help_the_first().taken()
        with setting(_sharing, False), setting(_leading, True):
            reply = Reply.to(partial(work, *arguments, **keywords))
        _tell_the_others(reply)
        return reply.taken()

    return on_the_first_rank


def at_hand() -> int:
    """How many ranks a job that is `shared_out` from here would go to."""
    return dist.get_world_size() if _leading.get() else 1


@contextmanager
def alone() -> Iterator[None]:
    """For work that is this rank's own, and that it must not share out again."""
    with setting(_sharing, False), setting(_leading, False):
        yield


def shared_out(job: Callable[[], Item]) -> list[Item]:
    """Each rank's result of a `job` that does its `own` part of some work.

    Only work `on_first_rank` has helpers; elsewhere this process does it all. `job` is sent to
    them, so it is a `functools.partial` of a module's function.
    """
    if not _leading.get():
        with setting(_sharing, False):
            return [job()]
    with setting(_sharing, True):
        _tell_the_others(job)
        reply = Reply.to(job)
        packets: list[bytes | None] = [None] * size()
        dist.gather_object(None, packets, dst=0)
    return [each.taken() for each in (reply, *map(unpacked, packets[1:]))]
