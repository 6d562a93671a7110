"""The one exception and the one warning that torchtomo raises on purpose.

A message names an option as Python spells it, between backticks: `cell_size`, or `layout="map"`.
The command respells those as its flags.
"""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, get_args

Value = TypeVar("Value")

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default=str)


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the remedy."""


class DataWarning(UserWarning):
    """Input that can be used but looks wrong. A result keeps these in `summary["warnings"]`."""


def require_positive(name: str, value: float | None, what: str = "a number") -> None:
    """Refuse an option that was given, unless it is finite and above zero."""
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"`{name}` is {value:g}; give {what} above zero")


def require_choice(name: str, value: object, choices: object) -> None:
    """Refuse an option unless it is among the values of the `Literal` type `choices`."""
    *others, last = get_args(choices)
    if value not in (*others, last):
        raise InputError(f"`{name}` is {value!r}; give {', '.join(map(repr, others))} or {last!r}")


def spelled(message: str) -> str:
    """The message with its options named as the caller knows them."""
    return _spelling.get()(message)


def _level_of_the_users_call() -> int:
    """How far up the stack the first frame is that is neither ours nor a torch decorator's."""
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe())):
        if not frame.f_globals.get("__name__", "").startswith(("torchtomo.", "torch.")):
            return level
    return 1


def warn(message: str) -> None:
    """Raise a `DataWarning`, unless the same one has already been collected."""
    message = spelled(message)
    notices = _collected.get()
    if notices is not None:
        if message in notices:
            return
        notices.append(message)
    warnings.warn(message, DataWarning, stacklevel=_level_of_the_users_call())


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """Give a context variable this value within the block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextmanager
def options_spelled(spelling: Callable[[str], str]) -> Iterator[None]:
    """Pass each message of this block through `spelling`."""
    with setting(_spelling, spelling):
        yield


@contextmanager
def about(path: object) -> Iterator[None]:
    """Name the file behind any bad input in this block, for code that sees only its contents."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep each warning, once, for the report. A block inside another shares its list."""
    outer = _collected.get()
    notices = [] if outer is None else outer
    with setting(_collected, notices):
        yield notices


@contextmanager
def muted_warnings() -> Iterator[None]:
    """For a draft whose final version will warn of the same things."""
    with setting(_collected, None), warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


@contextmanager
def needing_extra(extra: str, work: str) -> Iterator[None]:
    """For a block that imports what an optional extra installs."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'{work} needs {error.name}; install it with pip install "torchtomo-seismic[{extra}]"'
        ) from None
