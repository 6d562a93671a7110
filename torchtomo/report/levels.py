"""The picks of holes that were shot level by level, sorted by their pair of holes."""

import numpy as np
import torch

from torchtomo.data.picks import Picks
from torchtomo.data.survey import as_pairs
from torchtomo.drawing.levels import LevelLog
from torchtomo.layout.holes import hole_numbers
from torchtomo.layout.points import spacing
from torchtomo.numerics.arrays import array
from torchtomo.numerics.neighbours import distinct

# Fewer make no log.
FEWEST_LEVELS = 8
# A site with more pairs of holes is read from its tomogram.
MOST_LOGS = 15


def _name(points: np.ndarray, *, has_y: bool) -> str:
    x, y, _ = points.mean(0).round(2) + 0
    return f"({x:.8g}, {y:.8g})" if has_y else f"x = {x:.8g}"


def level_logs(picks: Picks) -> list[LevelLog]:
    """One for each pair of holes whose source and receiver were moved together, or in fans."""
    pairs = as_pairs(picks.survey)
    step = min(spacing(pairs.shots), spacing(pairs.stations))
    is_level = np.abs(pairs.sources[:, 2] - pairs.receivers[:, 2]) < step / 2
    if is_level.sum() < FEWEST_LEVELS:
        return []
    sensors, sensor = distinct(torch.cat([picks.survey.sources, picks.survey.receivers]))
    points = array(sensors)
    hole = hole_numbers(points, pairs)
    ends = np.sort(hole[array(sensor)].reshape(2, -1), 0)
    z = (pairs.sources[:, 2] + pairs.receivers[:, 2]) / 2
    velocity = array(picks.survey.offset / picks.usable_time)
    strength = array(picks.numbers("snr")) if "snr" in picks.columns else np.nan * z
    has_y = bool(np.ptp(points[:, 1]))
    logs = []
    for pair in np.unique(ends[:, is_level & (ends[0] != ends[1])], axis=1).T:
        rows = np.flatnonzero(is_level & (ends == pair[:, None]).all(0))
        rows = rows[z[rows].argsort(stable=True)]
        if len(np.unique(z[rows][np.isfinite(velocity[rows])])) >= FEWEST_LEVELS:
            title = " to ".join(_name(points[hole == each], has_y=has_y) for each in pair)
            logs.append(LevelLog(f"{title} m", z[rows], velocity[rows], strength[rows]))
    return logs if len(logs) <= MOST_LOGS else []
