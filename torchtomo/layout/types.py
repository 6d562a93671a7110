"""A survey's pairs as plain arrays, and what was understood of their shape."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from torchtomo.errors import require_choice

Array = TypeVar("Array", bound=Any)  # of NumPy or of torch

Kind = Literal["surface", "buried", "underground", "map"]

HALF = 0.5
# Positions differ by this share of a survey's size through rounding alone.
ROUNDING = 1e-6
NO_LENGTH = 1e-9  # m, the least that is divided by


def check_kind(stated: str | None) -> None:
    """Refuse a `layout` that is none of the four."""
    if stated is not None:
        require_choice("layout", stated, Kind)


@dataclass(frozen=True)
class Line:
    """A vertical plane on the map: a point in it, and the unit direction of the model's x."""

    x: float = 0.0
    y: float = 0.0
    east: float = 1.0
    north: float = 0.0

    def project(self, points: Array) -> tuple[Array, Array]:
        """The distance along the line and across it, for map `points` : (n, 2 or more)."""
        dx = points[:, 0] - self.x
        dy = points[:, 1] - self.y
        return dx * self.east + dy * self.north, dy * self.east - dx * self.north


def in_plane(points: np.ndarray, line: Line | None) -> np.ndarray:
    """Map `points` : (n, 3) as rows of distance along `line` and elevation, if there is a line."""
    return points if line is None else np.stack([line.project(points)[0], points[:, 2]], -1)


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in sorted order, and each row's index among them."""
    # Ranking one column at a time is far quicker than np.unique over rows.
    index = np.zeros(len(points), np.int64)
    for column in points.T:
        rank = np.unique(column, return_inverse=True)[1]
        index = np.unique(index * len(points) + rank, return_inverse=True)[1]
    rows = np.empty((index.max(initial=-1) + 1, points.shape[1]))
    rows[index] = points
    return rows, index


def distinct_places(points: np.ndarray, line: Line | None) -> tuple[np.ndarray, np.ndarray]:
    """`distinct_rows` of map `points` in the plane of `line`, to the micrometre."""
    return distinct_rows(in_plane(points, line).round(6))


@dataclass(frozen=True)
class Pairs:
    """Sources and receivers, each (pairs, 3) in m, and times, (pairs,) in s with NaN for none."""

    sources: np.ndarray
    receivers: np.ndarray
    time: np.ndarray

    @classmethod
    def untimed(cls, sources: np.ndarray, receivers: np.ndarray) -> "Pairs":
        return cls(sources, receivers, np.full(len(sources), np.nan))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Pairs":
        return Pairs(self.sources[rows], self.receivers[rows], self.time[rows])

    @cached_property
    def offset(self) -> np.ndarray:
        """The straight distance from source to receiver, m."""
        return np.linalg.norm(self.receivers - self.sources, axis=-1)

    @cached_property
    def run(self) -> np.ndarray:
        """The same on the map, m."""
        return np.linalg.norm((self.receivers - self.sources)[:, :2], axis=-1)

    @cached_property
    def shots(self) -> np.ndarray:
        """The distinct sources."""
        return distinct_rows(self.sources)[0]

    @cached_property
    def stations(self) -> np.ndarray:
        """The distinct receivers."""
        return distinct_rows(self.receivers)[0]

    @cached_property
    def sensors(self) -> np.ndarray:
        """The distinct positions of both ends."""
        return distinct_rows(np.concatenate([self.shots, self.stations]))[0]

    @cached_property
    def timed(self) -> "Pairs":
        """The pairs whose time gives a velocity."""
        return self[(self.time > 0) & (self.offset > 0)]

    def sample(self, most: int) -> "Pairs":
        """No more than `most`, and the same ones at every call and in any order of the rows."""
        if len(self) <= most:
            return self
        order = np.lexsort([self.time, *self.receivers.T, *self.sources.T])
        return self[np.random.default_rng(0).choice(order, most, replace=False)]


class Doubt(NamedTuple):
    """Something that looks wrong, with its cause and its remedy."""

    message: str
    condemns: str = ""  # if no model of these data can be right, the cause in a few words
    time_shift: float = 0.0  # s, if the fault is that every time is late by about so much


@dataclass(frozen=True)
class Layout:
    """A survey's shape as it was understood.

    Attributes
    ----------
    kind
        "surface" if the receivers stand on the ground; "buried" if the ground is at the shots and
        the receivers lie under it; "underground" if no sensor marks any ground; "map" if the waves
        cross a near-level plane.
    line
        The vertical plane of a section. None for a map or a volume.
    level
        The elevation of a map, m. None for a section or a volume.
    ground
        The points that the ground passes through: (n, 2) of distance along `line` and elevation, or
        (n, 3) in a volume. None if there is no ground.
    other_reading
        If another layout fits too, a warning that says so and names the option.
    """

    kind: Kind
    line: Line | None = None
    level: float | None = None
    ground: np.ndarray | None = None
    other_reading: str = ""

    def place(self, points: np.ndarray) -> np.ndarray:
        """Map `points` : (n, 3) in the model's coordinates: x and z, x and y, or all three."""
        return points[:, :2] if self.kind == "map" else in_plane(points, self.line)
