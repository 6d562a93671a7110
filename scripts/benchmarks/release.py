"""Commands as whole processes, in turns with those of the last release, from git's history."""

import io
import shlex
import subprocess
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.measure import command, in_turns
from benchmarks.picking import long_records
from torchtomo.io.records.load import write_records

VERSION, COMMIT = "0.2.0", "d1db698"


@contextmanager
def last_release() -> Iterator[Path]:
    """A scratch folder that holds its source, with its kernels compiled."""
    words = ["git", "archive", COMMIT, "torchtomo"]
    archive = subprocess.check_output(words, cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for source in (folder, None):
            command("demo", "-o", folder / f"demo {source is None}", source=source)
        yield folder


def compare(name: str, words: list[object], release: Path, arguments: Namespace) -> None:
    """The `words` end with the name of the output."""
    *words, output = words
    words += ["--device", arguments.device, "-o"]
    works = [
        partial(command, *words, release / f"then {output}", source=release),
        partial(command, *words, release / f"now {output}"),
    ]
    then, now = in_turns(works, arguments.rounds)
    ratio = then.seconds / now.seconds
    print(f"  {name}: {now}, against {then} in {VERSION} ({ratio:.2f} x)", flush=True)


def main(arguments: Namespace) -> None:
    with last_release() as release:
        for path in arguments.picks:
            compare(f"invert {path.stem}", ["invert", path, path.stem], release, arguments)
        if not (records := shlex.split(arguments.run or "")):
            write_records(long_records(3), release / "line.sgy")
            records = [release / "line.sgy"]
        compare("run", ["run", *records, "run"], release, arguments)
