"""One order of picks and of gathers, in whatever order they were given.

Random probes, subsamples and held-out data are drawn by row. Every method works in this order, so
that its answer depends on the data alone, and gives its rows back in the user's order.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.data.gather import Gather, origins_of, surveys_of
from torchtomo.data.picks import Picks
from torchtomo.numerics.neighbours import distinct


def sorted_rows(picks: Picks) -> Tensor:
    """The indices that sort them by source, receiver and time, and then by their weights."""
    numbers = (picks.time, picks.error, picks.shared_error, picks.quality, picks.usable)
    keys = [picks.survey.ends, *(each[:, None] for each in numbers if each is not None)]
    return distinct(torch.cat(keys, -1).nan_to_num())[1].argsort(stable=True)


def sorted_gathers(gathers: Sequence[Gather]) -> list[int]:
    """The indices that sort them by source and receivers, and repeated blows by file and trace."""
    keys = []
    for survey, origin in zip(surveys_of(gathers), origins_of(gathers), strict=True):
        place = [] if survey is None else survey.ends.nan_to_num().amin(0).tolist()
        keys.append((place, origin[0] if origin else ("", 0)))
    return sorted(range(len(keys)), key=keys.__getitem__)
