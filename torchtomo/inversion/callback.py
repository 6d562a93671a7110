"""What the user's callback is given after each step."""

from collections.abc import Callable
from functools import partial

from torchtomo.data.grid import as_map
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.options import InvertOptions, Iterate
from torchtomo.inversion.solver.fit import Fit


def _call_back(callback: Callable[[Iterate], object], interfaces: int, fit: Fit) -> None:
    arrivals = fit.terms[TIMES]
    velocity = as_map(1 / arrivals.slowness, arrivals.grid)
    callback(Iterate(fit.steps, arrivals.grid, velocity, arrivals.residual.clone(), interfaces))


def after_step(options: InvertOptions, interfaces: int = 0) -> Callable[[Fit], None] | None:
    """What a fit must call to reach the user's callback, if there is one."""
    return None if options.callback is None else partial(_call_back, options.callback, interfaces)
