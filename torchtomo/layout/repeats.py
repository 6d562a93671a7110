"""Records that claim the same shot position, and whether their times agree that they have it."""

import math

import numpy as np

from torchtomo.layout.types import Pairs, distinct_rows

# Two records disagree if their times at the same receivers typically differ by this share.
# That is several times what pick errors or a slightly late trigger make.
_DISAGREEMENT = 0.15
_FEWEST_SHARED_RECEIVERS = 4


def _unusualness(pairs: Pairs) -> np.ndarray:
    """How far each time is from the survey's median at about its offset, s; infinite for none."""
    timed = pairs.timed
    if not len(timed):
        return np.zeros(len(pairs))
    bands = np.array_split(np.lexsort([timed.time, timed.offset]), math.isqrt(len(timed)))
    offset, time = (
        [np.median(each[rows]) for rows in bands] for each in (timed.offset, timed.time)
    )
    return np.nan_to_num(np.abs(pairs.time - np.interp(pairs.offset, offset, time)), nan=np.inf)


def _ranks(pair: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank among those of its `pair`, from the most usual time on; and the first row."""
    order = np.lexsort([pairs.time, _unusualness(pairs), pair])
    first = np.searchsorted(pair[order], pair)
    return order.argsort() - first, order[first]


def disagreeing_records(pairs: Pairs) -> np.ndarray:
    """For each pair, the number of its record if that disagrees with its shot's first, or else 0.

    A table does not say which rows are one record, and their order must not matter. So a pair's
    most usual time is taken to be the first record's.
    """
    shot = distinct_rows(pairs.sources)[1]
    record, first = _ranks(distinct_rows(np.column_stack([shot, pairs.receivers]))[1], pairs)
    mean_time = (np.abs(pairs.time) + np.abs(pairs.time[first])) / 2
    differs = np.abs(pairs.time - pairs.time[first]) > _DISAGREEMENT * mean_time
    compared = (record > 0) & np.isfinite(mean_time)

    group = distinct_rows(np.column_stack([shot, record]))[1]
    count = np.bincount(group, compared)
    disagrees = (count >= _FEWEST_SHARED_RECEIVERS) & (np.bincount(group, differs) > count / 2)
    return record * disagrees[group]


def are_exceptions(pairs: Pairs, disagreeing: np.ndarray) -> bool:
    """Whether the records that disagree are at so few shots that the others can judge them."""
    return len(pairs[disagreeing > 0].shots) <= len(pairs.shots) / 3
