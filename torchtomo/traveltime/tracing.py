"""Trace a survey through a batch of models, in pieces that fit in memory, on all the ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import require_choice, warn
from torchtomo.numerics import ranks
from torchtomo.numerics.memory import halving_batches, memory_budget
from torchtomo.numerics.neighbours import distinct
from torchtomo.traveltime.backends import Backend, solver_for
from torchtomo.traveltime.eikonal import Kernels, mean_slowness
from torchtomo.traveltime.models import Models, Sources
from torchtomo.traveltime.ray_matrices import Rays
from torchtomo.traveltime.rays import STEP, STRANDED
from torchtomo.traveltime.solver import Fans

RayShape = Literal["curved", "straight"]
Piece = TypeVar("Piece", Rays, Tensor)
# The tensor code holds this many copies of a source's field for each axis, and this many bytes for
# each corner of each step of a ray.
FIELDS_PER_AXIS = 5
BYTES_PER_CORNER = 60
# The CPU's kernel holds only the seeds, the field and its copy in the user's units.
FIELDS_OF_THE_CPU_KERNEL = 4
ANISOTROPIC_MEMORY = 2


class Ends(NamedTuple):
    """A survey's pairs as fans of rays, in local positions.

    Times are reciprocal, so the fans start from whichever end has fewer positions.
    """

    origins: Sources  # in order of x within a model, so that those of one piece are neighbours
    origin: Tensor  # each ray's index among them, sorted
    targets: Tensor  # each ray's other end
    across: Tensor  # how far each also travels out of a 2-D grid's plane
    pairs: Tensor  # each ray's row in the survey, which is repeated for each model
    start_at_sources: bool

    @classmethod
    def of(cls, survey: Survey, grid: Grid, like: Tensor, models: int = 1) -> "Ends":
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
        model = torch.arange(models, device=like.device)[:, None]
        return cls(
            origins=Sources.in_each(origins, models),
            origin=(origin + model * len(origins)).flatten(),
            targets=targets.repeat(models, 1),
            across=across.repeat(models),
            pairs=(pairs + model * len(pairs)).flatten(),
            start_at_sources=start_at_sources,
        )


def _stranded(last_legs: Tensor) -> int:
    return int((last_legs > STRANDED).sum())


@dataclass(frozen=True)
class Tracing:
    """The rays of a survey's pairs in each of some models. They come model after model."""

    models: Models
    grid: Grid
    ends: Ends
    shape: RayShape
    backend: Backend

    @classmethod
    def of(
        cls,
        slowness: Tensor,
        grid: Grid,
        survey: Survey,
        rays: RayShape,
        backend: Backend = "auto",
        elongation: Tensor | None = None,
    ) -> "Tracing":
        """`slowness` and `elongation` may have a leading axis over the models."""
        require_choice("rays", rays, RayShape)
        models = Models.checked(slowness, elongation, grid)
        return cls(
            models, grid, Ends.of(survey, grid, slowness, len(models.slowness)), rays, backend
        )

    def _piece_sizes(self, kernels: Kernels, device: torch.device) -> tuple[int, int]:
        """The most origins whose fields fit in memory together, and the most rays."""
        grid = self.grid
        slowness, elongation = self.models
        budget = memory_budget(device) // (1 if elongation is None else ANISOTROPIC_MEMORY)
        fields = FIELDS_OF_THE_CPU_KERNEL if kernels == "cpu" else FIELDS_PER_AXIS * grid.ndim
        field_bytes = grid.size * slowness.element_size() * fields
        ray_bytes = max(grid.shape) / STEP * 2**grid.ndim * BYTES_PER_CORNER
        return max(1, budget // field_bytes), max(1, int(budget / ray_bytes))

    def _fields(self, models: Models, origins: Sources, kernels: Kernels) -> Tensor | None:
        """τ. Only the models that these `origins` lie in are made ready for the sweeps."""
        if self.shape == "straight":
            return None
        first, last = origins.model[[0, -1]].tolist()
        origins = origins._replace(model=origins.model - first)
        return mean_slowness(
            models.take(slice(first, last + 1)), self.grid, origins, kernels=kernels
        )

    def _pieces(self) -> Iterator[Fans]:
        """This rank's run of the rays, piece by piece, on the solver's device."""
        ends = self.ends
        backend = self.backend if self.shape == "curved" else "torch"
        kernels, device = solver_for(backend, self.models.slowness.device)
        models = self.models.to(device)
        origins = Sources(*(part.to(device) for part in ends.origins))
        origin, targets, across = (
            part.to(device) for part in (ends.origin, ends.targets, ends.across)
        )
        most_origins, most_rays = self._piece_sizes(kernels, device)
        first_rays = [0, *origin.bincount().cumsum(0).tolist()]

        own = ranks.own(len(origins.model))
        for first in own[::most_origins]:
            last = min(first + most_origins, own.stop)
            some = origins.take(slice(first, last))
            tau = self._fields(models, some, kernels)
            for first_ray in range(first_rays[first], first_rays[last], most_rays):
                rows = slice(first_ray, min(first_ray + most_rays, first_rays[last]))
                index = origin[rows] - first
                lowest, highest = index[[0, -1]].tolist()
                used = slice(lowest, highest + 1)
                yield Fans(
                    models=models,
                    grid=self.grid,
                    kernels=kernels,
                    tau=None if tau is None else tau[used],
                    origins=some.take(used),
                    origin=index - lowest,
                    targets=targets[rows],
                    across=across[rows],
                )

    @halving_batches
    def _own_paths(self) -> list[Tensor]:
        """In local positions."""
        paths = []
        for fans in self._pieces():
            padded = fans.traced(keep_paths=True).paths
            # A ray that has arrived repeats its last point, up to the length of the longest.
            counts = 1 + (padded != padded[:, -1:]).any(-1).sum(-1)
            paths += [path[:count] for path, count in zip(padded, counts.tolist(), strict=True)]
        return paths

    @halving_batches
    def _own_rays(self) -> list[tuple[Rays, int]]:
        """Each piece's rays, and how many were stranded."""
        traced = (fans.traced() for fans in self._pieces())
        return [(each.rays, _stranded(each.last_legs)) for each in traced]

    @halving_batches
    def _own_times(self) -> list[tuple[Tensor, int]]:
        """Each piece's times, and how many of its rays were stranded."""
        found = (fans.times() for fans in self._pieces())
        return [(times, _stranded(last_legs)) for times, last_legs in found]

    def _gathered(self, own_pieces: Callable[[], list[tuple[Piece, int]]]) -> list[Piece]:
        """Every rank's pieces, on the models' device. It warns of any stranded rays."""
        found = [each for part in ranks.shared_out(own_pieces) for each in part]
        if stranded := sum(count for _, count in found):
            warn(
                f"{stranded} of {len(self.ends.pairs)} rays ran out of steps before their source "
                "and were finished in a straight line, so their times are wrong; give a smaller "
                "`cell_size`, or narrower `bounds`"
            )
        return [piece.to(self.models.slowness.device) for piece, _ in found]

    def paths(self) -> list[Tensor]:
        """Each pair's path from its source to its receiver, in the model's coordinates."""
        parts = ranks.shared_out(self._own_paths)
        corner = self.models.slowness.new_tensor(self.grid.origin, dtype=torch.float64)
        paths = [(path.to(corner) + corner).flip(-1) for part in parts for path in part]
        in_order = [paths[ray] for ray in self.ends.pairs.argsort().tolist()]
        return [path.flip(0) for path in in_order] if self.ends.start_at_sources else in_order

    def rays(self) -> Rays:
        """On the nodes of all the models."""
        slowness, elongation = self.models
        pairs = self.ends.pairs
        if not len(pairs):
            no_sums = slowness.new_zeros(0, 1 if elongation is None else 3)
            return Rays.of(pairs, pairs.int(), no_sums, slowness.numel())
        return Rays.joined(self._gathered(self._own_rays), pairs)

    def times(self) -> Tensor:
        """In s. The rays are not kept, so memory does not grow with the batch."""
        times = self.models.slowness.new_empty(len(self.ends.pairs))
        if len(times):
            times[self.ends.pairs] = torch.cat(self._gathered(self._own_times))
        return times
