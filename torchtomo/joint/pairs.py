"""Which picks of several surveys are of the same pair of positions, and whether any ground is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.numerics.neighbours import distinct, median_spacing, nearest

# A sensor that is within this share of the sensors' spacing of an earlier one is that one again.
SAME_PLACE = 0.3
# Two surveys share ground if some of one's rays have their middles near the other's, as a share of
# the first survey's longest ray. A sample of the rays is enough to tell.
LEAST_OVERLAP, NEAR = 0.2, 0.1
MOST_RAYS = 2000


def _place_numbers(ends: Sequence[Tensor], tolerance: float) -> list[Tensor]:
    """For each survey's `ends` : (picks, 3), a number that sensors in one place have in common."""
    known = ends[0][:0]
    known_number = torch.zeros(0, dtype=torch.long, device=known.device)
    numbers = []
    for points in ends:
        places, place = distinct(points)
        number = len(known) + torch.arange(len(places), device=places.device)
        if len(known):
            distance, earlier = nearest(places, known)
            number = torch.where(distance <= tolerance, known_number[earlier], number)
        known_number = torch.cat([known_number, number])
        known = torch.cat([known, places])
        numbers.append(number[place])
    return numbers


def pair_numbers(surveys: Sequence[Survey]) -> tuple[list[Tensor], int]:
    """Each pick's pair, from 0, for each survey; and the number of pairs."""
    first = surveys[0]
    ends = [distinct(end)[0] for end in (first.sources, first.receivers)]
    spacings = [float(median_spacing(places)) for places in ends if len(places) > 1]
    tolerance = SAME_PLACE * min(spacings, default=0.0)
    shots = _place_numbers([survey.sources for survey in surveys], tolerance)
    stations = _place_numbers([survey.receivers for survey in surveys], tolerance)
    pairs, pair = distinct(torch.stack([torch.cat(shots), torch.cat(stations)], -1))
    return list(pair.split([len(survey) for survey in surveys])), len(pairs)


def require_shared_ground(first: Survey, other: Survey, names: str) -> None:
    """`names` says which two these are."""
    middles = [
        distinct((survey.sources + survey.receivers) / 2)[0][:: 1 + len(survey) // MOST_RAYS]
        for survey in (first, other)
    ]
    distances = [nearest(*middles)[0], nearest(*reversed(middles))[0]]
    overlap = max((each <= NEAR * first.offset.max()).float().mean() for each in distances)
    if overlap < LEAST_OVERLAP:
        raise InputError(
            f"{names} share no ground: their rays are typically {distances[1].median():.3g} m "
            "apart; check that both are in the same coordinates"
        )
