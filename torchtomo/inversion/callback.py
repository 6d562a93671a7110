"""What the user's callback is given after each step."""

from collections.abc import Callable
from functools import partial

import torch

from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.options import InvertOptions, Iterate
from torchtomo.inversion.solver.fit import Fit


def _call_back(callback: Callable[[Iterate], object], interfaces: int, fit: Fit) -> None:
    arrivals = fit.terms[TIMES]
    grid = arrivals.grid
    velocity = (1 / arrivals.slowness).masked_fill(grid.air(arrivals.slowness.device), torch.nan)
    callback(Iterate(fit.steps, grid, velocity, arrivals.residual.clone(), interfaces))


def after_step(options: InvertOptions, interfaces: int = 0) -> Callable[[Fit], None] | None:
    """What a fit must call to reach the user's callback, if there is one."""
    return None if options.callback is None else partial(_call_back, options.callback, interfaces)
