"""How wide a weak zone could be, and still not be found."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.constrained import HIDING_CONTRAST
from torchtomo.inversion.ensemble.bodies import ODDS_OF_A_BODY
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.weights import temperature
from torchtomo.inversion.grounds.scan import BY_CHANCE, MOST_PICKS
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.terms.noise import robust_cost
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.random import scattered

# Zones are tried at about this many places, and the map is interpolated between them.
PLACES = 600
# Each radius that is tried is this much larger than the last.
GROWTH = 1.25
# A zone's evidence pays for its place and its size, and about as much again for its contrast and
# its shape. This is in χ².
OCCAM = 2 * BY_CHANCE


def _extra_lengths(sources: Tensor, receivers: Tensor, centres: Tensor, radius: float) -> Tensor:
    """(centres, pairs), m: a slow ball's delay to a straight ray, as a length of sound ground.

    The wave goes through it or round it, whichever is quicker.
    """
    length = (receivers - sources).norm(dim=-1)
    heading = (receivers - sources) / length[:, None].clamp(min=TINY)
    along = centres @ heading.T - (sources * heading).sum(-1)
    aside = (torch.cdist(centres, sources).square() - along.square()).clamp(min=0).sqrt()
    half_chord = (radius**2 - aside.square()).clamp(min=0).sqrt()
    chord = ((along + half_chord).minimum(length) - (along - half_chord).clamp(min=0)).clamp(min=0)
    through = chord * HIDING_CONTRAST / (1 - HIDING_CONTRAST)
    sidestep = (radius - aside).clamp(min=0)
    around = along.hypot(sidestep) + (length - along).hypot(sidestep) - length
    # A sensor inside the ball has no way round.
    is_between = (along > half_chord) & (length - along > half_chord)
    return torch.where(is_between, through.minimum(around), through)


def _widths(ensemble: Ensemble, centres: Tensor) -> Tensor:
    """(centres,), m: the least at which a zone's member would outweigh the `lead`."""
    fit = ensemble.lead.outcome.appraised
    times = fit.terms[TIMES]
    grid = times.grid
    picks = scattered(len(times.data), MOST_PICKS, centres.device)
    survey = times.data.survey[picks]
    sources, receivers = (grid.local(end).float() for end in (survey.sources, survey.receivers))
    a_metre = (times.data.time / times.data.survey.offset / times.noise.own_std)[picks].float()
    imitable = Linearised(fit).imitable(picks)
    needed = OCCAM - 2 * temperature(ensemble.members[0]) * math.log(ODDS_OF_A_BODY)

    widest = max(grid.lengths)
    widths = torch.full_like(centres[:, 0], widest)
    radius = min(grid.spacing) / 2
    while 2 * radius < widest and (is_open := widths == widest).any():
        delays = a_metre * _extra_lengths(sources, receivers, centres[is_open], radius)
        # It must show in more than one pick, and as more than smooth ground and statics can draw.
        costs = robust_cost(delays)
        beyond_smooth = delays.square().sum(-1) - (delays @ imitable.T).square().sum(-1)
        gain = (costs.sum(-1) - costs.amax(-1)).minimum(beyond_smooth)
        widths[is_open] = widths[is_open].masked_fill(gain > needed, 2 * radius)
        radius *= GROWTH
    return widths


def hiding_findings(ensemble: Ensemble, is_surveyed: Tensor) -> tuple[Tensor, dict[str, Any]]:
    """The width at each node that `is_surveyed`, m, and the summary's entry."""
    grid = ensemble.lead.times.grid
    stride = max((grid.size / PLACES) ** (1 / grid.ndim), 1)
    counts = [math.ceil(nodes / stride) + 1 for nodes in grid.shape]
    each = zip(grid.lengths, counts, strict=True)
    like: dict[str, Any] = {"dtype": torch.float32, "device": is_surveyed.device}
    axes = [torch.linspace(0, length, count, **like) for length, count in each]
    coarse = _widths(ensemble, torch.cartesian_prod(*axes)).view(1, 1, *counts)
    # The inverse is interpolated, since just outside the survey any zone at all could hide.
    mode = "bilinear" if grid.ndim == 2 else "trilinear"
    widths = 1 / functional.interpolate(1 / coarse, grid.shape, mode=mode, align_corners=True)
    widths = widths.flatten().where(is_surveyed, torch.nan)
    widest, node = widths.nan_to_num().max(0)
    found = {
        "typical_width_m": float(widths.nanmedian()),
        "greatest_width_m": float(widest),
        "position_m": grid.map_points(widths.device)[node].tolist(),
    }
    return widths, found
