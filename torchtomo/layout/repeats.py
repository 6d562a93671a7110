"""Records that claim the same shot position, and whether their times agree that they have it."""

import numpy as np

from torchtomo.layout.types import Pairs, distinct_rows

# Two records disagree if their times at the same receivers typically differ by this share.
# That is several times what pick errors or a slightly late trigger make.
_DISAGREEMENT = 0.15
_FEWEST_SHARED_RECEIVERS = 4


def _occurrence(pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many earlier rows have the same `pair` index; and the first that has."""
    order = pair.argsort(kind="stable")
    first = np.searchsorted(pair[order], pair)
    return order.argsort() - first, order[first]


def disagreeing_records(pairs: Pairs) -> np.ndarray:
    """For each pair, the number of its record if that disagrees with its shot's first, or else 0.

    A table does not say which rows are one record, so each pair's nth row is taken as the nth.
    """
    shot = distinct_rows(pairs.sources)[1]
    record, first = _occurrence(distinct_rows(np.column_stack([shot, pairs.receivers]))[1])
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
