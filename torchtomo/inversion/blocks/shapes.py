"""The outlines of bodies: a compact zone, a band, and a contact.

Each is a level set. Its map is how far each node lies inside it, m, which is negative outside.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.solver.matrix_free import Jacobian
from torchtomo.inversion.solver.parts import Block

# A body's usual radius, over the survey's. One that is e times larger or smaller is as common.
USUAL_SIZE, SIZE_STD = 0.25, 1.0
# Of each entry of a zone's log stretch. A zone is often twice as long as it is wide.
STRETCH_STD = 0.5
# A zone is the unit ball of a norm, whose order is 2 for an ellipse and infinite for a box. The
# logarithm of its excess over 2 has this deviation, which spans both.
USUAL_EXCESS, EXCESS_STD = 1.0, 2.0
HIGHEST_ORDER = 24
# Of each cubic and quartic term of its log radius.
ROUGHNESS_STD = 0.15
# A sheet's slope about the one that it started with, and its bend over its half length.
SLOPE_STD, BEND_STD = 0.5, 0.1
# Of a band's log thickness, from its middle to one end.
TAPER_STD = 0.3


class Space(NamedTuple):
    """Where a body may lie. Positions are metres from the grid's first node, along its axes."""

    nodes: Tensor  # (nodes, ndim)
    middle: Tensor  # (ndim,), of the box round the sensors
    reach: Tensor  # (ndim,): half of that box's sides
    cell: float  # m

    @classmethod
    def of(cls, grid: Grid, sensors: Tensor) -> Self:
        """`sensors` are map points."""
        nodes = grid.local(grid.map_points(sensors.device)).float()
        low, high = grid.local(sensors).float().aminmax(dim=0)
        cell = math.prod(grid.spacing) ** (1 / grid.ndim)
        return cls(nodes, (low + high) / 2, ((high - low) / 2).clamp(min=cell), cell)

    @property
    def ndim(self) -> int:
        return len(self.middle)

    @property
    def usual_radius(self) -> float:
        """Of a body, m."""
        return USUAL_SIZE * float(self.reach.log().mean().exp())


def _monomials(coordinates: Tensor, *degrees: int) -> Tensor:
    """(..., terms): every product of `coordinates` : (..., ndim) that has one of these degrees."""
    axes = coordinates.unbind(-1)
    factors = [each for degree in degrees for each in combinations_with_replacement(axes, degree)]
    return torch.stack([math.prod(rest, start=first) for first, *rest in factors], -1)


@dataclass(frozen=True, kw_only=True)
class Shape(Block):
    """Its prior is the same wherever it started, so its evidence pays for finding the place."""

    name: ClassVar[str]
    space: Space
    axes: Tensor  # (ndim, ndim), as rows: its own, at the start

    @classmethod
    @abstractmethod
    def at(cls, space: Space, centre: Tensor, axes: Tensor, radii: Tensor) -> Self:
        """The plainest one with that `centre`, and with those `radii` along its `axes`."""

    @property
    def _size_index(self) -> int | None:
        """Which of its values is its log size, if it has one."""
        return None

    def scaled(self, factor: float) -> Self:
        """With its radius, or its thickness, at this multiple."""
        values = self.values.clone()
        if self._size_index is not None:
            values[self._size_index] += math.log(factor)
        return self.with_values(values)

    def _geometry(self, values: Tensor) -> Tensor:
        """(batch, numbers): all that does not depend on the node."""
        return values

    @abstractmethod
    def _inside(self, geometry: Tensor) -> Tensor:
        """(batch, nodes), from a `geometry` : (batch, nodes or 1, numbers)."""

    def map(self, values: Tensor) -> Tensor:
        return self._inside(self._geometry(values)[:, None])

    def slopes(self) -> Tensor:
        """Each node gets its own copy of the geometry, so one backward pass serves them all."""
        units = torch.ones_like(self.values).diag()
        of_geometry = Jacobian(self._geometry, self.values.expand_as(units))
        copies = self._geometry(self.values[None]).repeat(len(self.space.nodes), 1)
        with torch.enable_grad():
            copies.requires_grad_()
            (by_geometry,) = torch.autograd.grad(self._inside(copies[None]).sum(), copies)
        return of_geometry(units) @ by_geometry.T


