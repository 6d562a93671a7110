"""The survey as the inversion first sees it: its layout, its ground, and velocity against depth."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.display import array
from torchtomo.data.survey import Survey
from torchtomo.errors import warn
from torchtomo.inversion.observations import FEWEST_PICKS, Observations
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.start import Profile, refraction_profile
from torchtomo.layout.curves import MOST_TIMES, Gradient, fit_gradient
from torchtomo.layout.decide import understand
from torchtomo.layout.describe import in_words
from torchtomo.layout.doubts import first_doubt
from torchtomo.layout.points import size, spacing
from torchtomo.layout.topography import ground_elevation, require_cover
from torchtomo.layout.types import Layout, Pairs, distinct_rows

# A pair is on the surface if neither end is buried by more than this share of its offset,
# and the survey's rays dive if that share of its pairs are.
SHALLOW = 0.2
# Sensors within this share of the survey's size of each other see the ground from one place.
ONE_PLACE = 0.02
# The grid reaches this many times as deep as the longest ray turns, within these shares of its offset.
DEPTH_MARGIN = 1.6
DEPTH_LIMITS = (1 / 6, 1 / 2)


def _layout(pairs: Pairs, options: InvertOptions) -> Layout:
    """The decision, within whatever the options about the grid have already settled."""
    grid, dimensions = options.grid, options.dimensions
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

    `survey` holds every pair, so that a dead channel still marks the ground, and `data` the usable picks.
    """

    def __init__(self, survey: Survey, data: Observations, options: InvertOptions) -> None:
        time = torch.full_like(survey.offset, torch.nan).index_copy(
            0, data.rows, data.time.double()
        )
        self.pairs = survey.as_pairs(time)
        self.topography = None if options.topography is None else array(options.topography.double())
        if self.topography is not None:
            require_cover(self.topography, self.pairs.sensors)
        self.layout = _layout(self.pairs, options)
        self._device = data.time.device
        self.fault = ""  # what is wrong with the data, if it is something that no model can survive
        self.time_shift = 0.0  # s: a first guess, if the user has asked to solve for one
        self._check(options)

    def _check(self, options: InvertOptions) -> None:
        if self.layout.other_reading:
            warn(self.layout.other_reading)
        doubt = first_doubt(self.pairs, self.layout, is_stated=options.layout is not None)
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
        """Of whichever end is closer spaced, m. A few scattered sensors count as eight."""
        ends = (
            distinct_rows(self.layout.place(end))[0]
            for end in (self.pairs.shots, self.pairs.stations)
        )
        return min(*map(spacing, ends), size(self.sensors) / 8)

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
        """The pairs whose rays leave the surface and return to it, if they are a fair part of the survey."""
        if not self.has_ground:
            return None
        timed = self.pairs.timed
        is_shallow = self._depths(timed).max(0) < np.maximum(
            SHALLOW * timed.offset, self.spacing / 2
        )
        return (
            timed[is_shallow]
            if is_shallow.sum() >= max(FEWEST_PICKS, SHALLOW * len(timed))
            else None
        )

    @property
    def is_diving(self) -> bool:
        return self._surface_pairs is not None

    @cached_property
    def is_one_fan(self) -> bool:
        """Whether all rays run between one place and a hole, so that none cross."""
        smaller_end = min(size(self.pairs.shots), size(self.pairs.stations))
        return (
            self.has_ground and not self.is_diving and smaller_end <= ONE_PLACE * size(self.sensors)
        )

    @cached_property
    def _refraction_profile(self) -> Profile:
        pairs = self._surface_pairs
        assert pairs is not None
        offset, time = (
            torch.from_numpy(values).to(self._device) for values in (pairs.offset, pairs.time)
        )
        return refraction_profile(offset, time)

    @cached_property
    def _gradient(self) -> Gradient:
        timed = self.pairs.timed.sample(MOST_TIMES)
        return fit_gradient(timed.offset, timed.time, self._depths(timed))

    @property
    def velocity_with_depth(self) -> Callable[[Tensor], Tensor] | None:
        """The simplest ground that explains the times, as m/s at a depth. None where there is no ground."""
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
            run = np.linalg.norm((timed.receivers - timed.sources)[:, :2], axis=-1)
            depths = self._depths(timed)
            below_sensors = self._gradient.deepest_ray(run, depths) - depths.max()
            return float(self.sensors[:, -1].min()) - DEPTH_MARGIN * below_sensors
        limits = np.multiply(DEPTH_LIMITS, self._surface_pairs.offset.max())
        return lowest_ground - float(
            np.clip(DEPTH_MARGIN * float(self._refraction_profile.depth[-1]), *limits)
        )
