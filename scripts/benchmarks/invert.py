"""`torchtomo invert` beside pyGIMLi: fit four fifths of the picks, and predict the fifth.

Each is timed as a whole process. They take turns, and each time is the median of the rounds.
"""

import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

OPTIONS = {
    "no options": (),
    "one smooth model": ("--model", "smooth", "--no-rivals", "--no-report"),
}
# pyGIMLi's settings, as a user would suit them to a refraction line.
ERROR_S, ERROR_SHARE = 5e-4, 0.01
SETTINGS = {"secNodes": 3, "zWeight": 0.2, "lam": 20}
CELLS_A_SQUARED_SPAN = 600
# The start rises between these quantiles of the apparent velocities.
START_QUANTILES = (0.05, 0.95)


def peer(folder: Path) -> None:
    """pyGIMLi's inversion. It writes its mesh and its velocities, as ours writes a result."""
    from pygimli.physics import traveltime

    data = traveltime.load(str(folder / "fitted.sgt"))
    data["err"] = ERROR_S + ERROR_SHARE * data["t"]
    apparent = traveltime.shotReceiverDistances(data, full=False) / np.array(data["t"])
    top, bottom = np.quantile(apparent, START_QUANTILES)
    largest_cell = np.ptp(np.array(data.sensors())[:, 0]) ** 2 / CELLS_A_SQUARED_SPAN
    manager = traveltime.TravelTimeManager(data)
    velocity = manager.invert(paraMaxCellSize=largest_cell, vTop=top, vBottom=bottom, **SETTINGS)
    manager.paraDomain.save(str(folder / "mesh.bms"))
    np.save(folder / "velocity.npy", np.array(velocity))


def times_of_the_peer(folder: Path) -> np.ndarray:
    """For all the picks."""
    import pygimli
    from pygimli.physics import traveltime

    times = traveltime.simulate(
        mesh=pygimli.load(str(folder / "mesh.bms")),
        scheme=traveltime.load(str(folder / "all.sgt")),
        slowness=1 / np.load(folder / "velocity.npy"),
        secNodes=SETTINGS["secNodes"],
        returnArray=True,
    )
    return np.array(times)


def main(arguments: Namespace) -> None:
    # Imported here, so that the peer's process does not pay for torch.
    import torch

    import torchtomo as tt
    from benchmarks.measure import command, in_turns, process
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
            for name in ("fitted.sgt", "fitted.csv"):
                tt.write_picks(picks[~left_out], folder / name)
            words = ("invert", folder / "fitted.csv", "--device", arguments.device)
            works = [partial(process, "-m", "benchmarks.invert", folder)]
            for name, options in OPTIONS.items():
                works.append(partial(command, *words, "-o", folder / name, *options))
            costs = in_turns(works, arguments.rounds)
            predicted = [torch.from_numpy(times_of_the_peer(folder))]
            predicted += [tt.read_result(folder / name).predict(picks.survey) for name in OPTIONS]
        for name, cost, times in zip(["pyGIMLi", *OPTIONS], costs, predicted, strict=True):
            miss = 1e3 * (times - picks.time)[left_out].square().mean().sqrt()
            ratio = costs[0].seconds / cost.seconds
            print(
                f"  {survey}, {name}: {cost} ({ratio:.1f} x), misses by {miss:.2f} ms", flush=True
            )


if __name__ == "__main__":
    peer(Path(sys.argv[1]))
