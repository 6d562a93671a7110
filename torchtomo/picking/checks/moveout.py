"""The curve of time against offset that most of a shot's candidates follow."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.data.survey import Survey
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct
from torchtomo.numerics.random import seeded
from torchtomo.picking.onsets.features import Candidates
from torchtomo.ransac.search import Peaks, Search

WEAKEST_CANDIDATE = 0.05
FOLLOWED_SHARE = 0.6
HYPOTHESES = 2000


def moveout_times(found: Candidates, survey: Survey, tolerance: float, seed: int) -> Tensor:
    """Each trace's time on its shot's curve, or NaN. Inliers lie within `tolerance` of it, s."""
    shot = distinct(survey.sources)[1]
    rows_by_shot = shot.argsort(stable=True).split(shot.bincount().tolist())
    row = pad_sequence(list(rows_by_shot), batch_first=True, padding_value=-1)
    present = row >= 0
    strength = found.quality_factor * (found.quality_factor > WEAKEST_CANDIDATE)
    strength = strength[row] * present[..., None]
    peaks = Peaks(torch.where(strength > 0, found.onset[row] / tolerance, torch.nan), strength)
    offset = survey.offset[row]
    position = 2 * offset / offset.amax(-1, keepdim=True).clamp(min=TINY) - 1

    search = Search(peaks, position[..., None], present, "conic", tolerance=1.0, concave=True)
    curves = search.run(seeded(seed, row.device), HYPOTHESES)
    is_followed = curves.inlier.sum(-1) > FOLLOWED_SHARE * present.sum(-1)
    on_curves = torch.where(is_followed[:, None], curves.time * tolerance, torch.nan)
    times = torch.full_like(survey.offset, torch.nan)
    times[row[present]] = on_curves[present]
    return times
