"""The figures of a tomogram's report, as jobs on plain arrays, so that helper processes can draw them."""

from collections.abc import Sequence

import numpy as np
import torch

from torchtomo.core.display import array
from torchtomo.core.gather import Gather
from torchtomo.core.picked import picked_panel
from torchtomo.core.survey import distinct
from torchtomo.helpers import Job
from torchtomo.tomogram import Tomogram
from torchtomo.tomogram.arrays import as_arrays, sensor_positions
from torchtomo.traveltime.operator import ray_paths

MOST_RAYS = 500


def maps(tomogram: Tomogram, names: Sequence[str]) -> Job:
    return Job("torchtomo.drawing.maps:draw_maps", as_arrays(tomogram), names, sensor_positions(tomogram))


def rays(tomogram: Tomogram) -> Job:
    survey = tomogram.picks.survey[tomogram.picks.numbers("used") > 0]
    # A step that is prime to most channel counts shows every part of the spread.
    chosen = (torch.arange(min(len(survey), MOST_RAYS), device=survey.offset.device) * 7919) % len(survey)
    survey, _ = tomogram.corrections.applied(survey[chosen], 0.0)
    paths = [array(path) for path in ray_paths(tomogram.slowness, tomogram.grid, survey, rays=tomogram.rays)]
    return Job("torchtomo.drawing.maps:draw_maps", as_arrays(tomogram), ["velocity"], sensor_positions(tomogram), paths)


def _pairs(tomogram: Tomogram) -> dict[str, np.ndarray]:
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


def traveltime_curves(tomogram: Tomogram) -> Job:
    return Job("torchtomo.drawing.fit:traveltime_curves", _pairs(tomogram))


def residuals(tomogram: Tomogram) -> Job:
    return Job("torchtomo.drawing.fit:residuals", _pairs(tomogram), tomogram.summary["fit"]["rms_history_s"])


def sample_gathers(tomogram: Tomogram, gathers: Sequence[Gather]) -> Job:
    """Three gathers from across the survey, around their first breaks."""
    chosen = sorted({len(gathers) // 6, len(gathers) // 2, 5 * len(gathers) // 6})
    return Job("torchtomo.drawing.gathers:picked_gathers", [picked_panel(gathers[k], tomogram.picks) for k in chosen])
