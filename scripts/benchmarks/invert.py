"""`torchtomo invert` beside pyGIMLi: fit four fifths of the picks, and predict the fifth.

Each is timed as a whole process, and again from the moment when its imports are done. The
processes take turns, and each time is the median of the rounds.
"""

import importlib
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

SMOOTH = ("--model", "smooth", "--no-report")
OPTIONS = {
    "no options": (),
    "smooth, no report": SMOOTH,
    "also no rivals": (*SMOOTH, "--no-rivals"),
}


def peer(folder: Path) -> float:
    """pyGIMLi's inversion, with an error of 3 % plus 0.1 ms, and its defaults otherwise."""
    from pygimli.physics import traveltime

    start = time.perf_counter()
    data = traveltime.load(str(folder / "all.sgt"))
    fitted = data.copy()
    fitted.remove(np.load(folder / "left_out.npy"))
    fitted["err"] = 0.03 * fitted["t"] + 1e-4
    manager = traveltime.TravelTimeManager(fitted)
    velocity = manager.invert()
    seconds = time.perf_counter() - start
    times = traveltime.simulate(
        mesh=manager.paraDomain, scheme=data, slowness=1 / velocity, secNodes=3, returnArray=True
    )
    np.save(folder / "peer.npy", np.array(times))
    return seconds


def ours_once_imported(words: list[str]) -> float:
    from torchtomo.cli import main

    for module in ("report.result", "inversion.invert", "traveltime.kernels.cpu_rays"):
        importlib.import_module(f"torchtomo.{module}")
    importlib.import_module("torchtomo.drawing.ready")
    start = time.perf_counter()
    main(words)
    return time.perf_counter() - start


def _one_round(folder: Path, device: str) -> list[tuple[float, float]]:
    """The peer's two times, and then ours under each of the OPTIONS."""
    from benchmarks.measure import command, process

    def inner_time() -> float:
        return float((folder / "seconds").read_text())

    times = [(process("-m", "benchmarks.invert", folder)[0], inner_time())]
    for name, options in OPTIONS.items():
        words = ("invert", folder / "fitted.csv", "-o", folder / name, "--device", device, *options)
        process("-m", "benchmarks.invert", folder, *words)
        times.append((command(*words)[0], inner_time()))
    return times


def main(arguments: Namespace) -> None:
    # Imported here, so that the peer's process does not pay for torch.
    import torch

    import torchtomo as tt
    from torchtomo.numerics.random import seeded

    surveys = {path.stem: tt.read_picks(path) for path in arguments.picks}
    if not surveys:
        truth = tt.synthetic_survey("refraction", generator := seeded(0))
        noise = 3e-4 * torch.randn(len(truth.time), generator=generator)
        surveys["synthetic"] = tt.Picks(truth.survey, truth.time + noise)
    for survey, picks in surveys.items():
        picks = picks[picks.usable & (picks.time > 0)]
        left_out = torch.arange(len(picks)) % 5 == 2
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            tt.write_picks(picks, folder / "all.sgt")
            tt.write_picks(picks[~left_out], folder / "fitted.csv")
            np.save(folder / "left_out.npy", left_out.numpy())
            rounds = [_one_round(folder, arguments.device) for _ in range(arguments.rounds)]
            predicted = [torch.from_numpy(np.load(folder / "peer.npy"))]
            predicted += [tt.read_result(folder / name).predict(picks.survey) for name in OPTIONS]
        seconds = np.median(rounds, 0)
        for name, own, times in zip(["pyGIMLi", *OPTIONS], seconds, predicted, strict=True):
            miss = 1e3 * (times - picks.time)[left_out].square().mean().sqrt()
            whole, imported = seconds[0] / own
            print(
                f"  {survey}, {name}: {own[0]:.1f} s ({whole:.1f} x), once imported {own[1]:.1f} s "
                f"({imported:.1f} x), misses by {miss:.2f} ms",
                flush=True,
            )


if __name__ == "__main__":
    place, *arguments = sys.argv[1:]
    taken = ours_once_imported(arguments) if arguments else peer(Path(place))
    (Path(place) / "seconds").write_text(str(taken))
