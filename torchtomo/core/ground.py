"""The ground surface: from the user's topography, or from the sensors that stand on it."""

import torch
from torch import Tensor

from torchtomo.core.survey import Survey, distinct, median_spacing, nearest
from torchtomo.errors import InputError

# Two sensors more steeply apart than this (about 72°) are one above the other, not on a slope.
STEEPEST_SLOPE = 3.0


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear through rising `knots`, and level beyond them."""
    if len(knots) == 1:
        return values[0].expand_as(at)
    upper = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, len(knots) - 1)
    share = ((at - knots[upper - 1]) / (knots[upper] - knots[upper - 1])).clamp(0, 1)
    return torch.lerp(values[upper - 1], values[upper], share)


def elevation(surface: Tensor, at: Tensor) -> Tensor:
    """The height of `surface` : (points, d) at the map positions `at` : (n, d - 1).

    A profile is linear between its points. An area is a local plane through the nearest points, weighted by
    inverse distance, so it honours each point and keeps a steady slope between lines.
    """
    if surface.shape[1] == 2:
        knots, index = surface[:, 0].unique(return_inverse=True)
        top = knots.new_zeros(len(knots)).scatter_reduce(0, index, surface[:, 1], "amax", include_self=False)
        return interpolate(at[:, 0], knots, top)
    origin = surface[:, :2].mean(0)
    places, heights, at = surface[:, :2] - origin, surface[:, 2], at - origin
    design = torch.cat([places, torch.ones_like(places[:, :1])], -1)
    trend = torch.linalg.pinv(design, rtol=1e-3) @ heights
    relief, parts = heights - design @ trend, []
    for chunk in at.split(max(1, 4_000_000 // len(surface))):
        near = torch.cdist(chunk, places).topk(min(8, len(surface)), largest=False)
        weight = (-3 * near.values.clamp(min=1e-9).log()).softmax(-1)
        parts.append(chunk @ trend[:2] + trend[2] + (weight * relief[near.indices]).sum(-1))
    return torch.cat(parts)


def stacked(points: Tensor) -> tuple[Tensor, Tensor]:
    """For distinct `points` : (n, d), whether another lies steeply above each, and whether one lies steeply below."""
    above, below = [], []
    for chunk in points.split(max(1, 2_000_000 // len(points))):
        apart = torch.cdist(chunk[:, :-1], points[:, :-1], compute_mode="donot_use_mm_for_euclid_dist")
        rise = points[:, -1] - chunk[:, -1:]
        above.append((rise > STEEPEST_SLOPE * apart).any(-1))
        below.append((-rise > STEEPEST_SLOPE * apart).any(-1))
    return torch.cat(above), torch.cat(below)


def in_holes(sources: Tensor, receivers: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the distinct sources and receivers, (n, d), belong to a string down a hole, even one deviated by 45°."""
    # However steep a line is, it is the ground if the shots stand along it too.
    on_one_line = False
    if len(receivers) > 2:
        gap = (elevation(receivers, sources[:, :-1]) - sources[:, -1]).abs().median()
        spacing = median_spacing(receivers)
        on_one_line = bool(gap < spacing / 2 and nearest(sources, receivers)[0].median() < spacing)

    def strung(points: Tensor) -> Tensor:
        if len(points) < 3:
            return torch.zeros(len(points), dtype=torch.bool, device=points.device)
        above, below = stacked(points)
        step = points[nearest(points, points, skip=1)[1]] - points
        steep = step[:, -1].abs() > 0.99 * step[:, :-1].norm(dim=-1)
        # A few steep steps are a cliff; when most are steep, the whole end is in holes.
        return above | below | (not on_one_line and steep.float().mean() > 0.8)

    return strung(sources), strung(receivers)


def surface_sensors(sources: Tensor, receivers: Tensor) -> Tensor:
    """The sensors that mark the ground, from the distinct positions of each end; none in a crosshole survey.

    Geophones are planted at the surface while shots may be buried, so a source counts only where no receiver
    is near, or where it stands above them.
    """
    sources, receivers = (
        end[~hidden] for end, hidden in zip((sources, receivers), in_holes(sources, receivers), strict=True)
    )
    if len(receivers) < 2:
        return torch.cat([sources, receivers])
    if not len(sources):
        return receivers
    places = receivers[:, :-1]
    spacing = median_spacing(places)
    apart = nearest(sources[:, :-1], places)[0]
    burial = elevation(receivers, sources[:, :-1]) - sources[:, -1]
    among = apart <= spacing
    usual_burial = burial[among].median().clamp(min=0) if among.any() else 0
    lifted = sources[~among].clone()
    lifted[:, -1] += usual_burial
    return distinct(torch.cat([receivers, sources[among & (burial < 0)], lifted]))[0]


def topography_at(topography: Tensor, points: Tensor) -> Tensor:
    """The ground's elevation at the map positions of `points` : (n, 3)."""
    topography = topography.to(points)
    axes = topography.shape[1] - 1
    low, high = topography[:, :axes].aminmax(dim=0)
    margin = 0.25 * (high - low).max()
    outside = ((points[:, :axes] < low - margin) | (points[:, :axes] > high + margin)).any(-1)
    if outside.float().mean() > 0.25:
        raise InputError(
            f"the topography spans x = {low[0]:g} to {high[0]:g} m, which misses the sensor at "
            f"x = {points[outside][0, 0]:g} m; give it in the sensors' coordinates"
        )
    return elevation(topography, points[:, :axes])


def draped(survey: Survey, topography: Tensor) -> Survey:
    """Move the surface sensors onto `topography`. Shots keep their depth of burial, and holes their elevations."""
    (sources, source), (receivers, receiver) = distinct(survey.sources), distinct(survey.receivers)
    struck, planted = (~hidden for hidden in in_holes(sources, receivers))
    burial = torch.zeros_like(sources[:, 2])
    if planted.any():
        burial = elevation(receivers[planted], sources[:, :2]) - sources[:, 2]
        # Beyond the spread, a lower shot may just as well stand on lower ground.
        level = receivers[planted, 2].std(correction=0) == 0
        burial = burial.clamp(min=0) if level else burial[struck].nanmedian().clamp(min=0).expand_as(burial)
    sources[struck, 2] = (topography_at(topography, sources) - burial)[struck]
    receivers[planted, 2] = topography_at(topography, receivers)[planted]
    return Survey(sources[source], receivers[receiver])
