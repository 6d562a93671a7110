"""Distinct points, and each point's nearest among others."""

import torch
from torch import Tensor

CHUNK = 1_000_000


def distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in sorted order, and each row's index among them."""
    # Ranking one column at a time is far quicker than torch.unique over rows.
    index = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for column in points.unbind(-1):
        rank = column.unique(return_inverse=True)[1]
        index = (index * len(points) + rank).unique(return_inverse=True)[1]
    count = int(index.max()) + 1 if len(points) else 0
    rows = points.new_empty(count, points.shape[1])
    rows[index] = points
    return rows, index


def nearest(points: Tensor, among: Tensor, *, skip: int = 0) -> tuple[Tensor, Tensor]:
    """Each point's distance to its nearest in `among`, and that one's index.

    `skip=1` passes over the point itself.
    """
    # The results are allocated first. Small tensors made between the large temporary ones would
    # stop the allocator from reusing that memory.
    distance = points.new_empty(len(points))
    index = torch.empty(len(points), dtype=torch.long, device=points.device)
    size = max(1, CHUNK // len(among))
    for first in range(0, len(points), size):
        rows = slice(first, first + size)
        apart = torch.cdist(points[rows], among, compute_mode="donot_use_mm_for_euclid_dist")
        closest = apart.topk(skip + 1, largest=False)
        distance[rows] = closest.values[:, skip]
        index[rows] = closest.indices[:, skip]
    return distance, index


def median_spacing(points: Tensor) -> Tensor:
    """The usual distance between neighbours, among two or more distinct points."""
    return nearest(points, points, skip=1)[0].median()
