"""Starting models from the earliest picks alone, by the intercept-time method."""

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.random import Draw
from torchtomo.phases.em import OffsetPicks

# So many random sets of crossover distances are tried, and so many models are kept.
TRIALS, KEPT = 400, 4
# A power above one draws more crossovers near the shot, where thin layers have theirs.
NEARNESS_POWER = 1.5


def intercept_models(data: OffsetPicks, layers: int, draw: Draw) -> Tensor:
    """The best few, in the form that EM takes."""
    offset = data.offsets
    time = torch.zeros_like(offset).scatter_reduce(
        0, data.column, data.time, "amin", include_self=False
    )
    place = draw.uniform(0, 1, TRIALS, layers) ** NEARNESS_POWER
    crossovers = offset[(place * len(offset)).long()].sort(-1).values
    branch = (offset[:, None] > crossovers[:, None]).sum(-1)
    each_branch = torch.arange(layers + 1, device=offset.device)[:, None]
    is_on = (branch[:, None] == each_branch).to(offset.dtype)  # (trials, branches, offsets)

    count = is_on.sum(-1).clamp(min=TINY)
    mean_offset = is_on @ offset / count
    mean_time = is_on @ time / count
    # The direct wave's line passes through the origin.
    mean_offset[:, 0] = mean_time[:, 0] = 0
    covariance = is_on @ (offset * time) - count * mean_offset * mean_time
    slowness = covariance / (is_on @ offset**2 - count * mean_offset**2)
    intercept = mean_time - slowness * mean_offset
    residual = time - intercept[..., None] - slowness[..., None] * offset
    misfit = (is_on * residual.abs()).sum((1, 2))

    delay_a_metre = 2 * (slowness[:, None, :-1] ** 2 - slowness[:, 1:, None] ** 2).sqrt().tril()
    thickness = torch.linalg.solve_triangular(delay_a_metre, intercept[:, 1:, None], upper=False)
    models = torch.cat([slowness, thickness[..., 0]], -1).log()
    is_possible = models.isfinite().all(-1)
    return models[is_possible][misfit[is_possible].argsort()[:KEPT]]
