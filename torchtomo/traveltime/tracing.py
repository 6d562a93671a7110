"""Trace a whole survey's rays, in pieces that fit in memory and shared among the ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, warn
from torchtomo.numerics import ranks
from torchtomo.numerics.memory import memory_budget
from torchtomo.numerics.neighbours import distinct
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.eikonal import Backend, mean_slowness, use_numba
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.rays import (
    STEP,
    STRANDED,
    curved_paths,
    last_legs,
    path_lengths,
    straight_paths,
)

RayShape = Literal["curved", "straight"]
# The tensor code holds this many copies of a source's field for each axis, and this many bytes for
# each corner of each step of a ray.
FIELDS_PER_AXIS = 5
BYTES_PER_CORNER = 60
# Diagonals and bearings take this many times as much.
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


def check_ray_shape(rays: RayShape) -> None:
    if rays not in ("curved", "straight"):
        raise InputError(f"`rays` is {rays!r}; give 'curved' or 'straight'")


class _Traced(NamedTuple):
    rays: Rays
    paths: Tensor  # may be empty unless they were asked for
    last_legs: Tensor


@dataclass(frozen=True)
class _Piece:
    """Some of the survey's pairs, with the time fields that their rays follow.

    Times are reciprocal, so the origins of the fields are whichever end has fewer positions.
    """

    pairs: Tensor
    tau: Tensor | None  # None for straight rays
    origins: Tensor  # local positions
    origin: Tensor  # each pair's index among `origins`, sorted
    targets: Tensor  # each pair's other end
    elongation: Tensor | None

    def traced(self, grid: Grid, across: Tensor, backend: Backend, *, keep_paths: bool) -> _Traced:
        ends = (self.origins, self.origin, self.targets)
        if self.tau is None:
            paths = straight_paths(grid, self.origins[self.origin], self.targets)
        elif use_numba(backend, self.tau.device):
            from torchtomo.traveltime.fused_rays import trace

            return _Traced(
                *trace(self.tau, grid, *ends, across, self.elongation, keep_paths=keep_paths)
            )
        else:
            paths = curved_paths(self.tau, grid, *ends, self.elongation)
        rays = path_lengths(paths, grid, across, with_bearings=self.elongation is not None)
        return _Traced(rays, paths, last_legs(paths, grid))


def _starts_from_sources(survey: Survey, grid: Grid) -> bool:
    shots, stations = (distinct(grid.local(end))[0] for end in (survey.sources, survey.receivers))
    return len(shots) <= len(stations)


def _pieces(
    slowness: Tensor,
    elongation: Tensor | None,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
    backend: Backend,
    *,
    shared: bool,
) -> Iterator[_Piece]:
    """The whole survey, or with `shared` this rank's part of it."""
    check_slowness(slowness, grid)
    check_ray_shape(rays)
    slowness = slowness.detach()
    elongation = None if elongation is None else elongation.detach()
    starts = grid.locate(survey.sources, "source")
    targets = grid.locate(survey.receivers, "receiver")
    if not _starts_from_sources(survey, grid):
        starts, targets = targets, starts
    # In order of x, so that the origins of one piece are neighbours.
    origins, origin = distinct(starts.flip(-1))
    origins = origins.flip(-1).to(slowness.dtype)
    targets = targets.to(slowness.dtype)
    origin, order = origin.sort(stable=True)

    budget = memory_budget(slowness.device)
    if elongation is not None:
        budget //= ANISOTROPIC_MEMORY
    field_bytes = grid.size * slowness.element_size() * FIELDS_PER_AXIS * grid.ndim
    ray_bytes = max(grid.shape) / STEP * 2**grid.ndim * BYTES_PER_CORNER
    most_origins = max(1, budget // field_bytes)
    most_rays = max(1, int(budget / ray_bytes))
    own = ranks.own(len(origins)) if shared else range(len(origins))
    for first in own[::most_origins]:
        some = origins[first : min(first + most_origins, own.stop)]
        tau = None
        if rays == "curved":
            tau = mean_slowness(slowness, grid, some, elongation, backend=backend)
        their_rows = ((origin >= first) & (origin < first + len(some))).nonzero()[:, 0]
        for rows in their_rows.split(most_rays):
            index = origin[rows] - first
            used = slice(int(index[0]), int(index[-1]) + 1)
            used_tau = None if tau is None else tau[used]
            pairs = order[rows]
            yield _Piece(
                pairs, used_tau, some[used], index - used.start, targets[pairs], elongation
            )


def trace_paths(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
    backend: Backend,
    elongation: Tensor | None,
) -> list[Tensor]:
    """Each pair's path from its source to its receiver, in the model's coordinates."""
    survey = survey.to(slowness.device)
    ends_at_sources = _starts_from_sources(survey, grid)
    paths: dict[int, Tensor] = {}
    for piece in _pieces(slowness, elongation, grid, survey, rays, backend, shared=False):
        in_plane = slowness.new_zeros(len(piece.pairs))
        local = piece.traced(grid, in_plane, backend, keep_paths=True).paths.double()
        points = (local + local.new_tensor(grid.origin)).flip(-1)
        # A ray that has arrived repeats its last point, up to the length of the longest.
        counts = 1 + (points != points[:, -1:]).any(-1).sum(-1)
        for pair, path, count in zip(piece.pairs.tolist(), points, counts.tolist(), strict=True):
            paths[pair] = path[:count].flip(0) if ends_at_sources else path[:count]
    return [paths[pair] for pair in range(len(survey))]


def trace_rays(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
    backend: Backend = "auto",
    elongation: Tensor | None = None,
    *,
    shared: bool = True,
) -> Rays:
    """A ray for each pair. With `shared`, each rank holds a part."""
    survey = survey.to(slowness.device)
    across = grid.out_of_plane(survey.receivers) - grid.out_of_plane(survey.sources)
    across = across.to(slowness.dtype)
    # A rank may get no pieces at all.
    nothing = slowness.new_zeros(0)
    rows = [nothing.int()]
    columns = [nothing.int()]
    values = [nothing]
    bearings = [slowness.new_zeros(0, 0 if elongation is None else 2)]
    stranded = 0
    for piece in _pieces(slowness, elongation, grid, survey, rays, backend, shared=shared):
        traced = piece.traced(grid, across[piece.pairs], backend, keep_paths=False)
        lengths = traced.rays.lengths
        rows.append(piece.pairs.int()[lengths.rows])
        columns.append(lengths.columns)
        values.append(lengths.values)
        bearings.append(traced.rays.bearings)
        stranded += int((traced.last_legs > STRANDED).sum())
    if stranded:
        warn(
            f"{stranded} of {len(survey)} rays ran out of steps before their source and were "
            "finished in a straight line, so their times are wrong; give a smaller `cell_size`, "
            "or narrower `bounds`"
        )
    row, column, value, bearing = map(torch.cat, (rows, columns, values, bearings))
    if (row.diff() < 0).any():
        row, order = row.sort(stable=True)
        column = column[order]
        value = value[order]
        bearing = bearing[order]
    is_sharded = shared and ranks.size() > 1
    return Rays(SparseMatrix(row, column, value, (len(survey), grid.size), is_sharded), bearing)
