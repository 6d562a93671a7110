import argparse
import importlib
import warnings
from pathlib import Path

import torch

QUICK = ("eikonal", "invert", "release", "picking", "moveout", "phases", "startup", "launches")
SLOW = (
    "uncertainty",
    "defects",
    "anisotropy",
    "timelapse",
    "imaging",
    "streaming",
    "volume",
    "long_line",
    "land",
)

parser = argparse.ArgumentParser(
    "scripts/benchmark", description=f"Runs {', '.join(QUICK)} unless some are named."
)
parser.add_argument(
    "names", nargs="*", metavar="NAME", help=f"any of those, or of {', '.join(SLOW)}"
)
parser.add_argument("--device", default="cpu", type=torch.device)
parser.add_argument(
    "--picks",
    nargs="+",
    type=Path,
    default=[],
    help="for `invert`, `release` and `launches`, in place of a synthetic survey",
)
parser.add_argument(
    "--run",
    metavar="WORDS",
    help="for `release`: what `run` gets in place of a synthetic survey",
)
parser.add_argument("--rounds", type=int, default=3, help="of programs that take turns")
parser.add_argument("--plots", type=Path, default=Path(), help="the folder for plots")
arguments = parser.parse_args()
if unknown := set(arguments.names) - {*QUICK, *SLOW}:
    parser.error(f"no benchmark is called {unknown.pop()}")

warnings.simplefilter("ignore")
torch.set_flush_denormal(True)
print(f"torch {torch.__version__} on {arguments.device}, {torch.get_num_threads()} threads")
for name in arguments.names or QUICK:
    print(f"\n{name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main(arguments)
