"""Progress bars for long steps. They show only on a terminal or in a notebook, and leave nothing behind."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, *, total: int | None = None) -> Iterable[T]:
    # With disable=None, tqdm stays quiet when standard error is not a terminal.
    return tqdm(
        items,
        label,
        total,
        leave=False,
        delay=0.5,
        disable=False if "ipykernel" in sys.modules else None,
    )
