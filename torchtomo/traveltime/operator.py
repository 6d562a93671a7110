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
from torchtomo.traveltime.models import Models, Sources
from torchtomo.traveltime.stencil import has_tilt
from torchtomo.traveltime.tracing import RayShape, Tracing

Map = ArrayLike | float | None


def _one_model(slowness: ArrayLike, grid: Grid) -> Tensor:
    slowness = as_floats(slowness, "slowness")
    if slowness.shape[1:] == grid.shape:
        raise InputError(
            f"`slowness` has the shape {tuple(slowness.shape)}, which is a batch of models; give "
            "one at a time, since only traveltimes takes a batch"
        )
    return slowness


def _on_the_nodes(values: ArrayLike | float, name: str, grid: Grid, like: Tensor) -> Tensor:
    tensor = as_floats(values, name).to(like)  # type: ignore[arg-type]
    batch = like.shape[:1] if like.ndim > grid.ndim else ()
    shapes = (grid.shape, (*batch, *grid.shape), (*batch, *[1] * grid.ndim))
    if tensor.numel() == 1:
        tensor = tensor.squeeze()
    elif tensor.shape not in shapes:
        for_a_batch = f", or the shape {shapes[1]} or {shapes[2]} for the batch" if batch else ""
        raise InputError(
            f"`{name}` has the shape {tuple(tensor.shape)}; give one number, or one for each of "
            f"the grid's {grid.shape} nodes{for_a_batch}"
        )
    if not tensor.isfinite().all():
        raise InputError(f"`{name}` must be finite at every node")
    return tensor.expand(*batch, *grid.shape)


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
    slowness : array_like, shape grid.shape or (models, *grid.shape)
        At the nodes, s/m. The result has its dtype and device. In anisotropic ground it is the
        geometric mean of the fast and the slow direction's. A batch of models is solved together.
    grid : Grid
        The nodes, and any ground surface.
    survey : Survey
        The pairs, which must lie inside the grid.
    ratio : float or array_like, shape grid.shape, optional
        Elliptical anisotropy: the velocity along `dip` over the velocity across it. Models in a
        batch may differ in it and in `dip`: give the shape of `slowness`, or (models, 1, 1) in 2-D.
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
    Tensor, shape (pairs,) or (models, pairs)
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

    A batch of models gives a row of times for each:

    >>> velocity = torch.tensor([1000.0, 2000.0, 4000.0]).view(3, 1, 1)
    >>> tt.traveltimes(1 / velocity.expand(3, *grid.shape), grid, survey)[:, 0]
    tensor([0.0200, 0.0100, 0.0050])
    """
    slowness = as_floats(slowness, "slowness")
    elongation = _elongation(ratio, dip, grid, slowness)
    tracing = Tracing.of(slowness, grid, survey, rays, backend, elongation)
    shape = (*slowness.shape[: -grid.ndim], len(survey))
    learns_anisotropy = elongation is not None and elongation.requires_grad
    if not (torch.is_grad_enabled() and (slowness.requires_grad or learns_anisotropy)):
        return tracing.times().view(shape)
    traced = tracing.rays()
    times = traced.by_slowness(elongation)(slowness.flatten())
    if elongation is not None and learns_anisotropy:
        # This adds nothing to the times, and carries their gradient.
        change = (elongation - elongation.detach()).flatten()
        times = times + traced.by_elongation(slowness, elongation)(change)
    return times.view(shape)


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
        """The times, s, of one model or of a batch. The arguments are as in `traveltimes`."""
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
        As in `traveltimes`, for one model.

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
    slowness = _one_model(slowness, grid)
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
    traced = Tracing.of(slowness, grid, survey, rays, backend, elongation).rays()
    return traced.by_slowness(elongation)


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
        As in `traveltimes`, for one model.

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
    slowness = _one_model(slowness, grid)
    elongation = _elongation(ratio, dip, grid, slowness)
    return Tracing.of(slowness, grid, survey, rays, backend, elongation).paths()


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
        As in `traveltimes`, for one model.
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
    slowness = _one_model(slowness, grid)
    elongation = _elongation(ratio, dip, grid, slowness)
    models = Models.checked(slowness, elongation, grid)
    device = slowness.device
    local = grid.locate(as_points(sources, "sources").to(device), "source")
    nodes = grid.local(grid.map_points(device))
    if elongation is None:
        distance = torch.cdist(local, nodes, compute_mode="donot_use_mm_for_euclid_dist")
    else:
        elongation = elongation.detach()
        away = nodes - local[:, None]
        distance = (away * stretched(away, grid.sample(elongation, local)[:, None])).sum(-1).sqrt()
    kernels, place = solver_for(backend, device)
    origins = Sources.in_each(local.to(place), 1)
    tau = mean_slowness(models.to(place), grid, origins, kernels=kernels).to(device)
    return (tau * distance.view_as(tau).to(tau)).masked_fill(grid.air(device), torch.nan)
