"""Operations and waits for the device in each inner loop, by the profiler. Both slow a GPU."""

from argparse import Namespace
from collections.abc import Callable

import torch
from torch.profiler import ProfilerActivity, profile

import torchtomo as tt
from torchtomo.inversion.linear import conjugate_gradients, low_rank_inverse
from torchtomo.inversion.linearised import Linearised
from torchtomo.inversion.problem import ARRIVALS, set_up
from torchtomo.numerics.random import seeded
from torchtomo.traveltime.eikonal import mean_slowness
from torchtomo.traveltime.rays import curved_paths

_WAITS = ("aten::_local_scalar_dense", "aten::nonzero")


def count(name: str, work: Callable[[], object], marker: str) -> None:
    """Per pass of the loop, which calls the operation `marker` once."""
    work()
    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        work()
    events = profiler.events()
    passes = sum(event.name == marker for event in events)
    outer = [
        e
        for e in events
        if e.name.startswith("aten::")
        and not (e.cpu_parent and e.cpu_parent.name.startswith("aten::"))
    ]
    waits = sum(event.name in _WAITS for event in events)
    print(
        f"  {name}: {len(outer) / passes:.0f} operations, views included, "
        f"and {waits / passes:.3f} waits a pass"
    )


def main(arguments: Namespace) -> None:
    truth = tt.synthetic_survey("crosshole", seeded(0))
    picks = tt.Picks(truth.survey, truth.time).to(arguments.device)
    fit = set_up(picks, tt.InvertOptions(cell_size=1.0)).start
    grid = fit.terms[ARRIVALS].grid
    slowness = fit.terms[ARRIVALS].slowness
    sources, receivers = (
        grid.local(end[:30]).float() for end in (picks.survey.sources, picks.survey.receivers)
    )
    tau, first = mean_slowness(slowness, grid, sources[:1]), torch.zeros_like(sources[:, 0]).long()
    jacobian = Linearised(fit).jacobian(fit.prior_std(), 1)

    def solve() -> torch.Tensor:
        target = torch.ones_like(fit.vector)[None]
        inverse = low_rank_inverse(target[None], target.new_ones(1, 1, 1))
        return conjugate_gradients(
            lambda x: jacobian.transposed(jacobian(x)) + x,
            target,
            inverse,
            iterations=100,
            tolerance=0,
        )

    count(
        "sweep, one plane",
        lambda: mean_slowness(slowness, grid, sources, backend="torch"),
        "aten::index_copy_",
    )
    count(
        "rays, one step", lambda: curved_paths(tau, grid, sources[:1], first, receivers), "aten::lt"
    )
    count("conjugate gradients, one iteration", solve, "aten::baddbmm")
