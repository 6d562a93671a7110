"""Progress bars. They show only on a terminal or in a notebook, and leave nothing behind."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
DELAY = 0.5  # s, before a bar shows


def progress(items: Iterable[Item], label: str) -> Iterable[Item]:
    """Iterate over `items` under a bar with this label."""
    # With disable=None, tqdm stays quiet when standard error is not a terminal.
    disable = False if "ipykernel" in sys.modules else None
    return tqdm(items, label, leave=False, delay=DELAY, disable=disable)
