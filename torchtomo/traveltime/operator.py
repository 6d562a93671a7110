"""The forward operator: first-arrival times as a differentiable function of slowness.

    t = G(s) s

G holds each ray's length at each node. By Fermat's principle a small change in s moves the rays
without changing their times. So G is also the Jacobian, and autograd never looks inside the sweeps.
"""

import torch
from torch import Tensor, nn

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey, as_points
from torchtomo.numerics.arrays import ArrayLike, as_floats
from torchtomo.traveltime.eikonal import Backend, mean_slowness
from torchtomo.traveltime.tracing import RayShape, check_slowness, trace_lengths, trace_paths


def traveltimes(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> Tensor:
    """First-arrival times, differentiable in the slowness.

    Gradients hold the rays fixed. First derivatives are therefore exact, and second derivatives
    lack the rays' movement.

    Parameters
    ----------
    slowness : array_like, shape grid.shape
        At the nodes, s/m. The result has its dtype and device.
    grid : Grid
        The nodes, and any ground surface.
    survey : Survey
        The pairs, which must lie inside the grid.
    rays : {"curved", "straight"}
        Straight rays ignore refraction, and need no eikonal solver.
    backend : {"auto", "torch", "numba"}
        "auto" takes the compiled kernels on a CPU if the extra `fast` is installed.

    Returns
    -------
    Tensor, shape (pairs,)
        Seconds.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 20), z=(-30, 0), spacing=0.5)
    >>> survey = tt.Survey.all_pairs([[0, -10]], [[20, -10], [20, -25]])
    >>> slowness = torch.full(grid.shape, 1 / 2000, requires_grad=True)
    >>> tt.traveltimes(slowness, grid, survey).sum().backward()
    >>> round(float(slowness.grad.sum()))  # metres of ray
    45
    """
    slowness = as_floats(slowness, "slowness")
    return trace_lengths(slowness, grid, survey, rays, backend)(slowness.flatten())


class Traveltimes(nn.Module):
    """`traveltimes` for one grid and survey, as a layer to put behind any model of slowness.

    Parameters
    ----------
    grid, survey, rays, backend
        As in `traveltimes`.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 20), z=(-10, 0), spacing=1)
    >>> forward = tt.Traveltimes(grid, tt.Survey([[0, -5]], [[20, -5]]))
    >>> round(float(forward(torch.full(grid.shape, 1 / 2000))), 4)
    0.01
    """

    def __init__(
        self, grid: Grid, survey: Survey, *, rays: RayShape = "curved", backend: Backend = "auto"
    ) -> None:
        super().__init__()
        self.grid = grid
        self.survey = survey
        self.rays = rays
        self.backend = backend

    def forward(self, slowness: ArrayLike) -> Tensor:
        """The times, (pairs,) in s, through `slowness`, s/m in the grid's shape."""
        return traveltimes(slowness, self.grid, self.survey, rays=self.rays, backend=self.backend)


def ray_matrix(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> Tensor:
    """The length of each ray at each node, which is also the times' Jacobian.

    Parameters
    ----------
    slowness, grid, survey, rays, backend
        As in `traveltimes`.

    Returns
    -------
    Tensor, sparse, shape (pairs, nodes)
        Metres, with the nodes in the order of `slowness.flatten()`.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 20), z=(-10, 0), spacing=1)
    >>> slowness = torch.full(grid.shape, 1 / 2000)
    >>> matrix = tt.ray_matrix(slowness, grid, tt.Survey([[0, -5]], [[20, -5]]))
    >>> round(float(matrix @ slowness.flatten()), 4)
    0.01
    """
    slowness = as_floats(slowness, "slowness")
    return trace_lengths(slowness, grid, survey, rays, backend, shared=False).as_torch()


def ray_paths(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> list[Tensor]:
    """The path of each first arrival.

    Parameters
    ----------
    slowness, grid, survey, rays, backend
        As in `traveltimes`.

    Returns
    -------
    list of Tensor, each of shape (points, ndim)
        For each pair, from its source to its receiver, m. The columns are the model's
        coordinates with x first: x and z in a section.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 40), z=(-20, 0), spacing=0.5)
    >>> slowness = 1 / (500 - 50 * grid.nodes()[0])
    >>> (path,) = tt.ray_paths(slowness, grid, tt.Survey([[0, 0]], [[40, 0]]))
    >>> round(float(path[:, 1].min()))  # where it turns
    -12
    """
    return trace_paths(as_floats(slowness, "slowness"), grid, survey, rays, backend)


def time_fields(
    slowness: ArrayLike, grid: Grid, sources: ArrayLike, *, backend: Backend = "auto"
) -> Tensor:
    """The first-arrival time from each source to every node.

    These come straight from the eikonal solver. They are first-order accurate, where
    `traveltimes` is second-order, and they carry no gradient.

    Parameters
    ----------
    slowness, grid, backend
        As in `traveltimes`.
    sources : array_like, shape (sources, 3) or (sources, 2)
        Rows of x, y, z or of x, z, m.

    Returns
    -------
    Tensor, shape (sources, *grid.shape)
        Seconds; NaN above the ground.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 30), z=(-40, 0), spacing=1)
    >>> fields = tt.time_fields(torch.full(grid.shape, 1 / 1000), grid, [[0, 0]])
    >>> round(float(fields[0, 0, -1]), 4)  # 30 m along and 40 m down
    0.05
    """
    slowness = as_floats(slowness, "slowness")
    check_slowness(slowness, grid)
    device = slowness.device
    local = grid.locate(as_points(sources, "sources").to(device), "source")
    nodes = grid.local(grid.map_points(device))
    distance = torch.cdist(local, nodes, compute_mode="donot_use_mm_for_euclid_dist")
    tau = mean_slowness(slowness, grid, local, backend=backend)
    return (tau * distance.view_as(tau).to(tau)).masked_fill(grid.air(device), torch.nan)
