"""`torchtomo run` as a whole process, on the records of --run or on 1,584 synthetic traces."""

import shlex
import tempfile
from argparse import Namespace
from pathlib import Path
from statistics import median

from benchmarks.measure import command
from benchmarks.picking import long_records
from torchtomo.io.records.load import write_records


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        words = shlex.split(arguments.run or "")
        if not words:
            write_records(long_records(3), path := Path(scratch) / "line.sgy")
            words = [str(path)]
        words += ["-o", str(Path(scratch) / "result"), "--device", str(arguments.device)]
        rounds = [command("run", *words) for _ in range(3)]
    seconds, memory = map(median, zip(*rounds, strict=True))
    print(f"  {seconds:.1f} s, {memory:.2f} GB: the medians of three runs")
