"""What a tomogram's report draws, as plain arrays, so that helper processes can draw it."""

from collections.abc import Sequence

import numpy as np
import torch

from torchtomo.data.display import array
from torchtomo.data.gather import Gather
from torchtomo.data.picked import picked_panel
from torchtomo.data.survey import Survey, distinct
from torchtomo.tomogram import Tomogram
from torchtomo.traveltime.operator import ray_paths

MOST_RAYS = 500
MOST_LINKS = 150


def _sample_pairs(tomogram: Tomogram, most: int) -> Survey:
    survey = tomogram.picks.survey[tomogram.picks.numbers("used") > 0]
    # A step that is prime to most channel counts shows every part of the spread.
    chosen = (torch.arange(min(len(survey), most), device=survey.offset.device) * 7919) % len(
        survey
    )
    return tomogram.corrections.applied(survey[chosen], 0.0)[0]


def sample_rays(tomogram: Tomogram) -> list[np.ndarray]:
    survey = _sample_pairs(tomogram, MOST_RAYS)
    return [
        array(path)
        for path in ray_paths(tomogram.slowness, tomogram.grid, survey, rays=tomogram.rays)
    ]


def sample_links(tomogram: Tomogram) -> np.ndarray:
    """The two ends of some used pairs, (pairs, 2, ndim), in the model's coordinates."""
    survey = _sample_pairs(tomogram, MOST_LINKS)
    return array(
        torch.stack(
            [tomogram.grid.coordinates(end) for end in (survey.sources, survey.receivers)], 1
        )
    )


def down_the_hole(tomogram: Tomogram) -> list[np.ndarray]:
    """Elevation, velocity and its deviation at the sensors of whichever end has more, from the bottom up."""
    survey, grid = tomogram.picks.survey[tomogram.picks.numbers("used") > 0], tomogram.grid
    levels = max((distinct(end)[0] for end in (survey.sources, survey.receivers)), key=len)
    levels = levels[levels[:, 2].argsort()]
    maps = (grid.extended(values) for values in (tomogram.velocity, tomogram.velocity_std))
    return [
        array(levels[:, 2]),
        *(array(grid.sample(values, grid.local(levels))) for values in maps),
    ]


def used_pairs(tomogram: Tomogram) -> dict[str, np.ndarray]:
    """The used picks. Sources and receivers are numbered among all, so that a dead one leaves a gap."""
    picks, survey = tomogram.picks, tomogram.picks.survey
    columns = {
        "time": picks.time,
        "predicted": picks.numbers("predicted_s"),
        "source": distinct(survey.sources)[1],
        "receiver": distinct(survey.receivers)[1],
        "receiver_position": tomogram.grid.coordinates(survey.receivers),
        "offset": survey.offset,
        "outlier": picks.numbers("outlier") > 0,
    }
    used = picks.numbers("used") > 0
    return {name: array(values[used]) for name, values in columns.items()}


def sample_gathers(
    tomogram: Tomogram, gathers: Sequence[Gather]
) -> list[tuple[str, dict[str, np.ndarray]]]:
    """Three gathers from across the survey, around their first breaks."""
    chosen = sorted({len(gathers) // 6, len(gathers) // 2, 5 * len(gathers) // 6})
    return [picked_panel(gathers[k], tomogram.picks) for k in chosen]
