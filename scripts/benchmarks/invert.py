"""`torchtomo invert` beside pyGIMLi: fit four fifths of the picks, and predict the fifth.

Each time is the median of three runs of the whole process, taken in turn.
"""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np


def peer(folder: Path) -> None:
    """pyGIMLi's refraction inversion, with a 3 % error and its defaults otherwise."""
    from pygimli.physics import traveltime

    data = traveltime.load(str(folder / "all.sgt"))
    fitted = data.copy()
    fitted.remove(np.load(folder / "left_out.npy"))
    fitted["err"] = 0.03 * fitted["t"] + 1e-4
    manager = traveltime.TravelTimeManager(fitted)
    velocity = manager.invert()
    times = traveltime.simulate(
        mesh=manager.paraDomain, scheme=data, slowness=1 / velocity, secNodes=3, returnArray=True
    )
    np.save(folder / "peer.npy", np.array(times))


def main(arguments: Namespace) -> None:
    # Imported here, so that the peer's process does not pay for torch.
    import torch

    import torchtomo as tt
    from benchmarks.measure import command, process
    from torchtomo.numerics.random import seeded

    surveys = {path.stem: tt.read_picks(path) for path in arguments.picks}
    if not surveys:
        truth = tt.synthetic_survey("refraction", generator := seeded(0))
        surveys["synthetic"] = tt.Picks(
            truth.survey, truth.time + 3e-4 * torch.randn(len(truth.time), generator=generator)
        )
    for name, picks in surveys.items():
        picks = picks[picks.usable & (picks.time > 0)]
        left_out = torch.arange(len(picks)) % 5 == 2
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            tt.write_picks(picks, folder / "all.sgt")
            tt.write_picks(picks[~left_out], folder / "fitted.csv")
            np.save(folder / "left_out.npy", left_out.numpy())
            words = (
                "invert",
                folder / "fitted.csv",
                "-o",
                folder / "result",
                "--device",
                arguments.device,
            )
            rounds = [
                (process("-m", "benchmarks.invert", folder)[0], command(*words)[0])
                for _ in range(3)
            ]
            theirs, ours = np.median(rounds, 0)
            both = (
                torch.from_numpy(np.load(folder / "peer.npy")),
                tt.read_result(folder / "result").predict(picks.survey),
            )
        misses = [1e3 * (times - picks.time)[left_out].square().mean().sqrt() for times in both]
        print(
            f"  {name}: pyGIMLi {theirs:.1f} s, {misses[0]:.3f} ms; "
            f"torchtomo {ours:.1f} s, {misses[1]:.3f} ms; {theirs / ours:.1f} x"
        )


if __name__ == "__main__":
    peer(Path(sys.argv[1]))
