"""First-arrival times from eikonalfm, a solver that shares no code and no method with ours."""

import eikonalfm
import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator


def marched_times(survey, velocity, *, axes=(0, 2), spacing=0.1, margin=2.0, below=0.0):
    """Through `velocity(x, z)`, in the plane of two `axes`. It reaches `below` the sensors."""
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
