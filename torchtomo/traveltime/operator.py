"""The forward operator: first-arrival times as a differentiable function of slowness.

    t = G(s) s

G holds each ray's length at each node. By Fermat's principle a small change in s moves the rays
without changing their times. So G is also the Jacobian, and autograd never looks inside the sweeps.
The same holds for the derivatives by the anisotropy.
"""

import torch
from torch import Tensor, nn

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey, as_points
from torchtomo.errors import InputError
from torchtomo.numerics.arrays import ArrayLike, as_floats
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.backends import Backend, solver_for
from torchtomo.traveltime.eikonal import mean_slowness
from torchtomo.traveltime.ellipse import as_elongation, stretched
from torchtomo.traveltime.stencil import has_tilt
from torchtomo.traveltime.tracing import RayShape, check_slowness, trace_paths, trace_rays

Map = ArrayLike | float | None


def _on_the_nodes(values: ArrayLike | float, name: str, grid: Grid, like: Tensor) -> Tensor:
    tensor = as_floats(values, name).to(like)  # type: ignore[arg-type]
    if tensor.numel() > 1 and tuple(tensor.shape) != grid.shape:
        raise InputError(
            f"`{name}` has the shape {tuple(tensor.shape)}; give one number, or one for each of "
            f"the grid's {grid.shape} nodes"
        )
    if not tensor.isfinite().all():
        raise InputError(f"`{name}` must be finite at every node")
    return tensor.squeeze().expand(grid.shape)


def _elongation(ratio: Map, dip: Map, grid: Grid, like: Tensor) -> Tensor | None:
    """The solver's form of the user's anisotropy, if there is any."""
    if ratio is None:
        if dip is not None:
            raise InputError("`dip` is the fast direction, and needs a `ratio`")
        return None
    ratios = _on_the_nodes(ratio, "ratio", grid, like)
    if (ratios <= 0).any():
        raise InputError("`ratio` must be above zero at every node; 1 is isotropic")
    dips = _on_the_nodes(0.0 if dip is None else dip, "dip", grid, like)
    elongation = as_elongation(ratios, dips)
    if grid.ndim == 2:
        return elongation
    if has_tilt(elongation):
        raise InputError("anisotropy in a volume has a vertical axis, so `dip` must be 0 or 90")
    return elongation[..., :1]


