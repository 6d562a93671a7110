"""The figures of a tomogram's report, as jobs on plain arrays, so that helper processes can draw them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtomo.core.gather import Gather
from torchtomo.core.picks import Picks
from torchtomo.core.survey import distinct, nearest
from torchtomo.helpers import Job
from torchtomo.tomogram import Tomogram, as_arrays, sensor_positions
from torchtomo.traveltime.operator import ray_paths

MOST_RAYS = 500


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _used(tomogram: Tomogram) -> Picks:
    return tomogram.picks[tomogram.picks.numbers("used") > 0]


def maps(tomogram: Tomogram, names: Sequence[str]) -> Job:
    return Job("torchtomo.drawing.maps:draw_maps", as_arrays(tomogram), names, sensor_positions(tomogram))


def rays(tomogram: Tomogram) -> Job:
    survey = _used(tomogram).survey
    # A step that is prime to most channel counts shows every part of the spread.
    chosen = (torch.arange(min(len(survey), MOST_RAYS), device=survey.offset.device) * 7919) % len(survey)
    survey, _ = tomogram.corrections.applied(survey[chosen], 0.0)
    paths = [array(path) for path in ray_paths(tomogram.slowness, tomogram.grid, survey, rays=tomogram.rays)]
    return Job("torchtomo.drawing.maps:draw_rays", as_arrays(tomogram), paths, sensor_positions(tomogram))


def _times(picks: Picks) -> dict[str, np.ndarray]:
    return {"time": array(picks.time), "predicted": array(picks.numbers("predicted_s"))}


def _pairs(tomogram: Tomogram) -> dict[str, np.ndarray]:
    picks = _used(tomogram)
    return _times(picks) | {
        "source": array(distinct(picks.survey.sources)[1]),
        "receiver": array(distinct(picks.survey.receivers)[1]),
        "receiver_position": array(tomogram.grid.coordinates(picks.survey.receivers)),
        "offset": array(picks.survey.offset),
        "outlier": array(picks.numbers("outlier") > 0),
    }


def traveltime_curves(tomogram: Tomogram) -> Job:
    return Job("torchtomo.drawing.fit:traveltime_curves", _pairs(tomogram))


def residuals(tomogram: Tomogram) -> Job:
    return Job("torchtomo.drawing.fit:residuals", _pairs(tomogram), tomogram.summary["fit"]["rms_history_s"])


def sample_gathers(tomogram: Tomogram, gathers: Sequence[Gather]) -> Job:
    """Three gathers from across the survey, around their first breaks."""
    picks, panels = tomogram.picks, []
    period = float(picks.numbers("period_s")[0]) if "period_s" in picks.columns else float(picks.time.nanmedian()) / 4
    for index in sorted({len(gathers) // 6, len(gathers) // 2, 5 * len(gathers) // 6}):
        gather = gathers[index]
        own = picks[rows_of(gather, picks)]
        panel = _times(own) | {"usable": array(own.usable)}
        panel["error"] = 0 * panel["time"] if own.error is None else array(own.error)
        clock = array(gather.starts)[:, None] + gather.interval * np.arange(gather.traces.shape[1])
        marks = np.concatenate([panel["predicted"], panel["time"][panel["usable"]]])
        shown = (clock[0] > np.nanmin(marks) - 1.5 * period) & (clock[0] < np.nanmax(marks) + 2.5 * period)
        shown = shown if shown.sum() > 2 else np.ones_like(shown)
        x, _, z = own.survey.sources[0].tolist()
        title = (f"{gather.origin[0][0]}: " if gather.origin else "") + f"source at x = {x:.8g} m, z = {z:.6g} m"
        panels.append((title, panel | {"traces": array(gather.traces)[:, shown], "clock": clock[:, shown]}))
    return Job("torchtomo.drawing.gathers:picked_gathers", panels, period)


def rows_of(gather: Gather, picks: Picks) -> Tensor:
    """The row of each of the gather's traces, found by its position and its index in its file."""
    assert gather.survey is not None
    index = gather.starts.new_tensor([trace for _, trace in gather.origin] if gather.origin else range(len(gather)))
    ours = torch.cat([gather.survey.sources, gather.survey.receivers, index[:, None]], -1).to(picks.time.device)
    theirs = torch.cat([picks.survey.sources, picks.survey.receivers, picks.numbers("trace")[:, None].double()], -1)
    if gather.origin:
        files = {file for file, _ in gather.origin}
        theirs[:, -1] += theirs.new_tensor([0.5 * (file not in files) for file in picks.columns["file"]])
    return nearest(ours, theirs)[1]
