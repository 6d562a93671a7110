"""The latest that a first arrival can come on a line, from the shots that are nearer to it.

Take two shots, and two receivers beyond them. The ray from the outer shot to the nearer receiver
crosses the ray from the inner shot to the farther one. So in any ground, the outer shot's delay
behind the inner one cannot grow with distance, whatever the triggers and the statics. Head waves
keep it level, and picks that slide onto a later wave make it grow.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.survey import Survey
from torchtomo.numerics.neighbours import distinct

# A survey is a line if it is no wider than this share of its length, on the map and in elevation.
LINE_WIDTH = 0.1
# Each shot is held against several inner ones, since any one of them may be wrong too.
INNER_SHOTS = 3
# A delay is a median over neighbouring receivers, so that one bad pick cannot make it.
WINDOW, FEWEST_IN_A_WINDOW = 6, 4
# Cells for each trace. A sparser table of shots by receivers would waste memory, and is not made.
MOST_EMPTY = 50


def _along_the_line(survey: Survey) -> tuple[Tensor, Tensor] | None:
    """The place of each pair's source and receiver; None unless they lie along one line."""
    sensors = survey.sensors
    if len(sensors) < WINDOW:
        return None
    _, extents, axes = torch.linalg.svd(sensors - sensors.mean(0), full_matrices=False)
    if extents[1] >= LINE_WIDTH * extents[0]:
        return None
    # Between two close holes the other two rays cross, and the bound does not hold.
    across = (survey.receivers - survey.sources) @ axes[1:].T
    goes_across = across.norm(dim=-1).median() >= LINE_WIDTH * survey.offset.median()
    is_upright = axes[0, 2].abs() > 1 / 2
    if goes_across and is_upright:
        return None
    return survey.sources @ axes[0], survey.receivers @ axes[0]


def _latest_ahead(table: Tensor) -> Tensor:
    """For a `table` of times, by shots and receivers in order, with NaN behind each shot."""
    bounds = []
    for step in range(1, INNER_SHOTS + 1):
        inner = functional.pad(table, (0, 0, 0, step), value=torch.nan)[step:]
        delay = functional.pad(table - inner, (WINDOW, 0), value=torch.nan)
        nearer = delay.unfold(1, WINDOW, 1)[:, :-1]
        is_known = nearer.isfinite().sum(-1) >= FEWEST_IN_A_WINDOW
        least = torch.where(is_known, nearer.nanquantile(1 / 2, -1), torch.inf).cummin(1).values
        bounds.append((inner + least).nan_to_num(torch.nan, posinf=torch.nan))
    return torch.stack(bounds).nanquantile(1 / 2, 0)


def latest_times(survey: Survey, time: Tensor) -> Tensor:
    """(traces,), s, from each trace's `time`. NaN stands for no pick, and for no bound."""
    latest = torch.full_like(time, torch.nan)
    if (places := _along_the_line(survey)) is None:
        return latest
    for direction in (1, -1):
        source, receiver = (direction * place for place in places)
        shots, shot = distinct(source[:, None])
        stations, station = distinct(receiver[:, None])
        if len(shots) * len(stations) > MOST_EMPTY * len(time):
            break
        is_ahead = receiver > source
        is_given = is_ahead & time.isfinite()
        table = time.new_full((len(shots), len(stations)), torch.nan)
        cell = (shot * len(stations) + station)[is_given]
        table.view(-1).scatter_reduce_(0, cell, time[is_given], "amin", include_self=False)
        latest = torch.where(is_ahead, _latest_ahead(table)[shot, station], latest)
    return latest
