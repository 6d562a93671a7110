from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.layout.types import Pairs


def as_points(values: Tensor) -> Tensor:
    """(n, 3) float64 from rows of x, y, z or of x, z."""
    points = (
        values.double()
        if isinstance(values, Tensor)
        else torch.as_tensor(values, dtype=torch.float64)
    )
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(
            f"positions have the shape {tuple(points.shape)}; give rows of x, z or of x, y, z"
        )
    if points.shape[1] == 2:
        points = torch.stack([points[:, 0], torch.zeros_like(points[:, 0]), points[:, 1]], -1)
    return points


def distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in sorted order, and each row's index among them."""
    # Ranking one column at a time is far quicker than torch.unique over rows.
    index = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for column in points.unbind(-1):
        index = (index * len(points) + column.unique(return_inverse=True)[1]).unique(
            return_inverse=True
        )[1]
    rows = points.new_empty(int(index.max()) + 1 if len(points) else 0, points.shape[1])
    rows[index] = points
    return rows, index


@dataclass(frozen=True)
class Survey:
    """The source and the receiver of each trace or pick.

    sources, receivers : (n, 3), x, y and elevation in m. Rows of x and elevation are accepted too.
    They are kept as float64, because float32 steps are half a metre at a UTM northing.
    """

    sources: Tensor
    receivers: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "sources", as_points(self.sources))
        object.__setattr__(self, "receivers", as_points(self.receivers))
        if len(self.sources) != len(self.receivers):
            raise InputError(
                f"{len(self.sources)} sources and {len(self.receivers)} receivers; "
                "give one of each for every pair, or use Survey.all_pairs"
            )

    @classmethod
    def all_pairs(cls, sources: Tensor, receivers: Tensor) -> "Survey":
        """Every source into every receiver, source by source."""
        sources, receivers = as_points(sources), as_points(receivers)
        return cls(sources.repeat_interleave(len(receivers), 0), receivers.repeat(len(sources), 1))

    @classmethod
    def join(cls, surveys: Sequence["Survey"]) -> "Survey":
        return cls(
            torch.cat([s.sources for s in surveys]), torch.cat([s.receivers for s in surveys])
        )

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, rows: Tensor | slice) -> "Survey":
        return Survey(self.sources[rows], self.receivers[rows])

    def __repr__(self) -> str:
        sources, receivers = (len(distinct(points)[0]) for points in (self.sources, self.receivers))
        return f"Survey({len(self)} pairs of {sources} sources and {receivers} receivers)"

    @property
    def offset(self) -> Tensor:
        """(n,), m: the straight distance from source to receiver."""
        return (self.receivers - self.sources).norm(dim=-1)

    @property
    def sensors(self) -> Tensor:
        """(m, 3): the distinct positions of both ends."""
        return distinct(torch.cat([self.sources, self.receivers]))[0]

    def to(self, device: torch.device | str) -> "Survey":
        return Survey(self.sources.to(device), self.receivers.to(device))

    @classmethod
    def from_pairs(cls, pairs: Pairs) -> "Survey":
        return cls(torch.from_numpy(pairs.sources), torch.from_numpy(pairs.receivers))

    def as_pairs(self, time: Tensor | None = None) -> Pairs:
        """As the plain arrays that the layout is judged from."""
        sources, receivers = (
            self.sources.detach().cpu().numpy(),
            self.receivers.detach().cpu().numpy(),
        )
        if time is None:
            return Pairs.untimed(sources, receivers)
        return Pairs(sources, receivers, time.detach().double().cpu().numpy())

    def reciprocals(self) -> Tensor:
        """(n,): for each pair, a pair that has its source and receiver swapped, or -1.

        A shot is seldom exactly on a geophone, so positions within a quarter of the receiver spacing count as one.
        """
        (sources, source), (receivers, receiver) = distinct(self.sources), distinct(self.receivers)
        if len(receivers) < 2:
            return torch.full_like(source, -1)
        spacing = median_spacing(receivers)
        gap, station = nearest(sources, receivers)
        station = torch.where(gap <= spacing / 4, station, -1)[source]
        keys, order = torch.where(station >= 0, station * len(receivers) + receiver, -1).sort()
        swapped = receiver * len(receivers) + station
        found = torch.searchsorted(keys, swapped).clamp(max=len(keys) - 1)
        return torch.where(
            (station >= 0) & (station != receiver) & (keys[found] == swapped), order[found], -1
        )


def require_offsets(survey: Survey) -> None:
    if not survey.offset.any():
        raise InputError("the gathers have no geometry; give each a Survey")


def nearest(points: Tensor, among: Tensor, *, skip: int = 0) -> tuple[Tensor, Tensor]:
    """Each point's distance to its nearest in `among`, and that one's index. `skip=1` passes over the point itself."""
    # Small results kept from between the large temporaries would stop the allocator from reusing their memory.
    gaps, indices = (
        points.new_empty(len(points)),
        torch.empty(len(points), dtype=torch.long, device=points.device),
    )
    size = max(1, 1_000_000 // len(among))
    for chunk, gap, index in zip(
        points.split(size), gaps.split(size), indices.split(size), strict=True
    ):
        found = torch.cdist(chunk, among, compute_mode="donot_use_mm_for_euclid_dist").topk(
            skip + 1, largest=False
        )
        gap[:], index[:] = found.values[:, skip], found.indices[:, skip]
    return gaps, indices


def median_spacing(points: Tensor) -> Tensor:
    """The usual distance between neighbours, among two or more distinct points."""
    return nearest(points, points, skip=1)[0].median()
