"""The smooth model's start, bounds and prior, as the survey suggests them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import warn
from torchtomo.inversion.blocks.cosines import Cosines
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.blocks.matern import Matern, PriorRange
from torchtomo.inversion.grounds.frames import is_single_hole
from torchtomo.inversion.grounds.smooth_start import starting_slowness
from torchtomo.inversion.options import InvertOptions, KnownVelocities, smoothing_ratio
from torchtomo.inversion.survey.observations import FASTEST_SEISMIC
from torchtomo.inversion.survey.site import Site
from torchtomo.inversion.survey.water import water_share
from torchtomo.numerics.arrays import as_floats

# The bounds lie well outside the start's velocities and the apparent ones, so that they stop only a
# runaway. The quantiles keep wild picks from setting them.
SLOWER, FASTER = 4, 3
SPEED_QUANTILES = (0.02, 0.9)
# Hardly any rock near the surface is faster than this, m/s. A seismic model may exceed it only up
# to this many times the fastest apparent velocities.
FASTEST_ROCK = 6400.0
BEYOND_APPARENT = 1.3
# Rays that do not dive stay in the crust, whose fastest rocks reach this, m/s. A model of them may
# exceed it only by this factor on the apparent velocities.
FASTEST_CRUST = 7400.0
BEYOND_TRANSMITTED = 1.1
# The start keeps this share inside the bounds, where the model can still move.
INSIDE_BOUNDS = 1e-3

# The usual and the greatest variation of log velocity from the ground down, and the usual one
# between holes.
DIVING_VARIATION, GREATEST_DIVING_VARIATION = 0.3, 1.0
TRANSMITTED_VARIATION = 0.1
# Transmitted rays average the ground, but hide no more than half the range of apparent velocities
# between these quantiles, or than this much. Beyond that, a fit is to the errors.
RANGE_QUANTILES = (0.05, 0.95)
HIDDEN_VARIATION = 0.08
# The usual correlation length as a share of the grid's, and the least in cells.
USUAL_LENGTH, SHORTEST_CELLS = 0.25, 3
# Ground is layered, so it varies faster with depth than sideways.
USUAL_RATIO = 2.5
RATIO_LIMITS = (1.5, 12.0)
USUAL_SMOOTHNESS = 0.5
# Rays from one place cannot tell one side from the other, so layers reach this many times farther.
FLAT_LAYERS = 10


def _usual_bounds(
    start: Tensor, speed: Tensor, options: InvertOptions, *, is_diving: bool
) -> tuple[float, float]:
    slow, fast = speed.quantile(speed.new_tensor(SPEED_QUANTILES)).tolist()
    slowest = min(float(1 / start.max()), slow)
    fastest = FASTER * max(float(1 / start.min()), fast)
    if fast < FASTEST_SEISMIC:
        # What the user says is there, is there.
        stated = [fast] if options.start is None else [fast, float(1 / start.min())]
        if options.known is not None:
            stated.append(float(as_floats(options.known.velocity, "velocity").max()))
        fastest = min(fastest, max(FASTEST_ROCK, BEYOND_APPARENT * max(stated)))
        if not is_diving:
            fastest = min(fastest, max(FASTEST_CRUST, BEYOND_TRANSMITTED * max(stated)))
    return slowest / SLOWER, fastest


def _with_room_for(
    known: KnownVelocities, bounds: tuple[float, float], options: InvertOptions
) -> tuple[float, float]:
    """Bounds of our own give way to what is known, and the user's draw a warning."""
    least, greatest = map(float, as_floats(known.velocity, "velocity").aminmax())
    if options.bounds is None:
        return min(bounds[0], least / BEYOND_APPARENT), max(
            bounds[1], greatest * BEYOND_TRANSMITTED
        )
    if least < bounds[0] or greatest > bounds[1]:
        warn("some `known` velocities are outside `bounds`, so they are held at the nearer bound")
    return bounds


def _sideways_reach(site: Site) -> int:
    return FLAT_LAYERS if site.is_one_fan else 1


def usual_prior(site: Site, grid: Grid, variation: float) -> Matern:
    """With the lengths that such a survey's ground usually has."""
    reach = _sideways_reach(site)
    # Neither direction of a map is special.
    ratio = 1.0 if grid.is_map else reach * USUAL_RATIO
    return Matern(variation, USUAL_LENGTH * reach * max(grid.lengths), ratio, USUAL_SMOOTHNESS)


def _prior_range(site: Site, grid: Grid, speed: Tensor, options: InvertOptions) -> PriorRange:
    variation = DIVING_VARIATION
    greatest = GREATEST_DIVING_VARIATION
    if not (site.is_diving or is_single_hole(site)):
        low, high = speed.log().quantile(speed.new_tensor(RANGE_QUANTILES)).tolist()
        greatest = max((high - low) / 2, HIDDEN_VARIATION)
        variation = min(TRANSMITTED_VARIATION, greatest)

    reach = _sideways_reach(site)
    limits = {}
    if options.correlation_length is None:
        shortest = SHORTEST_CELLS * min(grid.spacing)
        limits["correlation_length"] = (reach * shortest, reach * max(grid.lengths))
    if smoothing_ratio(options) is None and not grid.is_map:
        limits["smoothing_ratio"] = (reach * RATIO_LIMITS[0], reach * RATIO_LIMITS[1])
    usual = usual_prior(site, grid, variation)
    return PriorRange(usual, greatest if options.variation is None else None, limits)


def _first_prior(usual: Matern, options: InvertOptions) -> Matern:
    return replace(
        usual,
        variation=options.variation or usual.variation,
        correlation_length=options.correlation_length or usual.correlation_length,
        smoothing_ratio=smoothing_ratio(options) or usual.smoothing_ratio,
        smoothness=options.smoothness or usual.smoothness,
    )


def smooth_model(
    site: Site, grid: Grid, speed: Tensor, options: InvertOptions, held: Tensor | None = None
) -> Field:
    """The field at its start. `speed` is each pick's apparent velocity.

    `held` is the velocity of any known structure, and NaN at the other nodes.
    """
    start = starting_slowness(grid, options, site.velocity_with_depth, speed.median())
    free = None
    if options.water_velocity is not None:
        water = water_share(site, grid, options.water_bottom, speed.device)
        start = torch.lerp(start, torch.full_like(start, 1 / options.water_velocity), water)
        free = 1 - water.flatten()
    slowest, fastest = options.bounds or _usual_bounds(
        start, speed, options, is_diving=site.is_diving
    )
    if held is not None:
        start = (1 / held).where(held.isfinite(), start)
        free = held.isnan().flatten().float() * (1 if free is None else free)
    if options.known is not None:
        slowest, fastest = _with_room_for(options.known, (slowest, fastest), options)
    if options.water_velocity is not None and not slowest < options.water_velocity < fastest:
        warn("`water_velocity` is outside `bounds`, so the water is held at the nearer bound")
    start = start.clamp((1 + INSIDE_BOUNDS) / fastest, (1 - INSIDE_BOUNDS) / slowest)

    basis = Cosines(grid, speed.device, follows_ground=site.is_diving)
    prior_range = _prior_range(site, grid, speed, options)
    return Field(
        bounds=(slowest, fastest),
        values=start.new_zeros(basis.size),
        basis=basis,
        reference=start.flatten().log(),
        free=free,
        prior=_first_prior(prior_range.usual, options),
        prior_range=prior_range,
    )
