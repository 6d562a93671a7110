"""Find input files, and write outputs so that a failure loses nothing."""

import contextlib
import glob
import os
import re
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchtomo.errors import InputError

PathLike = str | os.PathLike[str]

ANOTHER_NAME = "give the output another name"
SCRATCH_PREFIX = ".partial-"
_LOCK_NAME = "lock"
# A scratch folder with no lock cannot be asked whether its writer lives. No writing takes an hour.
_ABANDONED_AFTER_S = 3600


def existing_file(path: PathLike) -> Path:
    """The path, if it is a file with something in it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the file itself")
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty; copy or export it again")
    return path


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that shot2 comes before shot10."""

    def with_long_numbers(path: Path) -> str:
        return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(path))

    return sorted(paths, key=with_long_numbers)


def expand(pattern: PathLike) -> list[Path]:
    """A path or the matches of a wildcard, which Windows shells leave to the program."""
    if Path(pattern).exists() or not re.search(r"[*?[]", str(pattern)):
        return [Path(pattern)]
    found = glob.glob(str(pattern), recursive=True)  # noqa: PTH207 - it may be absolute
    matches = natural_order(map(Path, found))
    if not matches:
        raise InputError(f"{pattern} matches no file; check the path")
    return matches


def refuse_a_file(folder: Path) -> None:
    """Where a folder is to be written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a folder is needed there; {ANOTHER_NAME}")


def refuse_overwriting(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is one of the inputs, under whatever name."""
    present = [Path(path) for path in inputs if Path(path).exists()]
    for output in map(Path, outputs):
        if output.exists() and any(output.samefile(path) for path in present):
            raise InputError(f"{output} is also an input and would be overwritten; {ANOTHER_NAME}")


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []

    def hold(number: int, _frame: object) -> None:
        held.append(number)

    handlers = {number: signal.signal(number, hold) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _clear_abandoned(folder: Path) -> None:
    """Delete the scratch folders of writers that were killed. A lock dies with its process."""
    from filelock import FileLock

    for scratch in folder.glob(f"{SCRATCH_PREFIX}*"):
        # A lock that is still held raises an OSError, as does a folder that has just gone.
        with contextlib.suppress(OSError, NotImplementedError):
            if (scratch / _LOCK_NAME).exists():
                lock = FileLock(scratch / _LOCK_NAME)
                lock.acquire(blocking=False)
                lock.release()
            elif time.time() - scratch.stat().st_mtime < _ABANDONED_AFTER_S:
                continue
            shutil.rmtree(scratch)


@contextlib.contextmanager
def _scratch_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder inside `folder`, locked for as long as this process is writing to it."""
    from filelock import FileLock

    _clear_abandoned(folder)
    home = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=folder))
    lock = FileLock(home / _LOCK_NAME)
    try:
        # Some network drives have no locks, and must still be written to.
        with contextlib.suppress(OSError, NotImplementedError):
            lock.acquire()
        (home / "files").mkdir()
        yield home / "files"
    finally:
        lock.release()
        shutil.rmtree(home, ignore_errors=True)


def _move_into(folder: Path, scratch: Path, remove: Iterable[str]) -> None:
    moves = {path: folder / path.name for path in sorted(scratch.iterdir())}
    for path, target in moves.items():
        if target.is_dir():
            raise InputError(
                f"{target} is a folder, but a file is to be written there; {ANOTHER_NAME}"
            )
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    with _uninterrupted():
        for name in set(remove) - {path.name for path in moves}:
            (folder / Path(name).name).unlink(missing_ok=True)
        for path, target in moves.items():
            path.replace(target)


@contextlib.contextmanager
def staged(folder: PathLike, *, remove: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds its files move to `folder`, and `remove` go."""
    folder = Path(folder)
    refuse_a_file(folder)
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _scratch_folder(folder) as scratch:
            yield scratch
            _move_into(folder, scratch, remove)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


@contextlib.contextmanager
def staged_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name
