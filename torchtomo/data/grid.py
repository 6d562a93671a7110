import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.layout.types import Line


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, between which slowness is linear.

    origin, spacing, shape : in the order of a model's axes, (z, x) or (z, y, x); z is elevation and rises.
    line : where a 2-D grid lies on the map.
    surface : (nx,) or (ny, nx), m: the ground's elevation, above which no ray passes. None for no air.
    level : m; if given, the grid is a map of the plane at this elevation, and its axes are (y, x).
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    line: Line | None = None
    surface: Tensor | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        if not (len(self.origin) == len(self.spacing) == len(self.shape) and self.ndim in (2, 3)):
            raise InputError("a grid needs two or three values each for origin, spacing and shape")
        if min(self.shape) < 2 or not all(0 < step < math.inf for step in self.spacing):
            raise InputError(
                "a grid needs at least two nodes along each axis, and spacings above zero"
            )
        if self.is_map and (self.ndim != 2 or self.line is not None or self.surface is not None):
            raise InputError(
                "a grid with a level is a map on y and x, and has no line and no surface"
            )
        if self.ndim == 2 and self.line is None and not self.is_map:
            object.__setattr__(self, "line", Line())

    @classmethod
    def spanning(
        cls,
        *,
        x: tuple[float, float],
        z: tuple[float, float],
        y: tuple[float, float] | None = None,
        spacing: float | Sequence[float],
    ) -> "Grid":
        """The smallest grid that covers these ranges, m. Several spacings go in the order (z, [y,] x)."""
        ranges = [z, x] if y is None else [z, y, x]
        steps = tuple(spacing) if isinstance(spacing, Sequence) else (spacing,) * len(ranges)
        shape = tuple(
            math.ceil((high - low) / h - 1e-6) + 1
            for (low, high), h in zip(ranges, steps, strict=True)
        )
        return cls(tuple(float(low) for low, _ in ranges), steps, shape)

    def __repr__(self) -> str:
        spans = [
            f"{name} {low:g} to {high:g} m"
            for name, (low, high) in zip(self.names, self.ranges, strict=True)
        ]
        return f"Grid({' × '.join(map(str, self.shape))} nodes; {', '.join(spans)})"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_map(self) -> bool:
        return self.level is not None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        if self.is_map:
            return ("y", "x")
        return ("z", "x") if self.ndim == 2 else ("z", "y", "x")

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(h * (n - 1) for h, n in zip(self.spacing, self.shape, strict=True))

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(low, low + length) for low, length in zip(self.origin, self.lengths, strict=True)]

    def axes(self, device: torch.device | str = "cpu") -> list[Tensor]:
        """The nodes' coordinates along each axis, float64."""
        steps = zip(self.origin, self.spacing, self.shape, strict=True)
        return [
            low + h * torch.arange(n, dtype=torch.float64, device=device) for low, h, n in steps
        ]

    def nodes(self, device: torch.device | str = "cpu") -> tuple[Tensor, ...]:
        """z, [y,] and x of every node, each of the grid's shape."""
        return torch.meshgrid(*self.axes(device), indexing="ij")

    def depth(self, device: torch.device | str = "cpu") -> Tensor:
        """Each node's depth below the ground, or below the top of the grid if there is no surface."""
        z = self.nodes(device)[0]
        return (self.ranges[0][1] if self.surface is None else self.surface.to(z)) - z

    def air(self, device: torch.device | str = "cpu") -> Tensor:
        """True at nodes a whole cell or more above the ground."""
        return self.depth(device) < -0.999 * self.spacing[0]

    def extended(self, values: Tensor) -> Tensor:
        """`values` with each column's topmost value carried up through the air."""
        if self.surface is None:
            return values
        top = ((~self.air(values.device)).sum(0, keepdim=True) - 1).clamp(min=0)
        row = torch.arange(self.shape[0], device=values.device).view(-1, *[1] * (self.ndim - 1))
        return values.gather(0, row.minimum(top))

    def map_points(self, device: torch.device | str = "cpu") -> Tensor:
        """(nodes, 3): x, y and z of every node on the map."""
        return self.on_map(
            torch.stack([axis.flatten() for axis in reversed(self.nodes(device))], -1)
        )

    def coordinates(self, points: Tensor) -> Tensor:
        """Map `points` : (n, 3) as rows of the model's own coordinates: x and z, x and y, or all three."""
        if self.line is not None:
            return torch.stack([self.line.project(points)[0], points[:, 2]], -1)
        return points[:, : self.ndim]

    def on_map(self, coordinates: Tensor) -> Tensor:
        """Rows of the model's own `coordinates` as map points, (n, 3)."""
        if self.level is not None:
            return torch.cat([coordinates, torch.full_like(coordinates[:, :1], self.level)], -1)
        if self.line is None:
            return coordinates
        along, z = coordinates.unbind(-1)
        return torch.stack(
            [self.line.x + along * self.line.east, self.line.y + along * self.line.north, z], -1
        )

    def out_of_plane(self, points: Tensor) -> Tensor:
        """(n,), m: how far map `points` lie to one side of a 2-D grid; zero for a volume."""
        if self.level is not None:
            return points[:, 2] - self.level
        return torch.zeros_like(points[:, 0]) if self.line is None else self.line.project(points)[1]

    def with_surface(self, surface: Tensor | None) -> "Grid":
        return replace(self, surface=surface)

    def local(self, points: Tensor) -> Tensor:
        """Map `points` : (n, 3) as metres from the origin along the grid's axes, float64."""
        return self.coordinates(points).flip(-1) - points.new_tensor(self.origin)

    def contains(self, points: Tensor) -> Tensor:
        local, lengths = self.local(points), points.new_tensor(self.lengths)
        return ((local >= -1e-6 * lengths) & (local <= (1 + 1e-6) * lengths)).all(-1)

    def locate(self, points: Tensor, what: str) -> Tensor:
        """`local`, for sensors that must lie inside."""
        local, inside = self.local(points), self.contains(points)
        if not inside.all():
            row = int((~inside).nonzero()[0])
            lengths = points.new_tensor(self.lengths)
            axis = int(
                torch.maximum(-local[row], local[row] - lengths).nan_to_num(torch.inf).argmax()
            )
            low, high = self.ranges[axis]
            raise InputError(
                f"the {what} of pair {row} at {self.names[axis]} = {low + local[row, axis]:.10g} m is outside the grid "
                f"({low:.10g} to {high:.10g} m); widen the grid with --extent"
            )
        return local

    def corners(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The flat indices of the nodes around `local` : (..., ndim), and their weights: both (..., 2**ndim)."""
        return corners(local / local.new_tensor(self.spacing), self.shape)

    def sample(self, values: Tensor, local: Tensor) -> Tensor:
        """Interpolate `values` of the grid's shape, holding the edge values beyond it."""
        index, weight = self.corners(local)
        return (values.flatten()[index] * weight.to(values.dtype)).sum(-1)


def corners(position: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Multilinear interpolation at fractional indices `position` : (..., ndim) in an array of `shape`."""
    last = position.new_tensor(shape) - 1
    position = position.clamp(min=0).minimum(last)
    lower = position.floor().minimum(last - 1)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    weight = torch.ones_like(position[..., :1])
    for share in (position - lower).split(1, -1):
        weight = torch.stack([weight - weight * share, weight * share], -1).flatten(-2)
    base = lower.long()
    steps = [sum(step) for step in product(*((0, stride) for stride in strides))]
    return (base * base.new_tensor(strides)).sum(-1, keepdim=True) + base.new_tensor(steps), weight