@dataclass(frozen=True, kw_only=True)
class Zone(Shape):
    """Anything between an ellipsoid and a box, of any tilt, whose radius varies with direction.

    Its values are its centre, its log radius, its squareness, the logarithm of the matrix that
    stretches and turns it, and the coefficients of its roughness.
    """

    name = "zone"

    @classmethod
    def at(cls, space: Space, centre: Tensor, axes: Tensor, radii: Tensor) -> Self:
        log_radius = radii.log().mean(0, keepdim=True)
        stretch = (radii.log() - log_radius).diag().flatten()
        size = log_radius - math.log(space.usual_radius)
        roughness = 0 * _monomials(centre, 3, 4)
        values = torch.cat([centre - space.middle, size, 0 * size, stretch, roughness])
        return cls(values=values, space=space, axes=axes)

    @property
    def _size_index(self) -> int:
        return self.space.ndim

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        ndim = self.space.ndim
        return values.tensor_split([ndim, ndim + 1, ndim + 2, ndim + 2 + ndim**2], -1)

    def _geometry(self, values: Tensor) -> Tensor:
        centre, size, squareness, stretch, roughness = self._split(values)
        radius = self.space.usual_radius * size.exp()
        order = 2 + (USUAL_EXCESS * squareness.exp()).clamp(max=HIGHEST_ORDER)
        to_ball = torch.linalg.matrix_exp(-stretch.unflatten(-1, self.axes.shape)) @ self.axes
        return torch.cat([centre, radius, order, to_ball.flatten(1), roughness], -1)

    def _inside(self, geometry: Tensor) -> Tensor:
        centre, radius, order, to_ball, roughness = self._split(geometry)
        to_ball = to_ball.unflatten(-1, self.axes.shape)
        from_centre = self.space.nodes - self.space.middle - centre
        place = (to_ball * from_centre[..., None, :]).sum(-1)
        # The centre has no direction, so everything within a cell of it is blunted.
        blunt = place.square() + (self.space.cell / 4) ** 2
        length = blunt.sum(-1, keepdim=True).sqrt()
        norm = ((order * blunt.log() / 2).logsumexp(-1, keepdim=True) / order).exp()
        edge = radius * (_monomials(place / length, 3, 4) * roughness).sum(-1, keepdim=True).exp()
        stretch = (to_ball.square().sum(-1) * blunt).sum(-1, keepdim=True).sqrt() / length
        return ((edge - norm) / stretch)[..., 0]

    def prior_std(self) -> Tensor:
        stds: tuple[Tensor | float, ...] = (
            self.space.reach,
            SIZE_STD,
            EXCESS_STD,
            STRETCH_STD,
            ROUGHNESS_STD,
        )
        each = zip(self._split(torch.ones_like(self.values)), stds, strict=True)
        return torch.cat([ones * std for ones, std in each])


@dataclass(frozen=True, kw_only=True)
class Contact(Shape):
    """All on one side of a gently bent surface, whose height is a quadratic along it.

    Its first axis points inwards, and the others lie along the surface.
    """

    name = "contact"

    @classmethod
    def at(cls, space: Space, centre: Tensor, axes: Tensor, radii: Tensor) -> Self:
        """Flat, through the `centre`."""
        height = axes[:1] @ (centre - space.middle)
        values = torch.cat([height, 0 * _monomials(centre[1:], 1, 2)])
        return cls(values=values, space=space, axes=axes)

    @cached_property
    def _reach(self) -> Tensor:
        """Of the survey along each of its axes, m."""
        return (self.axes * self.space.reach).norm(dim=-1)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        """Each node's height in m, and its place along the surface in reaches."""
        places = (self.space.nodes - self.space.middle) @ self.axes.T
        return places[:, 0], places[:, 1:] / self._reach[1:]

    def _inside(self, geometry: Tensor) -> Tensor:
        height, along = self._places
        powers = _monomials(along, 1, 2)
        rise = geometry[..., 1 : 1 + powers.shape[-1]]
        slope = rise[..., : along.shape[-1]] / self._reach[1:]
        above = height - geometry[..., 0] - (rise * powers).sum(-1)
        return above * (1 + slope.square().sum(-1)).rsqrt()

    def prior_std(self) -> Tensor:
        across, along = self._reach.split([1, self.space.ndim - 1])
        return torch.cat([across, SLOPE_STD * along, BEND_STD * _monomials(along, 2).sqrt()])


@dataclass(frozen=True, kw_only=True)
class Band(Contact):
    """All near such a surface. Its last values are its log half thickness, and how that tapers."""

    name = "band"

    @classmethod
    def at(cls, space: Space, centre: Tensor, axes: Tensor, radii: Tensor) -> Self:
        """The first of the `radii` is half its thickness."""
        surface = Contact.at(space, centre, axes, radii).values
        size = (radii[:1] / space.usual_radius).log()
        return cls(values=torch.cat([surface, size, 0 * centre[1:]]), space=space, axes=axes)

    @property
    def _size_index(self) -> int:
        return -self.space.ndim

    def _inside(self, geometry: Tensor) -> Tensor:
        size, taper = geometry[..., self._size_index :].tensor_split([1], -1)
        log_size = size[..., 0] + (taper * self._places[1]).sum(-1)
        return self.space.usual_radius * log_size.exp() - super()._inside(geometry).abs()

    def prior_std(self) -> Tensor:
        of_thickness = [SIZE_STD] + [TAPER_STD] * (self.space.ndim - 1)
        return torch.cat([super().prior_std(), self.values.new_tensor(of_thickness)])
