"""Signs, in the picks, that the records' positions are wrong."""

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.picks import Picks
from torchtomo.errors import warn
from torchtomo.numerics.arrays import group_sums
from torchtomo.numerics.neighbours import distinct

# m/s. P waves are faster than this in the loosest soil, and shear waves in the softest peat.
SLOWEST_P, SLOWEST_SHEAR = 100.0, 20.0
# No rock is faster than the first, and no radar wave slower than the second.
FASTEST_ROCK, SLOWEST_RADAR = 1e4, 2e7
# The speed is that of the faster picks, since a late trigger slows the nearest ones.
FASTER_PICKS = 0.75
FEWEST_PICKS = 8
# Times correlate with the distance from the true shot better than the first. They are held against
# the stated one only if they are worse than the second, and the offsets span this ratio.
GOOD_CORRELATION, POOR_CORRELATION, WIDE_RANGE = 0.8, 0.3, 3


def _warn_of_speed(picks: Picks, slowest: float) -> None:
    speed = float((picks.survey.offset / picks.time).quantile(FASTER_PICKS))
    if speed < slowest or FASTEST_ROCK < speed < SLOWEST_RADAR:
        warn(
            f"the waves seem to travel at {speed:.3g} m/s, over offsets of up to "
            f"{picks.survey.offset.max():.3g} m, so the positions' scalar or unit is probably "
            "wrong, or else the sample interval; give `geometry`, `spread` or `sample_interval`"
        )


def _correlations(first: Tensor, second: Tensor, shot: Tensor) -> Tensor:
    first, second = (x - (group_sums(x, shot) / shot.bincount())[shot] for x in (first, second))
    size = group_sums(first**2, shot) * group_sums(second**2, shot)
    return group_sums(first * second, shot) / size.sqrt()


def _warn_of_misplaced_shots(picks: Picks) -> None:
    shots, shot = distinct(picks.survey.sources)
    receivers, offset, time = picks.survey.receivers, picks.survey.offset, picks.time
    count = shot.bincount()
    by_time = time.argsort()
    earliest = receivers[by_time[shot[by_time].argsort(stable=True)][count.cumsum(0) - count]]
    from_earliest = (receivers - earliest[shot]).norm(dim=-1)
    nearest, farthest = (
        torch.zeros_like(shots[:, 0]).scatter_reduce(0, shot, offset, end, include_self=False)
        for end in ("amin", "amax")
    )
    is_misplaced = (
        (count >= FEWEST_PICKS)
        & (farthest > WIDE_RANGE * nearest)
        & (_correlations(time, offset, shot) < POOR_CORRELATION)
        & (_correlations(time, from_earliest, shot) > GOOD_CORRELATION)
    )
    if is_misplaced.any():
        first = int(is_misplaced.nonzero()[0])
        warn(
            f"in {int(is_misplaced.sum())} of {len(shots)} shots the times do not rise away from "
            f"the stated position: that at {position(shots[first])} arrives first at "
            f"{position(earliest[first])}; the shot may be at the other end, or the channels "
            "reversed, so check `geometry`"
        )


def warn_of_geometry(picks: Picks, *, is_shear: bool) -> None:
    """Name positions in a wrong unit, and shots that are not where they are said to be."""
    picks = picks[picks.usable & (picks.time > 0) & (picks.survey.offset > 0)]
    if len(picks) >= FEWEST_PICKS:
        _warn_of_speed(picks, SLOWEST_SHEAR if is_shear else SLOWEST_P)
        _warn_of_misplaced_shots(picks)
