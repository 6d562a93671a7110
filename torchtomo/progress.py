"""Progress bars. They show only on a terminal or in a notebook, and leave nothing behind."""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

from torchtomo.errors import setting

Item = TypeVar("Item")
DELAY = 0.5  # s, before a bar shows

_is_hidden = ContextVar("hidden", default=False)


def without_progress() -> AbstractContextManager[bool]:
    """For a process that shares its terminal with the one whose bars should show."""
    return setting(_is_hidden, True)


def progress(items: Iterable[Item], label: str, count: int | None = None) -> Iterable[Item]:
    """Iterate over `items` under a bar with this label. Give their `count` if they have none."""
    if _is_hidden.get():
        return items
    # With disable=None, tqdm stays quiet when standard error is not a terminal.
    disable = False if "ipykernel" in sys.modules else None
    return tqdm(items, label, count, leave=False, delay=DELAY, disable=disable)
