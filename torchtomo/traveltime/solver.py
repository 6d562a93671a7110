"""One face for the tensor code and for the compiled kernels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime import rays
from torchtomo.traveltime.eikonal import Kernels
from torchtomo.traveltime.ray_matrices import Rays


class Solver(NamedTuple):
    """What solves the eikonal equation and follows the rays, and where."""

    kernels: Kernels
    device: torch.device


class Traced(NamedTuple):
    """Some rays, and how they ended."""

    rays: Rays
    paths: Tensor  # may be empty unless they were asked for
    last_legs: Tensor


class Fans(NamedTuple):
    """Rays that fan out from a few origins, with the time fields that they follow."""

    tau: Tensor | None  # None for straight rays
    origins: Tensor  # local positions
    origin: Tensor  # each ray's index among `origins`, sorted
    targets: Tensor  # each ray's other end
    elongation: Tensor | None

    def traced(self, grid: Grid, across: Tensor, kernels: Kernels, *, keep_paths: bool) -> Traced:
        """`across` : (rays,) is how far each also travels out of a 2-D grid's plane."""
        ends = (self.origins, self.origin, self.targets)
        if self.tau is None:
            paths = rays.straight_paths(grid, self.origins[self.origin], self.targets)
        elif kernels == "cpu":
            from torchtomo.traveltime.kernels.cpu_rays import trace

            return Traced(
                *trace(self.tau, grid, *ends, across, self.elongation, keep_paths=keep_paths)
            )
        elif kernels == "gpu":
            from torchtomo.traveltime.kernels.gpu_rays import curved_paths

            paths = curved_paths(self.tau, grid, *ends, self.elongation)
        else:
            paths = rays.curved_paths(self.tau, grid, *ends, self.elongation)
        found = rays.path_lengths(paths, grid, across, with_bearings=self.elongation is not None)
        return Traced(found, paths, rays.last_legs(paths, grid))
