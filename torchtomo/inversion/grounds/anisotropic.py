"""The blocks that `medium` and `hole_error` add, and the surveys that cannot have them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, warn
from torchtomo.inversion.blocks.anisotropy import Anellipticity, Anisotropy
from torchtomo.inversion.blocks.holes import Holes
from torchtomo.inversion.keys import ARRIVALS, MEDIUM
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.survey.observations import Observations
from torchtomo.inversion.survey.site import Site
from torchtomo.inversion.survey.water import water_share
from torchtomo.layout.holes import hole_numbers
from torchtomo.layout.time_zero import LINERS
from torchtomo.numerics.arrays import array

# A survey with more than this share of its pairs on the surface has too few other rays.
MOST_ON_THE_SURFACE = 0.9
# A sensor within this share of a spacing of the ground is on it, where it is easily surveyed.
ON_THE_GROUND = 0.25
# Shales depart from an ellipse by about this share. Rays with a narrow range of angles can suggest
# far more.
USUAL_ANELLIPTICITY = 0.02
# It is reported from this many standard errors on, and only above the share that a grid's own
# errors can reach.
SIGNIFICANT_ERRORS, GRID_ANELLIPTICITY = 3, 0.007
ANELLIPTICITY = Key[Anellipticity]("anellipticity")


def _require_servable(site: Site, grid: Grid, medium: str) -> None:
    if site.surface_share > MOST_ON_THE_SURFACE:
        raise InputError(
            "from the surface alone, anisotropy cannot be told from depth: stretching the ground "
            "downwards leaves every time the same. Leave out `medium`, or add sensors in a hole"
        )
    if medium == "tti" and grid.ndim == 3:
        raise InputError('a tilted axis is fitted only in 2-D; for a volume give `medium="vti"`')
    if medium == "vti" and grid.is_map:
        raise InputError(
            'a vertical axis leaves a level plane isotropic; for a map give `medium="tti"`'
        )
    if site.is_one_fan:
        warn(
            "all rays leave one place, so their angle goes with their depth, and the anisotropy "
            "rests on the smoothing; add shots at other offsets"
        )


def anisotropy_block(site: Site, grid: Grid, options: InvertOptions, like: Tensor) -> Anisotropy:
    """At its start."""
    _require_servable(site, grid, options.medium)
    free = None
    if options.water_velocity is not None:
        free = 1 - water_share(site, grid, options.water_bottom, like.device).flatten()
    return Anisotropy.uniform(grid, free, 2 if options.medium == "tti" else 1, like)


def holes_block(site: Site, grid: Grid, data: Observations, options: InvertOptions) -> Holes | None:
    """At its start; None if it was not asked for, or no hole's place could matter."""
    if options.hole_error is None:
        return None
    sensors = torch.cat([data.shots, data.stations])
    points = array(sensors)
    is_buried = np.ones(len(points), bool)
    if site.has_ground:
        is_buried = site.ground(points) - points[:, 2] > ON_THE_GROUND * site.spacing
    hole = np.full(len(points), -1)
    if is_buried.any():
        hole[is_buried] = hole_numbers(points[is_buried], site.pairs)
    if np.ptp(hole) == 0:
        reason = "all sensors are in one chain" if is_buried.any() else "no sensor is in a hole"
        warn(f"`hole_error` is not used, since {reason}")
        return None
    numbers = torch.from_numpy(hole).to(sensors.device)
    return Holes.of(sensors, numbers, grid, options.hole_error, options.medium)


def _anelliptic_delays(fit: Fit) -> Tensor:
    """Each pick's delay, s, if rays halfway between the axes took twice as long."""
    arrivals = fit.terms[ARRIVALS]
    medium = fit.blocks[MEDIUM]
    elongation = arrivals.coverage @ medium.map(medium.values[None])[0]
    cosine, sine = arrivals.bearings.unbind(-1)
    if len(elongation) == 2:
        level, tilt = functional.normalize(elongation, dim=0)
        cosine = cosine * level + sine * tilt
    return (1 - cosine**2) * arrivals.data.time


def with_anellipticity(fit: Fit) -> Fit:
    """With the departure from an ellipse that the residuals show, as an unknown that is held.

    The ellipse has taken up most of it, and is biased by that. So the draws must allow for it.
    """
    delays = _anelliptic_delays(fit)
    linear = Linearised(fit.for_posterior())
    size, std = linear.regress(linear.as_rows(ARRIVALS, delays))
    believed = USUAL_ANELLIPTICITY**2 / (USUAL_ANELLIPTICITY**2 + std**2)
    size *= believed
    if abs(size) > max(GRID_ANELLIPTICITY, SIGNIFICANT_ERRORS * std * believed**0.5):
        warn(
            f"velocity does not follow an ellipse: rays between its axes are {abs(size):.1%} "
            f"{'slower' if size > 0 else 'faster'}, and the deviations allow for that; trust the "
            "velocity along the rays more than the ratio, and check time zero"
            + f"; {LINERS}"
            * (size > 0 and not fit.terms[ARRIVALS].grid.is_map)
        )
    block = Anellipticity(values=delays.new_zeros(1), delays=delays, size=abs(size))
    arrivals = fit.terms[ARRIVALS]
    arrivals = replace(arrivals, delays=(*arrivals.delays, ANELLIPTICITY))
    return fit.with_block(ANELLIPTICITY, block).with_term(ARRIVALS, arrivals)


def without_anellipticity(fit: Fit) -> Fit:
    """As it was before `with_anellipticity`, if it has been through that."""
    arrivals = fit.terms[ARRIVALS]
    delays = tuple(key for key in arrivals.delays if key != ANELLIPTICITY)
    fit = replace(fit, blocks=fit.blocks.without(ANELLIPTICITY))
    return fit.with_term(ARRIVALS, replace(arrivals, delays=delays))
