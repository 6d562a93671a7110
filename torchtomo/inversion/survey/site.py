"""The survey as the inversion first sees it: its layout, its ground, and velocity against depth."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.order import sorted_rows
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey, as_pairs
from torchtomo.errors import InputError, warn
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.survey.observations import FEWEST_PICKS, Observations
from torchtomo.inversion.survey.refraction_profile import Profile, refraction_profile
from torchtomo.layout.curves import MOST_TIMES, Gradient, fit_gradient
from torchtomo.layout.decide import understand
from torchtomo.layout.describe import in_words
from torchtomo.layout.doubts import first_doubt
from torchtomo.layout.pegs import may_be_taped
from torchtomo.layout.points import size, spacing
from torchtomo.layout.topography import ground_elevation, require_cover
from torchtomo.layout.types import Layout, Pairs, distinct_rows
from torchtomo.numerics.arrays import ArrayLike, array, as_floats

# A pair is on the surface if neither end is buried by more than this share of its offset,
# and the survey's rays dive if that share of its pairs are.
SHALLOW = 0.2
# Sensors within this share of the survey's size of each other see the ground from one place.
ONE_PLACE = 0.02
# A few scattered sensors would otherwise get a grid too coarse to bend a ray.
FEWEST_SPACINGS = 8
# The grid reaches below the longest ray, within these shares of its offset.
DEPTH_MARGIN = 1.6
DEPTH_LIMITS = (1 / 6, 1 / 2)


def as_surface(points: ArrayLike, name: str, pairs: Pairs) -> np.ndarray:
    """The option `name` as rows of x, [y,] z that lie over the survey."""
    surface = array(as_floats(points, name).double())
    if surface.ndim != 2 or surface.shape[1] not in (2, 3):
        raise InputError(f"`{name}` has the shape {surface.shape}; give rows of x, z or of x, y, z")
    require_cover(surface, pairs.sensors)
    return surface


def _layout(pairs: Pairs, options: InvertOptions) -> Layout:
    """The decision, within whatever the options about the grid have already settled."""
    grid = options.grid
    dimensions = options.dimensions
    if grid is not None and grid.is_map:
        return Layout("map", level=grid.level)
    if grid is not None:
        dimensions = grid.ndim
    elif options.extent is not None and len(options.extent) == 6 and options.layout != "map":
        dimensions = dimensions or 3
    line = None if grid is None else grid.line
    return understand(
        pairs,
        options.layout,
        dimensions=dimensions,
        line=line,
        has_topography=options.topography is not None,
    )


class Site:
    """Where the sensors are, where the ground is, and what the times say about both.

    `survey` holds every pair, so that a dead channel still marks the ground. `data` are the picks
    that can be used.
    """

    def __init__(self, survey: Survey, data: Observations, options: InvertOptions) -> None:
        time = torch.full_like(survey.offset, torch.nan)
        time[data.rows] = data.time.double()
        self.pairs = as_pairs(survey, time)[array(sorted_rows(Picks(survey, time)))]
        self.topography = None
        if options.topography is not None:
            self.topography = as_surface(options.topography, "topography", self.pairs)
        self.layout = _layout(self.pairs, options)
        self._device = data.time.device
        self.fault = ""  # what is wrong with the data, if it is something that no model can survive
        self.time_shift = 0.0  # s: a first guess, if the user has asked to solve for one
        self._check(options)

    def _check(self, options: InvertOptions) -> None:
        if self.layout.other_reading:
            warn(self.layout.other_reading)
        doubt = first_doubt(self.pairs, self.layout, is_stated=options.layout is not None)
        is_settled = options.slope_distances or self.layout.kind != "surface"
        if not is_settled and (taped := may_be_taped(self.pairs)):
            warn(taped.message)
        if doubt is not None and doubt.time_shift and options.time_shift:
            # Or the starting model would already have explained the shift away as slow topsoil.
            self.time_shift = doubt.time_shift
            self.pairs = replace(self.pairs, time=self.pairs.time - doubt.time_shift)
        elif doubt is not None:
            warn(doubt.message)
            self.fault = doubt.condemns

    @property
    def description(self) -> str:
        return in_words(self.layout, self.pairs, self.topography)

    @cached_property
    def sensors(self) -> np.ndarray:
        """The distinct positions, in the model's coordinates."""
        return distinct_rows(self.layout.place(self.pairs.sensors))[0]

    @cached_property
    def spacing(self) -> float:
        """Of whichever end is closer spaced, m."""
        shots = distinct_rows(self.layout.place(self.pairs.shots))[0]
        stations = distinct_rows(self.layout.place(self.pairs.stations))[0]
        return min(spacing(shots), spacing(stations), size(self.sensors) / FEWEST_SPACINGS)

    @property
    def has_ground(self) -> bool:
        return self.topography is not None or self.layout.ground is not None

    def ground(self, points: np.ndarray) -> np.ndarray:
        """Its elevation at map `points` : (n, 3)."""
        return ground_elevation(self.layout, self.topography, points)

    def _depths(self, pairs: Pairs) -> np.ndarray:
        """Of each pair's source and receiver below the ground, (2, pairs)."""
        return np.stack([self.ground(end) - end[:, 2] for end in (pairs.sources, pairs.receivers)])

    @cached_property
    def _surface_pairs(self) -> Pairs | None:
        """The pairs whose rays leave the surface and return to it, if there are a fair number."""
        if not self.has_ground:
            return None
        timed = self.pairs.timed
        deepest = np.maximum(SHALLOW * timed.offset, self.spacing / 2)
        shallow = timed[self._depths(timed).max(0) < deepest]
        return shallow if len(shallow) >= max(FEWEST_PICKS, SHALLOW * len(timed)) else None

    @property
    def is_diving(self) -> bool:
        """Whether this is a refraction survey."""
        return self._surface_pairs is not None

    @property
    def surface_share(self) -> float:
        """Of the timed pairs, those that make it one."""
        return (
            0.0 if self._surface_pairs is None else len(self._surface_pairs) / len(self.pairs.timed)
        )

    @cached_property
    def is_one_fan(self) -> bool:
        """Whether all rays run between one place and a hole, so that none cross."""
        smaller_end = min(size(self.pairs.shots), size(self.pairs.stations))
        is_one_place = smaller_end <= ONE_PLACE * size(self.sensors)
        return self.has_ground and not self.is_diving and is_one_place

    @cached_property
    def _refraction_profile(self) -> Profile:
        pairs = self._surface_pairs
        assert pairs is not None
        offset = torch.from_numpy(pairs.offset).to(self._device)
        return refraction_profile(offset, torch.from_numpy(pairs.time).to(offset))

    @cached_property
    def _gradient(self) -> Gradient:
        timed = self.pairs.timed.sample(MOST_TIMES)
        return fit_gradient(timed.offset, timed.time, self._depths(timed))

    @property
    def velocity_with_depth(self) -> Callable[[Tensor], Tensor] | None:
        """The simplest ground that explains the times, as m/s at a depth, if there is any depth."""
        if not self.has_ground:
            return None
        return self._refraction_profile if self.is_diving else self._gradient.velocity

    @cached_property
    def floor(self) -> float:
        """The elevation, m, that the model must reach down to for the deepest ray's sake."""
        if not self.has_ground:
            return np.inf
        lowest_ground = float(self.ground(self.pairs.sensors).min())
        if self._surface_pairs is None:
            timed = self.pairs.timed.sample(MOST_TIMES)
            depths = self._depths(timed)
            below_sensors = self._gradient.deepest_ray(timed.run, depths) - depths.max()
            return float(self.sensors[:, -1].min()) - DEPTH_MARGIN * below_sensors
        limits = np.multiply(DEPTH_LIMITS, self._surface_pairs.offset.max())
        turning_depth = float(self._refraction_profile.depth[-1])
        return lowest_ground - float(np.clip(DEPTH_MARGIN * turning_depth, *limits))
