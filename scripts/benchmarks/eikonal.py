"""Times at the receivers for 64 models, beside eikonalfm and fteikpy: error against time taken.

Each solver runs on several sizes of cell. The errors are from eikonalfm on far finer cells.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import eikonalfm
import fteikpy
import numpy as np
import torch
from matplotlib.figure import Figure

import torchtomo as tt
from benchmarks.measure import timed

MODELS, SENSORS = 64, 16
# The errors are those of the first few models, since the reference is slow.
JUDGED = 3
TOP, GRADIENT = 1500.0, 15.0  # m/s, and 1/s
SINES = 6


class Case(NamedTuple):
    """A square or a cube, with sources on one side and receivers on the other."""

    name: str
    ndim: int
    side: float  # m
    variation: float  # of log velocity, about the gradient
    peers_cells: tuple[float, ...]  # m
    own_cells: tuple[float, ...]
    finest: float

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """In the grid's axes. They lie on every grid's nodes, as eikonalfm needs."""
        count = round(SENSORS ** (1 / (self.ndim - 1)))
        places = max(self.peers_cells) * np.arange(count) * (self.ndim - 1)
        face = np.stack(np.meshgrid(*[places] * (self.ndim - 1)), -1).reshape(SENSORS, -1)
        return tuple(np.pad(face, ((0, 0), (0, 1)), constant_values=x) for x in (0, self.side))

    def velocity(self, cell: float, models: int, *, at_centres: bool = False) -> np.ndarray:
        """(models, ...). Its sines are a half to one times as long as the side."""
        axis = np.arange(cell / 2 * at_centres, self.side + cell / 4, cell)
        places = np.stack(np.meshgrid(*[axis] * self.ndim, indexing="ij"), -1)
        grounds = []
        for random in map(np.random.default_rng, range(models)):
            heading = random.normal(size=(self.ndim, SINES))
            wavenumber = 2 * np.pi / self.side * random.uniform(1, 2, SINES)
            phase = places @ (heading / np.linalg.norm(heading, axis=0) * wavenumber)
            lumps = np.sin(phase + random.uniform(0, 2 * np.pi, SINES)).sum(-1) / (SINES / 2) ** 0.5
            trend = TOP + GRADIENT * random.uniform(0.5, 1.5) * places[..., 0]
            grounds.append(trend * np.exp(self.variation * lumps))
        return np.stack(grounds)


CASES = (
    Case("a gradient in 2-D", 2, 64.0, 0.0, (4, 2, 1), (8, 4, 2, 1, 0.5), 0.25),
    Case("lumps of 10 % in 2-D", 2, 64.0, 0.1, (4, 2, 1), (8, 4, 2, 1, 0.5), 0.125),
    Case("lumps of 10 % in 3-D", 3, 32.0, 0.1, (4, 2), (8, 4, 2, 1), 0.5),
)
# From a case, a cell size and a count of models, to what gives (models, sources, receivers).
Solver = Callable[[Case, float, int], Callable[[], np.ndarray]]


def marching(case: Case, cell: float, models: int) -> Callable[[], np.ndarray]:
    """eikonalfm's factored method, of the second order."""
    grounds = case.velocity(cell, models)
    sources, receivers = case.ends()
    distance = np.linalg.norm(sources[:, None] - receivers, axis=-1)
    starts, ends = (np.rint(each / cell).astype(int) for each in (sources, receivers))

    def factor(ground: np.ndarray, start: np.ndarray) -> np.ndarray:
        return eikonalfm.factored_fast_marching(ground, start, (cell,) * case.ndim, 2)[*ends.T]

    return lambda: distance * [[factor(ground, start) for start in starts] for ground in grounds]


def sweeping(case: Case, cell: float, models: int) -> Callable[[], np.ndarray]:
    """fteikpy, which takes the velocities of cells, and shares the sources among its threads."""
    grounds = case.velocity(cell, models, at_centres=True)
    sources, receivers = case.ends()
    ends = np.rint(receivers / cell).astype(int)
    kind = fteikpy.Eikonal2D if case.ndim == 2 else fteikpy.Eikonal3D

    def times(ground: np.ndarray) -> list[np.ndarray]:
        return [field.grid[*ends.T] for field in kind(ground, (cell,) * case.ndim).solve(sources)]

    return lambda: np.array([times(ground) for ground in grounds])


def ours(device: torch.device, case: Case, cell: float, models: int) -> Callable[[], np.ndarray]:
    slowness = torch.from_numpy(1 / case.velocity(cell, models)).float().to(device)
    grid = tt.Grid((0.0,) * case.ndim, (cell,) * case.ndim, slowness.shape[1:])
    survey = tt.Survey.all_pairs(*(each[:, ::-1].copy() for each in case.ends()))
    return lambda: tt.traveltimes(slowness, grid, survey).view(models, SENSORS, -1).cpu().numpy()


def curves(case: Case, arguments: Namespace) -> dict[str, np.ndarray]:
    """For each solver, (cells, 3): the size, the rms relative error, and the median time."""
    reference = marching(case, case.finest, JUDGED)()
    solvers: dict[str, tuple[Solver, tuple[float, ...]]] = {
        "torchtomo": (partial(ours, arguments.device), case.own_cells),
        "eikonalfm": (marching, case.peers_cells),
        "fteikpy": (sweeping, case.peers_cells),
    }
    errors, works = {}, {}
    for name, (solver, cells) in solvers.items():
        for cell in cells:
            misses = solver(case, cell, JUDGED)() / reference - 1
            errors[name, cell] = np.sqrt(np.mean(misses**2))
            works[name, cell] = solver(case, cell, MODELS)
    rounds = [
        {key: timed(work, 1)[1] for key, work in works.items()} for _ in range(arguments.rounds)
    ]
    seconds = {key: median(each[key] for each in rounds) for key in works}
    return {
        name: np.array([(cell, errors[name, cell], seconds[name, cell]) for cell in cells])
        for name, (_, cells) in solvers.items()
    }


def main(arguments: Namespace) -> None:
    figure = Figure((10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(CASES), sharex=True, sharey=True)
    for case, axes in zip(CASES, panels, strict=True):
        found = curves(case, arguments)
        _, own_errors, own_seconds = np.log(found["torchtomo"][::-1]).T
        print(f"  {case.name}")
        for name, curve in found.items():
            axes.loglog(curve[:, 2], 100 * curve[:, 1], "o-", label=name)
            for cell, error, seconds in curve:
                own = np.exp(np.interp(np.log(error), own_errors, own_seconds, left=np.nan))
                print(
                    f"    {name} on {cell:g} m: off by {100 * error:.4f} % in {seconds:.3f} s, "
                    f"which is {seconds / own:.1f} x our time at that error",
                    flush=True,
                )
        axes.set(title=case.name, xlabel=f"time for {MODELS} models (s)")
    figure.axes[0].set_ylabel("rms error (%)")
    figure.axes[0].legend()
    figure.savefig(arguments.plots / "eikonal.png", dpi=100)
