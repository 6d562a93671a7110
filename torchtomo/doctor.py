"""What is installed, and whether each device gives the right answers, and how soon.

Its lines name no path and no person, so that they can be pasted into a bug report as they are.
"""

import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import muted_warnings
from torchtomo.inversion.invert import invert
from torchtomo.inversion.options import InvertOptions
from torchtomo.numerics.cards import why_unusable
from torchtomo.numerics.random import seeded
from torchtomo.picking.first_breaks import pick
from torchtomo.synthetic.surveys import RECORDINGS, synthetic_survey
from torchtomo.traveltime import backends
from torchtomo.traveltime.card_check import AGREEMENT, tried_anew
from torchtomo.traveltime.operator import traveltimes
from torchtomo.version import __version__

CPU = torch.device("cpu")
EXTRAS = {"fast": "numba", "cuda12 or cuda13": "numba-cuda", "miniseed": "obspy"}
# The solver's models: their velocity at the top, m/s, and each one's gradient, 1/s.
TOP_VELOCITY, GRADIENTS = 1500.0, (5.0, 15.0)
HEADINGS = ("device", "work", "seconds", "from the truth", "from the CPU", "")
_ROW = "{:8} {:18} {:>8} {:>15} {:>13}  {}"


class Check(NamedTuple):
    """Some work with a known answer. A miss is an rms one, over the `scale`."""

    name: str
    work: Callable[[torch.device], Tensor]
    truth: Tensor
    scale: Tensor | float
    from_truth: float  # the most that it may miss the truth by
    from_cpu: float  # and the CPU's own result

    def miss(self, found: Tensor, wanted: Tensor) -> float:
        return float(((found - wanted) / self.scale).square().mean().sqrt())


class Finding(NamedTuple):
    """One line to print."""

    text: str
    is_fault: bool = False


def _solver_checks() -> list[Check]:
    """Between two holes in a batch of constant gradients, whose times have a closed form."""
    grid = Grid.spanning(x=(0, 100), z=(-100, 0), spacing=1)
    depths = range(2, 66, 4)
    survey = Survey.all_pairs(*([[x, -depth] for depth in depths] for x in (3, 97)))
    gradient = survey.offset.new_tensor(GRADIENTS)[:, None]
    ends = [TOP_VELOCITY - gradient * end[:, 2] for end in (survey.sources, survey.receivers)]
    truth = torch.acosh(1 + (gradient * survey.offset) ** 2 / (2 * ends[0] * ends[1])) / gradient
    slowness = 1 / (TOP_VELOCITY - gradient[..., None] * grid.nodes()[0]).float()

    def solve(backend: backends.Backend, device: torch.device) -> Tensor:
        return traveltimes(slowness.to(device), grid, survey, backend=backend)

    kinds: dict[str, backends.Backend] = {"solver, tensors": "torch"}
    if backends.HAS_NUMBA:
        kinds["solver, kernels"] = "numba"
    return [
        Check(name, partial(solve, backend), truth, truth, AGREEMENT, AGREEMENT)
        for name, backend in kinds.items()
    ]


def _checks(seed: int) -> list[Check]:
    generator = seeded(seed)
    site = synthetic_survey("crosshole", generator)
    gathers = site.records(generator)
    period = RECORDINGS["crosshole"].period
    grid = Grid.spanning(x=(-1, 21), z=(-31, 0), spacing=1)
    velocity = site.velocity_on(grid)

    def picked(device: torch.device) -> Tensor:
        picks = pick([gather.to(device) for gather in gathers])
        # A trace that one device rejects and another accepts must not count as a blunder.
        return picks.time.where(picks.usable, site.time.to(picks.time))

    def inverted(device: torch.device) -> Tensor:
        options = InvertOptions(grid=grid, seed=seed)
        return invert(Picks(site.survey, site.time).to(device), options).velocity

    # Newer cards round the network's products to ten bits, and each draws its own random probes.
    return [
        Check("picker", picked, site.time, period, from_truth=0.25, from_cpu=0.05),
        *_solver_checks(),
        Check("inversion", inverted, velocity, velocity, from_truth=0.1, from_cpu=0.03),
    ]


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return "not installed"


def _about_the_machine() -> Iterator[str]:
    system = f"{platform.system()} {platform.machine()}"
    yield f"torchtomo {__version__}, Python {platform.python_version()}, {system}"
    cuda = f"CUDA {torch.version.cuda}" if torch.version.cuda else "no CUDA"
    yield f"torch {torch.__version__} with {cuda}, {_installed('numpy')}, {_installed('scipy')}"
    for extra, package in EXTRAS.items():
        yield f"extra {extra}: {_installed(package)}"
    yield f"cpu: {os.cpu_count()} cores, of which torch uses {torch.get_num_threads()}"


def _about_a_card(card: torch.device) -> Iterator[Finding]:
    major, minor = torch.cuda.get_device_capability(card)
    free, total = (size / 1e9 for size in torch.cuda.mem_get_info(card))
    name = torch.cuda.get_device_name(card)
    yield Finding(f"{card}: {name}, sm_{major}{minor}, {free:.1f} of {total:.1f} GB free")
    if not backends.HAS_NUMBA_CUDA:
        yield Finding(f"{card}: no GPU kernels are installed, so the CPU traces its rays")
    elif fault := tried_anew(card):
        yield Finding(f"{card}: the GPU kernels are not used, since {fault}", is_fault=True)
    else:
        yield Finding(f"{card}: the GPU kernels agree with the CPU")


def _timed(check: Check, device: torch.device) -> tuple[Tensor, float]:
    """Of a second run, since the first also loads or compiles."""
    with muted_warnings():
        check.work(device)
        start = time.perf_counter()
        found = check.work(device).cpu()
    return found, time.perf_counter() - start


def _results(check: Check, devices: list[torch.device]) -> Iterator[Finding]:
    """The first of the `devices` is the CPU."""
    on_cpu = check.truth
    for device in devices:
        try:
            found, seconds = _timed(check, device)
        # Whatever went wrong is what a bug report needs, and the other checks should still run.
        except Exception as error:
            cause = f"FAILED with {type(error).__name__}: {' '.join(str(error).split())}"
            yield Finding(_ROW.format(str(device), check.name, "", "", "", cause), is_fault=True)
            continue
        on_cpu = found if device == CPU else on_cpu
        from_truth = check.miss(found, check.truth)
        from_cpu = check.miss(found, on_cpu)
        is_right = from_truth <= check.from_truth and from_cpu <= check.from_cpu
        figures = (
            f"{seconds:.3f}",
            f"{from_truth:.3%}",
            "" if device == CPU else f"{from_cpu:.3%}",
        )
        verdict = "ok" if is_right else "WRONG"
        yield Finding(_ROW.format(str(device), check.name, *figures, verdict), not is_right)


def findings(cards: list[torch.device], seed: int) -> Iterator[Finding]:
    """About this machine, and about each check on the CPU and on the `cards`."""
    yield from map(Finding, _about_the_machine())
    devices = [CPU]
    for card in cards:
        if reason := why_unusable(card):
            yield Finding(f"{card}: {reason}", is_fault=True)
        else:
            yield from _about_a_card(card)
            devices.append(card)
    yield Finding(f"\n{_ROW.format(*HEADINGS)}".rstrip())
    for check in _checks(seed):
        yield from _results(check, devices)
    yield Finding("\nMisses are rms, as shares of the period, the time and the velocity.")
