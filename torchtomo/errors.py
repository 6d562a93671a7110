"""The one exception and the one warning that torchtomo raises on purpose."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the remedy."""


class DataWarning(UserWarning):
    """Input that can be used but looks wrong."""


def warn(message: str) -> None:
    notices = _collected.get()
    if notices is not None:
        if message in notices:
            return
        notices.append(message)
    # Point at the user's own call, past our frames and torch's decorators.
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    ours = ("torchtomo.", "torch.")
    level = next(
        (n for n, (frame, _) in frames if not frame.f_globals.get("__name__", "").startswith(ours)),
        1,
    )
    warnings.warn(message, DataWarning, stacklevel=level)


@contextmanager
def about(path: object) -> Iterator[None]:
    """Name the file behind any bad input in this block, for code that sees only its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        ) from None


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep each warning, once, for the report. A block inside another shares its list."""
    notices = _collected.get()
    notices = [] if notices is None else notices
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """For a draft whose final version will warn of the same things."""
    token = _collected.set(None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            yield
    finally:
        _collected.reset(token)