def traveltimes(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    ratio: Map = None,
    dip: Map = None,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> Tensor:
    """First-arrival times, differentiable in the slowness and in any anisotropy.

    Gradients hold the rays fixed. First derivatives are therefore exact, and second derivatives
    lack the rays' movement and the anisotropy.

    Parameters
    ----------
    slowness : array_like, shape grid.shape
        At the nodes, s/m. The result has its dtype and device. In anisotropic ground it is the
        geometric mean of the fast and the slow direction's.
    grid : Grid
        The nodes, and any ground surface.
    survey : Survey
        The pairs, which must lie inside the grid.
    ratio : float or array_like, shape grid.shape, optional
        Elliptical anisotropy: the velocity along `dip` over the velocity across it.
    dip : float or array_like, shape grid.shape, optional
        In degrees from +x towards +z, or towards +y on a map. It is 0 unless given. In a volume
        the axis is vertical, so it is 0 or 90.
    rays : {"curved", "straight"}
        Straight rays ignore refraction, and need no eikonal solver.
    backend : {"auto", "torch", "numba"}
        "torch" is the tensor code, and "numba" is the compiled kernels, which "auto" takes if
        they are installed. A GPU without kernels of its own hands the work to the CPU's.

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

    In shale with level beds, a level ray depends on the fast velocity alone:

    >>> fast, slow = torch.tensor([2500.0, 2000.0], requires_grad=True)
    >>> slowness = (fast * slow).rsqrt().expand(grid.shape)
    >>> round(tt.traveltimes(slowness, grid, survey, ratio=fast / slow)[0].item(), 5)
    0.008
    """
    slowness = as_floats(slowness, "slowness")
    elongation = _elongation(ratio, dip, grid, slowness)
    traced = trace_rays(slowness, grid, survey, rays, backend, elongation)
    times = traced.by_slowness(elongation)(slowness.flatten())
    if elongation is None or not elongation.requires_grad:
        return times
    # This adds nothing to the times, and carries their gradient.
    change = (elongation - elongation.detach()).flatten()
    return times + traced.by_elongation(slowness, elongation)(change)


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

    def forward(self, slowness: ArrayLike, ratio: Map = None, dip: Map = None) -> Tensor:
        """The times, (pairs,) in s. `slowness`, `ratio` and `dip` are as in `traveltimes`."""
        return traveltimes(
            slowness,
            self.grid,
            self.survey,
            ratio=ratio,
            dip=dip,
            rays=self.rays,
            backend=self.backend,
        )


def ray_matrix(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    ratio: Map = None,
    dip: Map = None,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> Tensor:
    """The length of each ray at each node, which is also the times' Jacobian.

    Parameters
    ----------
    slowness, grid, survey, ratio, dip, rays, backend
        As in `traveltimes`.

    Returns
    -------
    Tensor, sparse, shape (pairs, nodes)
        Metres, with the nodes in the order of `slowness.flatten()`. In anisotropic ground each
        length is scaled by the slowness along the ray over the mean slowness.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 20), z=(-10, 0), spacing=1)
    >>> slowness = torch.full(grid.shape, 1 / 2000)
    >>> matrix = tt.ray_matrix(slowness, grid, tt.Survey([[0, -5]], [[20, -5]]))
    >>> round(float(matrix @ slowness.flatten()), 4)
    0.01
    """
    slowness = as_floats(slowness, "slowness")
    return rays_through(slowness, grid, survey, ratio, dip, rays, backend).as_torch()


def rays_through(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    ratio: Map,
    dip: Map,
    rays: RayShape,
    backend: Backend = "auto",
) -> SparseMatrix:
    """`ray_matrix` in the form that the solver uses."""
    elongation = _elongation(ratio, dip, grid, slowness)
    return trace_rays(slowness, grid, survey, rays, backend, elongation).by_slowness(elongation)


def ray_paths(
    slowness: ArrayLike,
    grid: Grid,
    survey: Survey,
    *,
    ratio: Map = None,
    dip: Map = None,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> list[Tensor]:
    """The path of each first arrival.

    Parameters
    ----------
    slowness, grid, survey, ratio, dip, rays, backend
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
    slowness = as_floats(slowness, "slowness")
    elongation = _elongation(ratio, dip, grid, slowness)
    return trace_paths(slowness, grid, survey, rays, backend, elongation)


def time_fields(
    slowness: ArrayLike,
    grid: Grid,
    sources: ArrayLike,
    *,
    ratio: Map = None,
    dip: Map = None,
    backend: Backend = "auto",
) -> Tensor:
    """The first-arrival time from each source to every node.

    These come straight from the eikonal solver. They are first-order accurate, where
    `traveltimes` is second-order, and they carry no gradient.

    Parameters
    ----------
    slowness, grid, ratio, dip, backend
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
    elongation = _elongation(ratio, dip, grid, slowness)
    if elongation is None:
        distance = torch.cdist(local, nodes, compute_mode="donot_use_mm_for_euclid_dist")
    else:
        elongation = elongation.detach()
        away = nodes - local[:, None]
        distance = (away * stretched(away, grid.sample(elongation, local)[:, None])).sum(-1).sqrt()
    kernels, place = solver_for(backend, device)
    elongation = None if elongation is None else elongation.to(place)
    tau = mean_slowness(slowness.to(place), grid, local.to(place), elongation, kernels=kernels)
    tau = tau.to(device)
    return (tau * distance.view_as(tau).to(tau)).masked_fill(grid.air(device), torch.nan)
