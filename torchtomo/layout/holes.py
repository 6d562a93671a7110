"""Which sensors lie in one hole, or along one tunnel."""

import numpy as np

from torchtomo.layout.points import neighbours, spacing
from torchtomo.layout.types import Pairs, distinct_rows

# A sensor is joined to its nearest, across a gap of a few spacings. No join may be nearly as long
# as the short offsets, which run between holes.
NEIGHBOURS = 6
LONGEST_GAP = 2.5
SHARE_OF_OFFSET, SHORT_OFFSET = 0.5, 0.05
# Most holes are steep and have gaps, so a step in elevation counts for only this much.
VERTICAL_WEIGHT = 0.1


def hole_numbers(sensors: np.ndarray, pairs: Pairs) -> np.ndarray:
    """For `sensors` : (n, 3) of these `pairs`, each one's hole, from 0."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    places, place = distinct_rows(sensors)
    gap = LONGEST_GAP * max(spacing(pairs.shots), spacing(pairs.stations))
    gap = min(gap, SHARE_OF_OFFSET * float(np.quantile(pairs.offset, SHORT_OFFSET)))
    squeezed = places * [1, 1, VERTICAL_WEIGHT]
    near = neighbours(squeezed, NEIGHBOURS)
    first, rank = np.nonzero(np.linalg.norm(squeezed[near] - squeezed[:, None], axis=-1) <= gap)
    links = coo_array((np.ones(len(first)), (first, near[first, rank])), (len(places),) * 2)
    return connected_components(links, directed=False)[1][place]
