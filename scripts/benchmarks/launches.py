"""The launches that a GPU would make, and the times that it would be waited for.

They are counted on the CPU, as torch's operations other than views, plus our own kernels. A few
operations, such as a sort, are several launches on a card.
"""

import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtomo as tt
from torchtomo.inversion.ensemble.assembly import assemble
from torchtomo.inversion.keys import ARRIVALS
from torchtomo.inversion.methods.hyperparameters import with_delays
from torchtomo.inversion.methods.schedule import OF_LAYERS, by_gauss_newton
from torchtomo.inversion.problem import set_up
from torchtomo.inversion.solver.gauss_newton import gauss_newton_step
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.matrix_free import conjugate_gradients, low_rank_inverse
from torchtomo.numerics.random import seeded
from torchtomo.traveltime import tracing
from torchtomo.traveltime.solver import Solver

_FREE = {"empty", "new_empty", "empty_like", "_unsafe_view", "lift_fresh", "_local_scalar_dense"}
_WAITS = {"_local_scalar_dense", "nonzero", "_unique2", "unique_consecutive", "bincount", "equal"}
ITERATIONS = 40
MODELS = 64


class Counter(TorchDispatchMode):
    launches = waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.launches += not (func.is_view or name in _FREE)
        self.waits += name in _WAITS
        return func(*args, **(kwargs or {}))


def count(name: str, work: Callable[[], object], passes: int = 1) -> Counter:
    work()
    with Counter() as counter:
        work()
    print(
        f"  {name}: {counter.launches / passes:,.0f} launches, {counter.waits / passes:.3g} waits"
    )
    return counter


def count_an_ensemble(picks: tt.Picks, of_a_solve: Counter) -> None:
    """One step of each member. The CPU traces its rays, and that counts as a GPU's solve would."""
    problem = set_up(picks, tt.InvertOptions())
    members = assemble(problem, by_gauss_newton(problem)).members
    trace = tracing.Tracing.rays

    def traced(self: tracing.Tracing) -> object:
        before = counter.launches, counter.waits
        rays = trace(self)
        counter.launches = before[0] + of_a_solve.launches
        counter.waits = before[1] + of_a_solve.waits
        return rays

    with (
        mock.patch.object(tracing.Tracing, "rays", traced),
        mock.patch("torchtomo.strata.tracing.has_cpu_kernels", lambda _: False),
        mock.patch("torchtomo.numerics.triangles.PANEL", sys.maxsize // 2),
        Counter() as counter,
    ):
        for member in members:
            gauss_newton_step(member.fit, OF_LAYERS.learn)
    print(
        f"  one step of all {len(members)} members: {counter.launches:,} launches, "
        f"{counter.waits:,} waits"
    )


def main(arguments: Namespace) -> None:
    truth = tt.synthetic_survey("refraction", seeded(0))
    picks = (
        tt.read_picks(arguments.picks[0]) if arguments.picks else tt.Picks(truth.survey, truth.time)
    )
    fit = with_delays(set_up(picks, tt.InvertOptions()).start)
    arrivals = fit.terms[ARRIVALS]
    problem = (arrivals.slowness, arrivals.grid, arrivals.survey)

    def with_gpu_kernels(work: Callable[[], object]) -> None:
        def launch(*arguments: Any) -> None:
            """One operation in the kernel's place. The last argument says how far it got."""
            arguments[-1].fill_(1)

        with (
            mock.patch.object(tracing, "solver_for", lambda _, device: Solver("gpu", device)),
            mock.patch("torchtomo.traveltime.kernels.gpu_sweeps.launch", launch),
            mock.patch("torchtomo.traveltime.kernels.gpu_rays.launch", launch),
        ):
            work()

    jacobian = Linearised(fit).jacobian(fit.prior_std(), 1)
    target = torch.ones_like(fit.vector)[None]
    inverse = low_rank_inverse(target[None], target.new_ones(1, 1, 1))

    def solve() -> None:
        def hessian(vectors: torch.Tensor) -> torch.Tensor:
            return jacobian.transposed(jacobian(vectors)) + vectors

        conjugate_gradients(hessian, target, inverse, iterations=ITERATIONS, tolerance=1e-12)

    count("one solve, tensor code", lambda: tt.traveltimes(*problem, backend="torch"))
    rays = partial(tt.ray_matrix, *problem)
    of_a_solve = count("one solve, GPU kernels", partial(with_gpu_kernels, rays))
    batch = partial(tt.traveltimes, arrivals.slowness.repeat(MODELS, 1, 1), *problem[1:])
    count(f"{MODELS} models, GPU kernels", partial(with_gpu_kernels, batch))
    count("one iteration of conjugate gradients", solve, ITERATIONS)
    count_an_ensemble(picks, of_a_solve)
