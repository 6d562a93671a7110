import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchtomo.errors import InputError


@dataclass(frozen=True)
class Line:
    """A vertical plane on the map: a point in it, and the unit direction in which the model's x rises."""

    x: float = 0.0
    y: float = 0.0
    east: float = 1.0
    north: float = 0.0

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The distance along the line and across it, for map `points` : (n, 2 or more)."""
        dx, dy = points[:, 0] - self.x, points[:, 1] - self.y
        return dx * self.east + dy * self.north, dy * self.east - dx * self.north

    def on_map(self, along: Tensor, z: Tensor) -> Tensor:
        """(n, 3): the map positions of points in the plane."""
        return torch.stack([self.x + along * self.east, self.y + along * self.north, z], -1)


def model_coordinates(points: Tensor, line: Line | None) -> Tensor:
    """Map `points` : (n, 3) as rows of x and z along `line`, or as they are if there is none."""
    return points if line is None else torch.stack([line.project(points)[0], points[:, 2]], -1)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, between which slowness is linear.

    origin, spacing, shape : in the order of a model's axes, (z, x) or (z, y, x); z is elevation and rises.
    line : where a 2-D grid lies on the map.
    surface : (nx,) or (ny, nx), m: the ground's elevation, above which no ray passes. None for no air.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    line: Line | None = None
    surface: Tensor | None = None

    def __post_init__(self) -> None:
        if not (len(self.origin) == len(self.spacing) == len(self.shape) and self.ndim in (2, 3)):
            raise InputError("a grid needs two or three values each for origin, spacing and shape")
        if min(self.shape) < 2 or not all(0 < step < math.inf for step in self.spacing):
            raise InputError("a grid needs at least two nodes along each axis, and spacings above zero")
        if self.ndim == 2 and self.line is None:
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
        shape = tuple(math.ceil((high - low) / h - 1e-6) + 1 for (low, high), h in zip(ranges, steps, strict=True))
        return cls(tuple(float(low) for low, _ in ranges), steps, shape)

    def __repr__(self) -> str:
        spans = [f"{name} {low:g} to {high:g} m" for name, (low, high) in zip(self.names, self.ranges, strict=True)]
        return f"Grid({' × '.join(map(str, self.shape))} nodes; {', '.join(spans)})"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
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
        return [low + h * torch.arange(n, dtype=torch.float64, device=device) for low, h, n in steps]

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
        axes = [axis.flatten() for axis in reversed(self.nodes(device))]
        return torch.stack(axes, -1) if self.line is None else self.line.on_map(*axes)

    def coordinates(self, points: Tensor) -> Tensor:
        """Map `points` : (n, 3) as rows of the model's own x, [y,] z."""
        return model_coordinates(points, self.line)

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
            axis = int(torch.maximum(-local[row], local[row] - lengths).nan_to_num(torch.inf).argmax())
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
