"""First-arrival times from two solvers that share no code and no method with ours."""

import math

import eikonalfm
import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra


def marched_times(survey, velocity, *, axes=(0, 2), spacing=0.1, margin=2.0, below=0.0):
    """By eikonalfm, through `velocity(x, z)` in the plane of two `axes` and `below` the sensors."""
    sources, receivers = (end[:, axes].numpy() for end in (survey.sources, survey.receivers))
    sensors = np.vstack([sources, receivers])
    low, high = sensors.min(0) - margin - [0, below], sensors.max(0) + margin
    times = np.empty(len(sources))
    for source in np.unique(sources, axis=0):
        # The solver needs its source on a node.
        before = np.ceil((source - low) / spacing).astype(int)
        after = np.ceil((high - source) / spacing).astype(int)
        lines = [
            at + spacing * np.arange(-m, n + 1)
            for at, m, n in zip(source, before, after, strict=True)
        ]
        speeds = velocity(*np.meshgrid(*lines, indexing="ij"))
        factor = eikonalfm.factored_fast_marching(speeds, tuple(before), (spacing, spacing), 2)
        rows = (sources == source).all(-1)
        distance = np.linalg.norm(receivers[rows] - source, axis=-1)
        times[rows] = distance * RegularGridInterpolator(lines, factor)(receivers[rows])
    return torch.from_numpy(times)


def ellipse(fast, slow, dip, angle):
    """The speed of a ray at an `angle`, radians, where the fast direction is at `dip`, degrees."""
    off_axis = angle - np.radians(dip)
    return 1 / np.hypot(np.cos(off_axis) / fast, np.sin(off_axis) / slow)


def graph_times(survey, speed, *, axes=(0, 2), spacing=0.5, margin=1.0, reach=9):
    """Shortest paths through `speed(x, z, angle)`, on a graph with the sensors on its nodes.

    Its edges are up to `reach` nodes long, which makes a time at most 0.15 % too long.
    """
    sources, receivers = (end[:, axes].numpy() for end in (survey.sources, survey.receivers))
    sensors = np.vstack([sources, receivers])
    low = sensors.min(0) - margin
    shape = np.round((sensors.max(0) + margin - low) / spacing).astype(int) + 1
    i, k = np.indices(shape).reshape(2, -1)
    starts, ends, costs = [], [], []
    for di in range(reach + 1):
        for dk in range(-reach, reach + 1):
            if math.gcd(di, dk) != 1 or (di, dk) == (0, -1):
                continue
            inside = (i + di < shape[0]) & (k + dk >= 0) & (k + dk < shape[1])
            samples = 2 * max(di, abs(dk))
            along = (np.arange(samples)[:, None] + 0.5) / samples
            x = low[0] + spacing * (i[inside] + di * along)
            z = low[1] + spacing * (k[inside] + dk * along)
            slowness = 1 / np.broadcast_to(speed(x, z, math.atan2(dk, di)), x.shape)
            costs.append(spacing * math.hypot(di, dk) * slowness.mean(0))
            starts.append(np.flatnonzero(inside))
            ends.append(starts[-1] + di * shape[1] + dk)
    edges = (np.concatenate(starts), np.concatenate(ends))
    graph = coo_array((np.concatenate(costs), edges), shape=(len(i), len(i)))

    def nodes(points):
        index = (points - low) / spacing
        assert np.allclose(index, index.round())
        return np.ravel_multi_index(index.round().astype(int).T, shape)

    origins, origin = np.unique(nodes(sources), return_inverse=True)
    return torch.from_numpy(dijkstra(graph, False, origins)[origin, nodes(receivers)])
