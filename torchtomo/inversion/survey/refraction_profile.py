"""Velocity against depth from a surface survey's time curve, by the Herglotz-Wiechert integral."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.interpolation import interpolate

# The curve's slope is a constant plus decaying exponentials, so velocity only rises with depth.
# Their lengths are shares of the longest offset, from a low quantile of the offsets upwards.
EXPONENTIALS = 7
LONGEST_DECAY = 0.6
SHORTEST_QUANTILE = 0.02
SHORTEST_DECAY_LIMITS = (0.01, 0.1)
ROBUST_ROUNDS = 4
RIDGE = 1e-6
CURVE_POINTS = 300
# The curve is not trusted within this share of its shortest decay, where it has no data.
UNTRUSTED_SHARE = 1 / 3
LEAST_SLOPE = 0.4  # of the least time over offset
# The integral needs a slope that always falls, so it is made to fall by at least this share.
LEAST_FALL = 0.03
# Below the deepest ray, velocity goes on rising gently, in units of that ray's depth. That keeps
# deep rays turning, so that they can find any structure there.
DEEP_GRADIENT, DEEP_REACH = 0.05, 4
# Depths are set this far apart, m, where they would be equal.
SEPARATION = 1e-9


@dataclass(frozen=True)
class Profile:
    """Velocity against depth, down to where the longest ray turns."""

    depth: Tensor
    velocity: Tensor

    def __call__(self, depth: Tensor) -> Tensor:
        below = (depth / self.depth[-1].clamp(min=TINY) - 1).clamp(0, DEEP_REACH)
        return interpolate(depth, self.depth, self.velocity) * (1 + DEEP_GRADIENT * below)


def _non_negative_fit(design: Tensor, target: Tensor) -> Tensor:
    """Least squares with no coefficient below zero. They are so few that every subset is tried."""
    count = design.shape[1]
    subset = torch.arange(1, 2**count, device=design.device)
    used = (subset[:, None] >> torch.arange(count, device=design.device)) & 1
    normal = design.T @ design * used[:, None] * used[..., None]
    moment = design.T @ target * used
    diagonal = RIDGE * normal.diagonal(dim1=1, dim2=2) + (1 - used)
    fitted = torch.linalg.solve(normal + torch.diag_embed(diagonal), moment)
    explained = torch.where((fitted >= 0).all(-1), (fitted * moment).sum(-1), -torch.inf)
    return fitted[explained.argmax()]


def _slopes(x: Tensor, decays: Tensor) -> Tensor:
    return torch.cat([(-x[:, None] / decays).exp(), torch.ones_like(x)[:, None]], -1)


def _concave_fit(x: Tensor, t: Tensor, decays: Tensor) -> Tensor:
    """The amount of each of the `_slopes` in the curve. Positive amounts keep it concave."""
    curves = torch.cat([decays * (1 - _slopes(x, decays)[:, :-1]), x[:, None]], -1)
    usual_error = t + t.median()
    weight = 1 / usual_error
    for _ in range(ROBUST_ROUNDS):
        amounts = _non_negative_fit(curves * weight[:, None], t * weight)
        misfit = (t - curves @ amounts).abs() / usual_error
        weight = (1 + (misfit / (2 * misfit.median() + SEPARATION)) ** 2) ** -0.5 / usual_error
    return amounts


def refraction_profile(offset: Tensor, time: Tensor) -> Profile:
    """Fit a concave curve to surface picks, and turn it into velocity against depth."""
    # Offsets count in the longest, and slownesses in the median apparent one.
    longest = float(offset.max())
    unit = float((time / offset).median())
    x = offset / longest
    t = time.double() / (unit * longest)
    shortest = float(x.quantile(SHORTEST_QUANTILE).clamp(*SHORTEST_DECAY_LIMITS))
    steps = torch.linspace(0, 1, EXPONENTIALS, dtype=x.dtype, device=x.device)
    decays = LONGEST_DECAY * (shortest / LONGEST_DECAY) ** steps
    amounts = _concave_fit(x, t, decays)

    # Closer together near the shot, where the slope changes fastest.
    along = torch.linspace(0, 1, CURVE_POINTS, dtype=x.dtype, device=x.device) ** 2
    slowness = _slopes(along.clamp(min=UNTRUSTED_SHARE * shortest), decays) @ amounts
    slowness = slowness.clamp(min=LEAST_SLOPE * float((t / x).quantile(SHORTEST_QUANTILE)))
    slowness = slowness * (1 - LEAST_FALL * along)
    depth = torch.trapezoid((slowness / slowness[:, None]).clamp(min=1).acosh(), along) / torch.pi
    return Profile(depth * longest + SEPARATION * along, 1 / (slowness * unit))
