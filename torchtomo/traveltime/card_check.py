"""Try the GPU kernels against the CPU, once for each version and card, before they are trusted.

The trial has a process of its own. A kernel that reads out of bounds spoils all later work on the
card in its process, and one with a faulty barrier never returns.
"""

import contextlib
import math
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import torch
from platformdirs import user_cache_path
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.eikonal import mean_slowness
from torchtomo.traveltime.ellipse import as_elongation
from torchtomo.traveltime.kernels.digest import source_digest
from torchtomo.traveltime.models import Models, Sources
from torchtomo.traveltime.solver import Fans, Solver

# Solvers that are right differ by rounding and by when they stop sweeping, which is less than this.
AGREEMENT = 1e-3
# Compiling takes under a minute, s.
PATIENCE = 300
# The nodes along each axis. The largest planes have several warps in 2-D, and in 3-D more nodes
# than a block has threads, so that a missing barrier would show.
SECTION, VOLUME = (70, 80), (20, 21, 22)
RAYS_PER_SOURCE = 50


class Trial(NamedTuple):
    """Two models of lumpy ground under a hill, with one source on a node and one between nodes.

    Its numbers mean nothing, except that no two axes, no two cells and no two models are alike.
    """

    shape: tuple[int, ...]
    ratio: float | None = None  # of any anisotropy
    dip: float = 0.0

    def results(self, solver: Solver) -> tuple[Tensor, Tensor]:
        """τ below the ground, and the rays' times, on the CPU."""
        ndim = len(self.shape)
        grid = Grid((0.0,) * ndim, (0.7,) + (1.1,) * (ndim - 1), self.shape)
        z, *_, x = (along.float() / along.max() for along in grid.nodes(solver.device))
        grid = grid.with_surface(grid.lengths[0] * (0.9 + 0.08 * torch.sin(5 * x[0].double())))
        lumps = torch.sin(7 * x) * torch.cos(9 * z)
        slowness = torch.stack([(1 + z + 0.3 * lumps) / 3000, (1 + z / 2 - 0.2 * lumps) / 1000])
        elongation = None
        if self.ratio is not None:
            ratio = 1 + (self.ratio - 1) * torch.stack([z, 1 - z])
            both = as_elongation(ratio, torch.full_like(ratio, self.dip))
            elongation = both if ndim == 2 else both[..., :1]
        models = Models(slowness, elongation)

        spacing = slowness.new_tensor(grid.spacing)
        positions = slowness.new_tensor([[1.0] * ndim, [2.4] * ndim]) * spacing
        sources = Sources.in_each(positions, len(slowness))
        ray = torch.arange(len(sources.model) * RAYS_PER_SOURCE, device=solver.device)
        # Multiples of irrational numbers scatter evenly, and alike on every device.
        scatter = ray[:, None] * slowness.new_tensor([2, 3, 5][:ndim]).sqrt() % 1
        receivers = 0.8 * scatter * slowness.new_tensor(grid.lengths)

        tau = mean_slowness(models, grid, sources, kernels=solver.kernels)
        in_plane = torch.zeros_like(receivers[:, 0])
        source = ray // RAYS_PER_SOURCE
        times, _ = Fans(
            models, grid, solver.kernels, tau, sources, source, receivers, in_plane
        ).times()
        return tau[:, ~grid.air(solver.device)].cpu(), times.cpu()

    def difference(self, solver: Solver) -> float:
        """The largest relative one, from the tensor code on the CPU."""
        reference = self.results(Solver("tensor", torch.device("cpu")))
        pairs = zip(self.results(solver), reference, strict=True)
        misses = torch.cat([(ours / theirs - 1).abs().flatten() for ours, theirs in pairs])
        return float(misses.nan_to_num(math.inf).max())


def trials(section: tuple[int, ...] = SECTION, volume: tuple[int, ...] = VOLUME) -> Iterator[Trial]:
    """One for each way through the kernels."""
    yield Trial(section)
    yield Trial(section, ratio=1.2)
    yield Trial(section, ratio=1.2, dip=30)
    yield Trial(volume)
    yield Trial(volume, ratio=1.2)


def _mark_of_a_pass(card: torch.device) -> Path:
    """A file whose name changes with anything that could change the trial's outcome."""
    versions = [version(package) for package in ("torch", "numba", "numba-cuda")]
    model = (torch.cuda.get_device_name(card), torch.cuda.get_device_capability(card))
    name = sha256(repr((source_digest(), versions, model, card.index)).encode()).hexdigest()
    return user_cache_path("torchtomo") / "checked" / name


def tried_apart(card: torch.device) -> str:
    """What went wrong in a trial now, or nothing."""
    # -P keeps the user's own folder out of the imports.
    words = [sys.executable, "-P", "-m", __name__, str(card)]
    try:
        done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, check=False)
    except subprocess.TimeoutExpired:
        return f"they had not finished a small trial after {PATIENCE} s"
    except OSError as error:
        return f"their trial could not be started: {error}"
    if done.returncode == 0:
        return ""
    last_words = done.stdout.strip().splitlines()
    return last_words[-1] if last_words else f"their trial ended with status {done.returncode}"


def tried_anew(card: torch.device) -> str:
    """What went wrong in a trial now, or nothing. Only a pass is kept on disk."""
    mark = _mark_of_a_pass(card)
    fault = tried_apart(card)
    with contextlib.suppress(OSError):
        mark.unlink(missing_ok=True)
        if not fault:
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()
    return fault


@cache
def fault_of_kernels(card: torch.device) -> str:
    """Why the kernels cannot be trusted on `card`, or nothing."""
    return "" if _mark_of_a_pass(card).exists() else tried_anew(card)


def fault_in_this_process(solver: Solver) -> str:
    """What is wrong with `solver` on the `trials`, or nothing."""
    try:
        worst = max(trial.difference(solver) for trial in trials())
    # Compilers and drivers raise many kinds of error, and each means the same here.
    except Exception as error:
        return f"they could not run ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    return "" if worst < AGREEMENT else f"their times differ from the CPU's by {worst:.2%}"


if __name__ == "__main__":
    print(found := fault_in_this_process(Solver("gpu", torch.device(sys.argv[1]))))
    sys.exit(bool(found))
