"""The forward operator: first-arrival times as a differentiable function of slowness.

    t = G(s) s

G holds each ray's length at each node. By Fermat's principle a small change in s moves the rays without changing
their times, so G is also the Jacobian, and autograd never has to look inside the sweeps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey, distinct
from torchtomo.errors import InputError, warn
from torchtomo.numerics import ranks
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.eikonal import Backend, mean_slowness, use_numba
from torchtomo.traveltime.rays import (
    STEP,
    STRANDED,
    curved_paths,
    last_legs,
    path_lengths,
    straight_paths,
)

RayShape = Literal["curved", "straight"]
CPU_MEMORY_BUDGET = 1 << 30


def memory_budget(device: torch.device) -> int:
    """Bytes that one chunk of work may use."""
    return torch.cuda.mem_get_info(device)[0] // 3 if device.type == "cuda" else CPU_MEMORY_BUDGET


def _check(slowness: Tensor, grid: Grid, rays: RayShape) -> None:
    if tuple(slowness.shape) != grid.shape:
        raise InputError(
            f"slowness has the shape {tuple(slowness.shape)}, but the grid has {grid.shape} nodes"
        )
    if not (slowness.isfinite() & (slowness > 0)).all():
        raise InputError(
            "slowness must be finite and above zero at every node; optimise its logarithm to keep it so"
        )
    if rays not in ("curved", "straight"):
        raise InputError(f"rays is {rays!r}; give 'curved' or 'straight'")


@dataclass(frozen=True)
class _Chunk:
    """Some of the survey's pairs, with the time fields that their rays follow. Positions are local."""

    pairs: Tensor
    tau: Tensor | None  # None for straight rays
    sources: Tensor
    source: Tensor  # each pair's index among `sources`, sorted
    receivers: Tensor

    def traced(
        self, grid: Grid, across: Tensor, backend: Backend, *, keep: bool = False
    ) -> tuple[SparseMatrix, Tensor, Tensor]:
        """The rays' lengths at the nodes; their paths, which may be empty unless `keep`; and their last legs."""
        if self.tau is None:
            paths = straight_paths(grid, self.sources[self.source], self.receivers)
        elif use_numba(backend, self.tau.device):
            from torchtomo.traveltime.fused_rays import trace

            return trace(
                self.tau, grid, self.sources, self.source, self.receivers, across, keep=keep
            )
        else:
            paths = curved_paths(self.tau, grid, self.sources, self.source, self.receivers)
        return path_lengths(paths, grid, across), paths, last_legs(paths, grid)


def _chunks(
    slowness: Tensor, grid: Grid, survey: Survey, rays: RayShape, backend: Backend, *, shared: bool
) -> Iterator[_Chunk]:
    """The survey, or this rank's share of its sources, in pieces that fit in memory."""
    _check(slowness, grid, rays)
    ends = [grid.locate(survey.sources, "source"), grid.locate(survey.receivers, "receiver")]
    # Times are reciprocal, so solve from whichever end has fewer positions.
    (origins, origin), (others, other) = sorted(
        (distinct(end.flip(-1)) for end in ends), key=lambda end: len(end[0])
    )
    origins, targets = (
        origins.flip(-1).to(slowness.dtype),
        others[other].flip(-1).to(slowness.dtype),
    )
    origin, order = origin.sort(stable=True)

    budget, size = memory_budget(slowness.device), slowness.element_size()
    per_source = max(1, budget // (grid.size * size * 5 * grid.ndim))
    per_ray = max(1, int(budget * STEP / (max(grid.shape) * 2**grid.ndim * 60)))
    own = ranks.own(len(origins)) if shared else range(len(origins))
    for first in own[::per_source]:
        sources = origins[first : min(first + per_source, own.stop)]
        tau = mean_slowness(slowness, grid, sources, backend=backend) if rays == "curved" else None
        for rows in (
            ((origin >= first) & (origin < first + len(sources))).nonzero()[:, 0].split(per_ray)
        ):
            source, pairs = origin[rows] - first, order[rows]
            used = slice(int(source[0]), int(source[-1]) + 1)
            yield _Chunk(
                pairs,
                tau if tau is None else tau[used],
                sources[used],
                source - used.start,
                targets[pairs],
            )


def ray_paths(
    slowness: Tensor, grid: Grid, survey: Survey, *, rays: RayShape = "curved"
) -> list[Tensor]:
    """Each pair's path, for drawing: (points, ndim) in the model's x, [y,] z."""
    paths: dict[int, Tensor] = {}
    for chunk in _chunks(
        slowness.detach(), grid, survey.to(slowness.device), rays, "auto", shared=False
    ):
        points = chunk.traced(grid, slowness.new_zeros(len(chunk.pairs)), "auto", keep=True)[
            1
        ].double()
        paths |= zip(
            chunk.pairs.tolist(), (points + points.new_tensor(grid.origin)).flip(-1), strict=True
        )
    return [paths[pair] for pair in range(len(survey))]


def ray_matrix(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    *,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> SparseMatrix:
    """G : (pairs, nodes), m."""
    survey = survey.to(slowness.device)
    across = grid.out_of_plane(survey.receivers) - grid.out_of_plane(survey.sources)
    stranded = 0
    nothing = slowness.new_zeros(0)
    rows, columns, values = [nothing.int()], [nothing.int()], [nothing]
    for chunk in _chunks(slowness.detach(), grid, survey, rays, backend, shared=True):
        part, _, legs = chunk.traced(grid, across[chunk.pairs].to(slowness.dtype), backend)
        stranded += int((legs > STRANDED).sum())
        rows.append(chunk.pairs.int()[part.rows])
        columns.append(part.columns)
        values.append(part.values)
    if stranded:
        warn(
            f"{stranded} of {len(survey)} rays ran out of steps before their source and were finished "
            "in a straight line, so their times are wrong; give a smaller --cell-size, or narrower --bounds"
        )
    row, column, value = torch.cat(rows), torch.cat(columns), torch.cat(values)
    if (row.diff() < 0).any():
        row, order = row.sort(stable=True)
        column, value = column[order], value[order]
    return SparseMatrix(row, column, value, (len(survey), grid.size), ranks.size() > 1)


def traveltimes(
    slowness: Tensor,
    grid: Grid,
    survey: Survey,
    *,
    rays: RayShape = "curved",
    backend: Backend = "auto",
) -> Tensor:
    """First-arrival times, (pairs,) in s, differentiable in `slowness` : grid.shape, s/m."""
    return ray_matrix(slowness, grid, survey, rays=rays, backend=backend)(slowness.flatten())


class Traveltimes(nn.Module):
    """`traveltimes` for one grid and survey, as a layer to put behind any model of slowness."""

    def __init__(
        self, grid: Grid, survey: Survey, *, rays: RayShape = "curved", backend: Backend = "auto"
    ) -> None:
        super().__init__()
        self.grid, self.survey, self.rays, self.backend = grid, survey, rays, backend

    def forward(self, slowness: Tensor) -> Tensor:
        return traveltimes(slowness, self.grid, self.survey, rays=self.rays, backend=self.backend)
