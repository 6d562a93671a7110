"""Trace a whole survey's rays, in pieces that fit in memory and shared among the ranks."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, require_choice, warn
from torchtomo.numerics import ranks
from torchtomo.numerics.memory import halving_batches, memory_budget
from torchtomo.numerics.neighbours import distinct
from torchtomo.traveltime.backends import Backend, solver_for
from torchtomo.traveltime.eikonal import Kernels, mean_slowness
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.rays import STEP, STRANDED
from torchtomo.traveltime.solver import Fans, Traced

RayShape = Literal["curved", "straight"]
# The tensor code holds this many copies of a source's field for each axis, and this many bytes for
# each corner of each step of a ray.
FIELDS_PER_AXIS = 5
BYTES_PER_CORNER = 60
# The CPU's kernel holds only the seeds, the field and its copy in the user's units.
FIELDS_OF_THE_CPU_KERNEL = 4
ANISOTROPIC_MEMORY = 2


def check_slowness(slowness: Tensor, grid: Grid) -> None:
    """Refuse a model that the solver cannot take."""
    if tuple(slowness.shape) != grid.shape:
        raise InputError(
            f"`slowness` has the shape {tuple(slowness.shape)}, but the grid has {grid.shape} nodes"
        )
    if not (slowness.isfinite() & (slowness > 0)).all():
        raise InputError(
            "`slowness` must be finite and above zero at every node; "
            "optimise its logarithm to keep it so"
        )


class Ends(NamedTuple):
    """A survey's pairs as fans of rays, in local positions.

    Times are reciprocal, so the fans start from whichever end has fewer positions.
    """

    origins: Tensor  # in order of x, so that those of one piece are neighbours
    origin: Tensor  # each ray's index among them, sorted
    targets: Tensor  # each ray's other end
    across: Tensor  # how far each also travels out of a 2-D grid's plane
    pairs: Tensor  # each ray's row in the survey
    start_at_sources: bool

    @classmethod
    def of(cls, survey: Survey, grid: Grid, like: Tensor) -> "Ends":
        survey = survey.to(like.device)
        sources = grid.locate(survey.sources, "source")
        receivers = grid.locate(survey.receivers, "receiver")
        shots, stations = (distinct(end.flip(-1)) for end in (sources, receivers))
        start_at_sources = len(shots[0]) <= len(stations[0])
        origins, origin = shots if start_at_sources else stations
        origin, pairs = origin.sort(stable=True)
        targets = (receivers if start_at_sources else sources)[pairs]
        across = (grid.out_of_plane(survey.receivers) - grid.out_of_plane(survey.sources))[pairs]
        origins, targets, across = (part.to(like) for part in (origins.flip(-1), targets, across))
        return cls(origins, origin, targets, across, pairs, start_at_sources)


def _piece_sizes(
    slowness: Tensor, grid: Grid, kernels: Kernels, *, is_anisotropic: bool
) -> tuple[int, int]:
    """The most origins whose fields fit in memory together, and the most rays."""
    budget = memory_budget(slowness.device) // (ANISOTROPIC_MEMORY if is_anisotropic else 1)
    fields = FIELDS_OF_THE_CPU_KERNEL if kernels == "cpu" else FIELDS_PER_AXIS * grid.ndim
    field_bytes = grid.size * slowness.element_size() * fields
    ray_bytes = max(grid.shape) / STEP * 2**grid.ndim * BYTES_PER_CORNER
    return max(1, budget // field_bytes), max(1, int(budget / ray_bytes))


def _pieces(
    slowness: Tensor,
    elongation: Tensor | None,
    grid: Grid,
    ends: Ends,
    rays: RayShape,
    backend: Backend,
    *,
    keep_paths: bool,
) -> Iterator[Traced]:
    """This rank's run of the rays, piece by piece, on the solver's device."""
    check_slowness(slowness, grid)
    require_choice("rays", rays, RayShape)
    kernels, device = solver_for(backend if rays == "curved" else "torch", slowness.device)
    slowness = slowness.detach().to(device)
    elongation = None if elongation is None else elongation.detach().to(device)
    origins, origin, targets, across = (part.to(device) for part in ends[:4])
    most_origins, most_rays = _piece_sizes(
        slowness, grid, kernels, is_anisotropic=elongation is not None
    )
    first_rays = [0, *origin.bincount().cumsum(0).tolist()]

    own = ranks.own(len(origins))
    for first in own[::most_origins]:
        last = min(first + most_origins, own.stop)
        some = origins[first:last]
        tau = None
        if rays == "curved":
            tau = mean_slowness(slowness, grid, some, elongation, kernels=kernels)
        for first_ray in range(first_rays[first], first_rays[last], most_rays):
            rows = slice(first_ray, min(first_ray + most_rays, first_rays[last]))
            index = origin[rows] - first
            lowest, highest = index[[0, -1]].tolist()
            used = slice(lowest, highest + 1)
            used_tau = None if tau is None else tau[used]
            fans = Fans(used_tau, some[used], index - lowest, targets[rows], elongation)
            yield fans.traced(grid, across[rows], kernels, keep_paths=keep_paths)


@halving_batches
def _own_paths(*problem: Any) -> list[Tensor]:
    """In local positions. `problem` is what `_pieces` takes."""
    paths = []
    for traced in _pieces(*problem, keep_paths=True):
        # A ray that has arrived repeats its last point, up to the length of the longest.
        counts = 1 + (traced.paths != traced.paths[:, -1:]).any(-1).sum(-1)
        paths += [path[:count] for path, count in zip(traced.paths, counts.tolist(), strict=True)]
    return paths


def trace_paths(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
    backend: Backend,
    elongation: Tensor | None,
) -> list[Tensor]:
    """Each pair's path from its source to its receiver, in the model's coordinates."""
    ends = Ends.of(survey, grid, slowness)
    parts = ranks.shared_out(partial(_own_paths, slowness, elongation, grid, ends, rays, backend))
    corner = torch.tensor(grid.origin, dtype=torch.float64, device=slowness.device)
    paths = [(path.to(corner) + corner).flip(-1) for part in parts for path in part]
    in_order = [paths[ray] for ray in ends.pairs.argsort().tolist()]
    return [path.flip(0) for path in in_order] if ends.start_at_sources else in_order


@halving_batches
def _own_rays(*problem: Any) -> list[tuple[Rays, int]]:
    """Each piece's rays, and how many were stranded. `problem` is what `_pieces` takes."""
    return [
        (traced.rays, int((traced.last_legs > STRANDED).sum()))
        for traced in _pieces(*problem, keep_paths=False)
    ]


def trace_rays(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
    backend: Backend = "auto",
    elongation: Tensor | None = None,
) -> Rays:
    """A ray for each pair."""
    ends = Ends.of(survey, grid, slowness)
    parts = ranks.shared_out(partial(_own_rays, slowness, elongation, grid, ends, rays, backend))
    stranded = sum(count for part in parts for _, count in part)
    pieces = [piece.to(slowness.device) for part in parts for piece, _ in part]
    del parts  # so that each piece is let go once it has been joined
    if stranded:
        warn(
            f"{stranded} of {len(survey)} rays ran out of steps before their source and were "
            "finished in a straight line, so their times are wrong; give a smaller `cell_size`, "
            "or narrower `bounds`"
        )
    if not pieces:
        no_sums = slowness.new_zeros(0, 1 if elongation is None else 3)
        return Rays.of(ends.pairs, ends.pairs.int(), no_sums, grid.size)
    return Rays.joined(pieces, ends.pairs)
