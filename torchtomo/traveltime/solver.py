"""One face for the tensor code and for the compiled kernels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime import rays
from torchtomo.traveltime.eikonal import Kernels
from torchtomo.traveltime.models import Models, Sources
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
    """Rays that fan out from a few origins in some models, with the fields that they follow."""

    models: Models
    grid: Grid
    kernels: Kernels
    tau: Tensor | None  # None for straight rays
    origins: Sources
    origin: Tensor  # each ray's index among `origins`, sorted
    targets: Tensor  # each ray's other end
    across: Tensor  # how far each also travels out of a 2-D grid's plane

    @property
    def _ends(self) -> tuple[Sources, Tensor, Tensor, Tensor | None]:
        return self.origins, self.origin, self.targets, self.models.elongation

    def _in_one_model(self, keep_paths: bool) -> Traced:
        """With the nodes numbered as if each ray's own model stood alone."""
        grid = self.grid
        if self.tau is None:
            paths = rays.straight_paths(grid, self.origins.position[self.origin], self.targets)
        elif self.kernels == "cpu":
            from torchtomo.traveltime.kernels.cpu_rays import RayInputs, trace

            inputs = RayInputs.of(grid, *self._ends)
            return Traced(*trace(self.tau, grid, inputs, self.across, keep_paths=keep_paths))
        elif self.kernels == "gpu":
            from torchtomo.traveltime.kernels.gpu_rays import curved_paths

            paths = curved_paths(self.tau, grid, *self._ends)
        else:
            paths = rays.curved_paths(self.tau, grid, *self._ends)
        is_anisotropic = self.models.elongation is not None
        found = rays.path_lengths(paths, grid, self.across, with_bearings=is_anisotropic)
        return Traced(found, paths, rays.last_legs(paths, grid))

    def traced(self, *, keep_paths: bool = False) -> Traced:
        """The rays' columns are the nodes of all the models."""
        traced = self._in_one_model(keep_paths)
        model = self.origins.model[self.origin]
        return traced._replace(rays=traced.rays.in_models(model, len(self.models.slowness)))

    def times(self) -> tuple[Tensor, Tensor]:
        """Each ray's time, s, and its last leg."""
        slowness, elongation = self.models
        if self.tau is not None and self.kernels == "cpu" and elongation is None:
            from torchtomo.traveltime.kernels.cpu_rays import RayInputs, times_along

            inputs = RayInputs.of(self.grid, *self._ends)
            return times_along(self.tau, self.grid, inputs, self.across, slowness)
        traced = self.traced()
        return traced.rays.by_slowness(elongation)(slowness.flatten()), traced.last_legs
