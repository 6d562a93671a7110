"""The nodes that a model lives on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.layout.types import Line
from torchtomo.numerics.arrays import ArrayLike, as_floats
from torchtomo.numerics.interpolation import corners

# A position may miss a grid by this share of a cell, or of its length, through rounding alone.
ROUNDING = 1e-6
# A node is air from this many cells above the ground: one, less a little for rounding.
AIR_HEIGHT = 0.999


@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """Evenly spaced nodes, between which slowness is linear.

    A model's axes are (z, x) for a section, (y, x) for a map and (z, y, x) for a volume. z is
    elevation, and rises with its index. `Grid.spanning` is the easiest way to make one.

    Parameters
    ----------
    origin : sequence of float
        The coordinates of the first node, m, in the order of the axes.
    spacing : sequence of float
        The distance between nodes along each axis, m.
    shape : sequence of int
        The number of nodes along each axis.
    line : Line, optional
        Where a section lies on the map. By default it runs along x at y = 0.
    surface : array_like, shape (nx,) or (ny, nx), optional
        The ground's elevation, m, above which no ray passes. By default there is no air.
    level : float, optional
        If given, the grid is a map of the plane at this elevation, m.

    Examples
    --------
    >>> tt.Grid.spanning(x=(0, 20), z=(-30, 0), spacing=0.5)
    Grid(61 × 41 nodes; z -30 to 0 m, x 0 to 20 m)
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    line: Line | None
    surface: Tensor | None
    level: float | None

    def __init__(
        self,
        origin: Sequence[float],
        spacing: Sequence[float],
        shape: Sequence[int],
        line: Line | None = None,
        surface: ArrayLike | None = None,
        level: float | None = None,
    ) -> None:
        if not (len(origin) == len(spacing) == len(shape) and len(shape) in (2, 3)):
            raise InputError("a grid needs two or three values each for origin, spacing and shape")
        if min(shape) < 2 or not all(0 < step < math.inf for step in spacing):
            raise InputError(
                "a grid needs at least two nodes along each axis, and spacings above zero"
            )
        if level is not None and (len(shape) != 2 or line is not None or surface is not None):
            raise InputError(
                "a grid with a `level` is a map on y and x, with no line and no surface"
            )
        is_section = len(shape) == 2 and level is None
        vars(self).update(
            origin=tuple(map(float, origin)),
            spacing=tuple(map(float, spacing)),
            shape=tuple(map(int, shape)),
            line=(line or Line()) if is_section else line,
            surface=None if surface is None else as_floats(surface, "surface"),
            level=level,
        )

    @classmethod
    def spanning(
        cls,
        *,
        x: tuple[float, float],
        z: tuple[float, float],
        y: tuple[float, float] | None = None,
        spacing: float | Sequence[float],
    ) -> "Grid":
        """The smallest section or volume that covers some ranges.

        Parameters
        ----------
        x, z : (float, float)
            The least and the greatest coordinate, m.
        y : (float, float), optional
            The same. With it the grid is a volume.
        spacing : float or sequence of float
            Between nodes, m: one for all axes, or one for each in the order (z, [y,] x).
        """
        ranges = [z, x] if y is None else [z, y, x]
        steps = np.broadcast_to(spacing, len(ranges)).tolist()
        cells = [(high - low) / step for (low, high), step in zip(ranges, steps, strict=True)]
        shape = [math.ceil(count - ROUNDING) + 1 for count in cells]
        return cls([low for low, _ in ranges], steps, shape)

    def _key(self) -> tuple:
        return self.origin, self.spacing, self.shape, self.line, self.level

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        if self.surface is None or other.surface is None:
            return self._key() == other._key() and self.surface is other.surface
        return self._key() == other._key() and self.surface.tolist() == other.surface.tolist()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        ranges = zip(self.names, self.ranges, strict=True)
        spans = [f"{name} {low:g} to {high:g} m" for name, (low, high) in ranges]
        return f"Grid({' × '.join(map(str, self.shape))} nodes; {', '.join(spans)})"

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def is_map(self) -> bool:
        """Whether the axes are y and x."""
        return self.level is not None

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the axes."""
        if self.is_map:
            return ("y", "x")
        return ("z", "x") if self.ndim == 2 else ("z", "y", "x")

    @property
    def lengths(self) -> tuple[float, ...]:
        """From the first node to the last along each axis, m."""
        return tuple(
            step * (count - 1) for step, count in zip(self.spacing, self.shape, strict=True)
        )

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The first and the last node's coordinate along each axis, m."""
        return [(low, low + length) for low, length in zip(self.origin, self.lengths, strict=True)]

    def axes(self, device: torch.device | str = "cpu") -> list[Tensor]:
        """The nodes' coordinates along each axis, m, as float64 on `device`."""
        return [
            low + step * torch.arange(count, dtype=torch.float64, device=device)
            for low, step, count in zip(self.origin, self.spacing, self.shape, strict=True)
        ]

    def nodes(self, device: torch.device | str = "cpu") -> tuple[Tensor, ...]:
        """Every node's coordinate along each axis, m, in the grid's shape and on `device`."""
        return torch.meshgrid(*self.axes(device), indexing="ij")

    def depth(self, device: torch.device | str = "cpu") -> Tensor:
        """Each node's depth below the ground, or else below the grid's top, m, on `device`."""
        z = self.nodes(device)[0]
        top = self.ranges[0][1] if self.surface is None else self.surface.to(z)
        return top - z

    def air(self, device: torch.device | str = "cpu") -> Tensor:
        """True at the nodes a whole cell or more above the ground, on `device`."""
        return self.depth(device) < -AIR_HEIGHT * self.spacing[0]

    def extended(self, values: Tensor) -> Tensor:
        """`values` of the grid's shape, with each column's topmost carried up through the air."""
        if self.surface is None:
            return values
        top_row = ((~self.air(values.device)).sum(0, keepdim=True) - 1).clamp(min=0)
        row = torch.arange(self.shape[0], device=values.device).view(-1, *[1] * (self.ndim - 1))
        return values.gather(0, row.minimum(top_row))

    def summed_down(self, values: Tensor) -> Tensor:
        """The integral of `values` : (..., *shape) from the ground down to each node, times m."""
        axis = values.ndim - self.ndim
        rows = self.shape[0]
        above = torch.cat(
            [values.narrow(axis, 1, rows - 1), values.narrow(axis, rows - 1, 1)], axis
        )
        thickness = self.depth(values.device).clamp(0, self.spacing[0]).to(values)
        return ((values + above) / 2 * thickness).flip(axis).cumsum(axis).flip(axis)

    def map_points(self, device: torch.device | str = "cpu") -> Tensor:
        """x, y and z of every node on the map, (nodes, 3), m, on `device`."""
        coordinates = [axis.flatten() for axis in reversed(self.nodes(device))]
        return self.on_map(torch.stack(coordinates, -1))

    def column_points(self, device: torch.device | str = "cpu") -> Tensor:
        """`map_points` of the bottom row alone, which has one node of each column, on `device`."""
        bottom, *others = self.axes(device)
        nodes = torch.meshgrid(bottom[:1], *others, indexing="ij")
        return self.on_map(torch.stack([axis.flatten() for axis in reversed(nodes)], -1))

    def coordinates(self, points: Tensor) -> Tensor:
        """Map `points` : (n, 3) in the model's own coordinates: x and z, x and y, or all three."""
        if self.line is not None:
            return torch.stack([self.line.project(points)[0], points[:, 2]], -1)
        return points[:, : self.ndim]

    def on_map(self, coordinates: Tensor) -> Tensor:
        """Rows of the model's own `coordinates` as map points, (n, 3), m."""
        if self.level is not None:
            return torch.cat([coordinates, torch.full_like(coordinates[:, :1], self.level)], -1)
        if self.line is None:
            return coordinates
        along, z = coordinates.unbind(-1)
        x = self.line.x + along * self.line.east
        y = self.line.y + along * self.line.north
        return torch.stack([x, y, z], -1)

    def out_of_plane(self, points: Tensor) -> Tensor:
        """How far map `points` : (n, 3) lie to one side of a 2-D grid, m; zero for a volume."""
        if self.level is not None:
            return points[:, 2] - self.level
        if self.line is None:
            return torch.zeros_like(points[:, 0])
        return self.line.project(points)[1]

    def with_surface(self, surface: ArrayLike | None) -> "Grid":
        """The same nodes under another ground `surface`, or under none."""
        return replace(self, surface=surface)  # type: ignore[arg-type]

    def local(self, points: Tensor) -> Tensor:
        """Map `points` : (n, 3) as metres from the first node along the grid's axes."""
        return self.coordinates(points).flip(-1) - points.new_tensor(self.origin)

    def contains(self, points: Tensor) -> Tensor:
        """Whether each of the map `points` : (n, 3) lies inside the grid."""
        fraction = self.local(points) / points.new_tensor(self.lengths)
        return ((fraction >= -ROUNDING) & (fraction <= 1 + ROUNDING)).all(-1)

    def locate(self, points: Tensor, what: str) -> Tensor:
        """`local`, for `points` that must lie inside. The error for one outside calls it `what`."""
        local = self.local(points)
        outside = (~self.contains(points)).nonzero()[:, 0]
        if not len(outside):
            return local
        row = int(outside[0])
        excess = torch.maximum(-local[row], local[row] - points.new_tensor(self.lengths))
        axis = int(excess.nan_to_num(torch.inf).argmax())
        low, high = self.ranges[axis]
        raise InputError(
            f"the {what} of pair {row} at {self.names[axis]} = {low + local[row, axis]:.10g} m "
            f"is outside the grid ({low:.10g} to {high:.10g} m); widen the grid's `extent`"
        )

    def corners(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The flat indices of the nodes round `local` : (..., ndim), and their weights."""
        return corners(local / local.new_tensor(self.spacing), self.shape)

    def sample(self, values: Tensor, local: Tensor) -> Tensor:
        """Interpolate `values` of the grid's shape at `local`, holding them beyond the edges.

        Any further axis of `values` is kept as the last of the result.
        """
        if values.shape[:-1] == self.shape:
            return torch.stack([self.sample(part, local) for part in values.unbind(-1)], -1)
        index, weight = self.corners(local)
        return (values.flatten()[index] * weight.to(values.dtype)).sum(-1)


def as_map(values: Tensor, grid: Grid, *, in_the_air: float = torch.nan) -> Tensor:
    """One value for each node, in the grid's shape and empty above the ground."""
    return values.view(grid.shape).masked_fill(grid.air(values.device), in_the_air)
