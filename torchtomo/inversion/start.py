"""The starting model, which is also the reference that the regularisation returns to."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.inversion.options import InvertOptions
from torchtomo.numerics.interpolation import interpolate
from torchtomo.tomogram import Tomogram


@dataclass(frozen=True)
class Profile:
    """Velocity against depth, down to where the longest ray turns."""

    depth: Tensor
    velocity: Tensor

    def __call__(self, depth: Tensor) -> Tensor:
        # A slight gradient below keeps deep rays turning, so that they can find any structure there.
        below = (depth / self.depth[-1].clamp(min=1e-30) - 1).clamp(0, 4)
        return interpolate(depth, self.depth, self.velocity) * (1 + 0.05 * below)


def _non_negative_fit(design: Tensor, target: Tensor) -> Tensor:
    """Least squares with no coefficient below zero. There are so few that every subset of them can be tried."""
    count = design.shape[1]
    used = (
        torch.arange(1, 2**count, device=design.device)[:, None]
        >> torch.arange(count, device=design.device)
    ) & 1
    normal, moment = design.T @ design * used[:, None] * used[..., None], design.T @ target * used
    ridge = 1e-6 * normal.diagonal(dim1=1, dim2=2) + (1 - used)
    fitted = torch.linalg.solve(normal + torch.diag_embed(ridge), moment)
    return fitted[
        torch.where((fitted >= 0).all(-1), (fitted * moment).sum(-1), -torch.inf).argmax()
    ]


def refraction_profile(offset: Tensor, time: Tensor) -> Profile:
    """Fit a concave time curve to surface picks, and turn it into depth by the Herglotz-Wiechert integral."""
    unit, longest = float((time / offset).median()), float(offset.max())
    x, t = offset / longest, time.double() / (unit * longest)
    shortest = min(max(float(x.quantile(0.02)), 0.01), 0.1)
    lengths = torch.logspace(0, 1, 7, shortest / 0.6, dtype=x.dtype, device=x.device) * 0.6

    def slopes(x: Tensor) -> Tensor:
        return torch.cat([(-x[:, None] / lengths).exp(), torch.ones_like(x)[:, None]], -1)

    basis = torch.cat([lengths * (1 - slopes(x)[:, :-1]), x[:, None]], -1)
    weight = 1 / (t + t.median())
    for _ in range(4):
        # Amounts that are all positive keep the curve concave.
        amounts = _non_negative_fit(basis * weight[:, None], t * weight)
        misfit = (t - basis @ amounts).abs() / (t + t.median())
        weight = (1 + (misfit / (2 * misfit.median() + 1e-9)) ** 2) ** -0.5 / (t + t.median())

    along = torch.linspace(0, 1, 300, dtype=x.dtype, device=x.device) ** 2
    # Within the shortest offset there are no data, only the curve's extrapolation.
    slowness = (slopes(along.clamp(min=shortest / 3)) @ amounts).clamp(
        min=0.4 * float((t / x).quantile(0.02))
    )
    slowness = slowness * (1 - 0.03 * along)
    depth = torch.trapezoid((slowness / slowness[:, None]).clamp(min=1).acosh(), along) / torch.pi
    return Profile(depth * longest + 1e-9 * along, 1 / (slowness * unit))


def starting_slowness(
    grid: Grid, options: InvertOptions, profile: Callable[[Tensor], Tensor] | None, speed: Tensor
) -> Tensor:
    """On the grid, float32. `speed` is the picks' median apparent velocity."""
    start, depth = options.start, grid.depth(speed.device).clamp(min=0) * (not grid.is_map)
    if isinstance(start, Tomogram):
        other = start.grid
        velocity = 1 / other.sample(
            start.slowness.to(speed.device), other.local(grid.map_points(speed.device))
        )
    elif isinstance(start, int | float):
        velocity = torch.full_like(depth, start)
    elif (by_depth := start or profile) is not None:
        velocity = by_depth(depth)
    else:
        velocity = speed.expand(grid.shape)
    return grid.extended(1 / velocity.reshape(grid.shape).float())
