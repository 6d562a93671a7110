"""Each member's best ground. These fit the picks, which their median need not."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.strata.model import Strata
from torchtomo.strata.tracing import first_arrivals
from torchtomo.traveltime.operator import traveltimes


class BestGround(NamedTuple):
    """Of one member."""

    weight: float
    slowness: Tensor  # s/m, in the grid's shape and with the air filled
    strata: Strata | None  # the same as layers, if its rays were traced through those
    ratio: Tensor | None = None  # with the next, its anisotropy as `traveltimes` takes it
    dip: Tensor | None = None


def mean_times(grounds: Sequence[BestGround], grid: Grid, survey: Survey) -> Tensor:
    """(pairs,), s: the weighted mean of the first arrivals through each ground."""
    times = [
        traveltimes(slowness, grid, survey, ratio=ratio, dip=dip)
        if strata is None
        else first_arrivals(strata, grid, survey)[0]
        for _, slowness, strata, ratio, dip in grounds
    ]
    weights = times[0].new_tensor([each.weight for each in grounds])
    return weights @ torch.stack(times)
