"""`torchtomo pick` on many traces from disk, in turns with the last release."""

from argparse import Namespace

from benchmarks.picking import long_records
from benchmarks.release import compare, last_release
from torchtomo.io.records.load import write_records

# Of 528 traces each, with 2,000 samples.
SPREADS = (6, 60)


def main(arguments: Namespace) -> None:
    gathers = long_records(max(SPREADS))
    with last_release() as release:
        for spreads in SPREADS:
            some = gathers[: len(gathers) * spreads // max(SPREADS)]
            write_records(some, path := release / f"{spreads}.sgy")
            name = f"{sum(map(len, some)):,} traces"
            compare(name, ["pick", path, f"{spreads}.csv"], release, arguments)
