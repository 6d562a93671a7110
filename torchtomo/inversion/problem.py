"""What an inversion solves for, and how those unknowns predict the picks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey, as_points, distinct
from torchtomo.errors import InputError, muted_warnings
from torchtomo.inversion.field import Field
from torchtomo.inversion.observations import Observations
from torchtomo.inversion.options import InvertOptions, KnownVelocities, Parameterisation
from torchtomo.inversion.site import Site
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.tomogram import Corrections
from torchtomo.traveltime.operator import ray_matrix


class Unknowns(NamedTuple):
    """The parts of the vector of unknowns. Each is zero at the start."""

    model: Tensor
    sources: Tensor  # trigger delays, s
    receivers: Tensor  # statics, s
    shift: Tensor  # one time added to every pick, s


class UserModel:
    """A `Parameterisation` behind the same methods as `Field`."""

    limits = (-torch.inf, torch.inf)

    def __init__(self, given: Parameterisation, grid: Grid) -> None:
        self.given, self.grid, self.size = given, grid, given.initial.numel()

    def parameters(self, change: Tensor) -> Tensor:
        return self.given.initial.detach() + change.view(self.given.initial.shape).to(
            self.given.initial.dtype
        )

    def slowness(self, change: Tensor) -> Tensor:
        # A loop over the few right-hand sides asks less of the user's function than vmap would.
        models = [self.given.slowness(self.parameters(row)) for row in change]
        if tuple(models[0].shape) != self.grid.shape:
            raise InputError(
                f"the parameterisation gives the shape {tuple(models[0].shape)}, not {self.grid.shape}"
            )
        return torch.stack([self.grid.extended(model).flatten() for model in models]).to(
            change.dtype
        )

    def log_slowness(self, change: Tensor) -> Tensor:
        return self.slowness(change).log()


@dataclass(frozen=True)
class Anchors:
    """Known velocities as data on log slowness."""

    at: SparseMatrix
    target: Tensor
    weight: Tensor

    @classmethod
    def on(cls, grid: Grid, known: KnownVelocities, like: Tensor) -> "Anchors":
        points = as_points(known.points).to(like.device)
        if grid.line is not None and (known.points.shape[1] == 2 or points[:, 1].isnan().any()):
            points = grid.on_map(points[:, ::2])
        inside = grid.contains(points)
        if not inside.any():
            raise InputError(
                f"no known velocity lies inside the {grid}; give x, y and z in the survey's coordinates"
            )
        velocity = known.velocity.to(like)[inside]
        error = (
            0.03
            if known.error is None
            else (known.error.to(like)[inside] / velocity).nan_to_num(0.03)
        )
        node, share = grid.corners(grid.local(points[inside]))
        row = torch.arange(len(node), device=like.device)[:, None]
        # A log has many samples in each cell, and together they are one measurement of it.
        cell = node[:, 0].unique(return_inverse=True)[1]
        weight = 1 / (cell.bincount()[cell].sqrt() * error).clamp(min=1e-3)
        return cls(
            SparseMatrix.summing(row, node, share.to(like.dtype), (len(node), grid.size)),
            -velocity.log(),
            weight,
        )

    def misfit(self, log_slowness: Tensor) -> Tensor:
        return (self.at(log_slowness) - self.target) * self.weight


@dataclass(frozen=True)
class Problem:
    data: Observations
    grid: Grid
    model: Field | UserModel
    options: InvertOptions
    anchors: Anchors | None
    moves: Tensor  # (sources, 3), m: from each stated position to the one that is used
    site: Site

    @property
    def diving(self) -> bool:
        """Whether the rays leave the surface and return to it."""
        return isinstance(self.model, Field) and self.model.drape is not None

    @cached_property
    def sizes(self) -> list[int]:
        return [
            self.model.size,
            int(self.data.source.max()) + 1,
            int(self.data.receiver.max()) + 1,
            1,
        ]

    def split(self, vector: Tensor) -> Unknowns:
        return Unknowns(*vector.split(self.sizes, -1))

    def slowness(self, vector: Tensor) -> Tensor:
        return self.model.slowness(self.split(vector).model[None]).view(self.grid.shape)

    def rays(self, slowness: Tensor) -> SparseMatrix:
        survey = Survey(
            self.data.survey.sources + self.moves[self.data.source], self.data.survey.receivers
        )
        # A trial model may defeat the solver and be dropped. The final one is traced again, aloud.
        with muted_warnings():
            return ray_matrix(slowness, self.grid, survey, rays=self.options.rays)

    def corrections(self, unknowns: Unknowns) -> Tensor:
        """What the delays, statics and shift add to each pick."""
        delays = unknowns.sources.index_select(-1, self.data.source)
        return delays + unknowns.receivers.index_select(-1, self.data.receiver) + unknowns.shift

    @property
    def twinned(self) -> Tensor:
        """(shots,): whether another shot is stated at the same position."""
        position = distinct(self.data.shots)[1]
        return position.bincount()[position] > 1

    def corrected(self, unknowns: Unknowns) -> Corrections:
        # Corrections are looked up by position, so a moved twin is listed where it really was.
        moved_twin = self.twinned[:, None] * self.moves
        sources, moves = self.data.shots + moved_twin, self.moves - moved_twin
        delays = unknowns.sources.double()
        # Of twins that stay in one place, the one with the smaller delay stands for it.
        position = distinct(sources)[1]
        least = delays.new_full((len(delays),), torch.inf).scatter_reduce(
            0, position, delays.abs(), "amin"
        )
        kept = delays.abs() == least[position]
        receivers = distinct(self.data.survey.receivers)[0]
        statics = unknowns.receivers.double()
        return Corrections(
            sources[kept], delays[kept], moves[kept], receivers, statics, float(unknowns.shift)
        )
