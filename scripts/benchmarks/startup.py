"""How long the commands that need no torch take."""

import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.measure import command, process
from benchmarks.picking import long_records
from torchtomo.io.records.load import write_records


def main(_: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_records(long_records(1), path := Path(scratch) / "line.sgy")
        for words in (["--help"], ["info", path]):
            print(f"  {words[0]}: {min(command(*words)[0] for _ in range(3)):.2f} s")
    print(f"  importing torch alone: {process('-c', 'import torch')[0]:.1f} s")
