"""A tomogram as upright columns of ground."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.constrained import CONSTRAINED
from torchtomo.errors import InputError, require_choice
from torchtomo.numerics.interpolation import corners, interpolate
from torchtomo.picking.options import Wave
from torchtomo.tomogram.types import Tomogram

# Places an interface to a thousandth of the depth, when a time is summed down a column.
SLICES = 500
# Finer than the grid, so that a contour's depth does not jump from node to node.
STEPS_PER_CELL = 4
# Below the model, velocity is taken to go on, and to be uncertain by this share.
UNSEEN_STD = 0.3


def of_the_wave(tomogram: Tomogram, wave: str) -> Tomogram:
    """A result of `moduli` holds two waves. Unless "p" is asked for, S takes the place of P."""
    require_choice("wave", wave, Wave)
    maps = tomogram.extras
    if wave == "p" or "vs" not in maps:
        return tomogram
    extras = {"constraint": maps["vs_constraint"]}
    return replace(tomogram, velocity=maps["vs"], velocity_std=maps["vs_std"], extras=extras)


@dataclass(frozen=True)
class Columns:
    """The ground under some `places` : (columns, 3) on the map. Depths are (columns, n), m."""

    tomogram: Tomogram
    places: Tensor

    def __post_init__(self) -> None:
        if self.tomogram.grid.is_map:
            raise InputError("this result is a map of a level plane, so it has no depths")

    @cached_property
    def _local(self) -> Tensor:
        return self.tomogram.grid.local(self.places)

    @cached_property
    def top(self) -> Tensor:
        """(columns,): the ground's elevation, or the highest sensor's if there is no ground, m."""
        grid = self.tomogram.grid
        if grid.surface is None:
            return self.tomogram.picks.survey.sensors[:, 2].max().expand(len(self.places))
        cells = (self._local / self._local.new_tensor(grid.spacing))[:, 1:]
        node, weight = corners(cells, grid.shape[1:])
        return (grid.surface.to(weight).flatten()[node] * weight).sum(-1)

    @property
    def bottom(self) -> Tensor:
        """(columns,): the depth of the model's bottom."""
        return self.top - self.tomogram.grid.origin[0]

    def sample(self, values: Tensor, depth: Tensor) -> Tensor:
        """Of a map, which is carried up through the air and down below the model."""
        grid = self.tomogram.grid
        local = self._local[:, None].repeat(1, depth.shape[1], 1)
        local[..., 0] = self.bottom[:, None] - depth
        return grid.sample(grid.extended(values).double(), local)

    def _along(self, values: Tensor) -> Tensor:
        """From the layers' nodes to the columns: (columns, layers)."""
        assert self.tomogram.layers is not None
        x = self.tomogram.grid.coordinates(self.places)[:, 0]
        return interpolate(x, self.tomogram.layers.x, values.double()).T

    def interfaces(self) -> tuple[Tensor, Tensor]:
        """The depth of each, and its deviation: (columns, interfaces). Smooth ground has none."""
        if (layers := self.tomogram.layers) is None:
            return self.places[:, :0], self.places[:, :0]
        return self._along(layers.depth[1:]), self._along(layers.top_std[1:])

    def velocity(self, depth: Tensor) -> Tensor:
        """Of a vertical ray, m/s. Layers are read whole, and not from the grid."""
        tomogram = self.tomogram
        if (layers := tomogram.layers) is not None:
            tops = functional.pad(self.interfaces()[0], (1, 0))
            layer = (depth[..., None] >= tops[:, None, 1:]).sum(-1)
            below_top = depth.minimum(self.bottom[:, None]) - tops.gather(1, layer)
            rise = layers.gradient.double()[layer] * below_top.clamp(min=0)
            return self._along(layers.velocity).gather(1, layer) * (1 + rise)
        slowness = tomogram.slowness
        if (ratio := tomogram.ratio) is not None and (dip := tomogram.dip) is not None:
            angle = dip.deg2rad()
            slowness = slowness * (angle.sin() ** 2 / ratio + angle.cos() ** 2 * ratio).sqrt()
        return 1 / self.sample(slowness, depth)

    def velocity_std(self, depth: Tensor) -> Tensor:
        """m/s."""
        maps = self.tomogram.maps
        stds = [maps.get(f"{name}_std") for name in ("velocity", "velocity_fast", "velocity_slow")]
        std = self.sample(torch.stack([each for each in stds if each is not None]).amax(0), depth)
        unseen = UNSEEN_STD * self.velocity(depth) * (depth > self.bottom[:, None])
        return std.maximum(unseen)

    def _slices(self, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Their middles, (columns, slices), and their thickness, (columns,)."""
        middle = (torch.arange(SLICES, device=last.device) + 1 / 2) / SLICES
        return torch.lerp(first[:, None], last[:, None], middle.to(last)), (last - first) / SLICES

    def time(self, first: Tensor, last: Tensor) -> Tensor:
        """(columns,), s: straight down from the `first` depth to the `last`."""
        depth, thickness = self._slices(first, last)
        return (1 / self.velocity(depth)).sum(-1) * thickness

    def time_std(self, last: Tensor) -> Tensor:
        """(columns,), s: of the time from the ground to the `last` depth.

        Where the result does not hold that, all velocities are taken to be wrong in one direction.
        """
        stored = self.tomogram.extras.get("vertical_time_std")
        first = torch.zeros_like(last) if stored is None else last.minimum(self.bottom)
        depth, thickness = self._slices(first, last)
        std = (self.velocity_std(depth) / self.velocity(depth) ** 2).sum(-1) * thickness
        return std if stored is None else std + self.sample(stored, first[:, None])[:, 0]

    @cached_property
    def steps(self) -> Tensor:
        """Close depths, from the ground to the model's bottom."""
        count = STEPS_PER_CELL * self.tomogram.grid.shape[0]
        return self.bottom[:, None] * torch.linspace(0, 1, count, device=self.top.device).double()

    @cached_property
    def trusted_depth(self) -> Tensor:
        """(columns,): the deepest that the data constrain."""
        constraint = self.sample(self.tomogram.extras["constraint"], self.steps)
        return (self.steps * (constraint >= CONSTRAINED)).amax(-1)

    def depth_to(self, velocity: float, deviations: float = 0.0) -> Tensor:
        """(columns,): where the model plus these `deviations` first reaches it; or else NaN."""
        steps = self.steps
        excess = self.velocity(steps) + deviations * self.velocity_std(steps) - velocity
        below = (excess >= 0).int().argmax(-1, keepdim=True)
        ends = torch.cat([(below - 1).clamp(min=0), below], -1)
        (short, beyond), (upper, lower) = (each.gather(1, ends).T for each in (excess, steps))
        depth = torch.lerp(upper, lower, (short / (short - beyond)).nan_to_num(0, 0, 0))
        return depth.masked_fill(beyond < 0, torch.nan)
