"""The simplest grounds that times can be held against, to learn which reading of a layout fits."""

from typing import NamedTuple

import numpy as np

from torchtomo.layout.types import NO_LENGTH, Array

# A verdict on the times needs at least this many, and gains nothing from more than that many.
FEWEST_TIMES = 8
MOST_TIMES = 3000
# The depths over which velocity doubles that are tried, as shares of the longest distance.
_DOUBLING_DEPTHS = np.geomspace(0.01, 300, 40)
# Misfits below this share of the times are all as good as each other.
_PERFECT_FIT = 0.002


class Gradient(NamedTuple):
    """Ground whose velocity rises steadily with depth."""

    top_velocity: float  # m/s
    doubling_depth: float  # m
    misfit: float  # the median miss, as a share of the times

    def velocity(self, depth: Array) -> Array:
        """m/s at `depth`, m."""
        return self.top_velocity * (1 + depth / self.doubling_depth)

    def deepest_ray(self, run: np.ndarray, depths: np.ndarray) -> float:
        """The depth, m, that rays reach over the map distances `run`, from `depths` : (2, n)."""
        # Each ray is an arc whose centre lies at the height where the velocity would be zero.
        first, second = depths + self.doubling_depth
        centre = (run**2 + second**2 - first**2) / np.maximum(2 * run, NO_LENGTH)
        turns = (centre > 0) & (centre < run)
        bottom = np.where(turns, np.hypot(centre, first), np.maximum(first, second))
        return float(bottom.max() - self.doubling_depth)


def fit_gradient(
    distance: np.ndarray, time: np.ndarray, depths: np.ndarray | None = None
) -> Gradient:
    """The steady gradient that best explains `time` over straight distances, all above zero.

    `depths` : (2, n) are those of the two ends below the ground. They are zero unless given.
    """
    depths = np.zeros((2, 1)) if depths is None else np.maximum(depths, 0)
    doubling = distance.max() * _DOUBLING_DEPTHS[:, None]
    # The closed form for a velocity of one at the top.
    ends = (doubling + depths[0]) * (doubling + depths[1])
    unit_time = 2 * doubling * np.arcsinh(distance / (2 * np.sqrt(ends)))
    log_velocity = np.log(unit_time / time)
    usual = np.median(log_velocity, axis=-1, keepdims=True)
    miss = np.abs(log_velocity - usual)
    best = miss.mean(-1).argmin()
    misfit = float(np.hypot(np.median(miss[best]), _PERFECT_FIT))
    return Gradient(float(np.exp(usual[best, 0])), float(doubling[best, 0]), misfit)


class ApparentVelocity(NamedTuple):
    """Distance over time, m/s, in the nearest and the farthest quarter of the pairs."""

    near: float
    far: float

    @property
    def rise(self) -> float:
        """Waves that dive into faster ground make this well above one."""
        return self.far / self.near


def apparent_velocity(offset: np.ndarray, time: np.ndarray) -> ApparentVelocity:
    """For offsets and times that are all above zero."""
    velocity = offset / time
    lower_quartile, upper_quartile = np.percentile(offset, [25, 75])
    near = np.median(velocity[offset <= lower_quartile])
    far = np.median(velocity[offset >= upper_quartile])
    return ApparentVelocity(float(near), float(far))


class StraightLine(NamedTuple):
    """Time against offset."""

    intercept: float  # s
    slowness: float  # s/m


def fit_line(offset: np.ndarray, time: np.ndarray) -> StraightLine:
    """Through the medians of the nearer and the farther half, so that wild picks do not count."""
    is_near = offset < (offset.min() + offset.max()) / 2
    if is_near.all() or not is_near.any():
        return StraightLine(np.nan, np.nan)
    run = np.median(offset[~is_near]) - np.median(offset[is_near])
    slowness = (np.median(time[~is_near]) - np.median(time[is_near])) / run
    return StraightLine(float(np.median(time - slowness * offset)), float(slowness))
