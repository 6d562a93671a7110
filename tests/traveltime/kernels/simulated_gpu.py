"""The GPU kernels in Numba's simulator, which must be chosen before Numba is imported.

It prints each trial's largest difference from the tensor code, and then some things that it saw.
"""

import json
import warnings

import torch

from torchtomo.traveltime import card_check, eikonal
from torchtomo.traveltime.card_check import Trial, trials
from torchtomo.traveltime.kernels import gpu_launch, gpu_rays
from torchtomo.traveltime.solver import Solver

# Each is a Python thread. Planes have more nodes than this, and the rays leave a block part empty.
gpu_launch.THREADS = gpu_rays.THREADS = 4
card_check.RAYS_PER_SOURCE = 5
KERNELS = Solver("gpu", torch.device("cpu"))

found = {"differences": [trial.difference(KERNELS) for trial in trials((7, 8), (5, 4, 4))]}
eikonal.MAX_ROUNDS = 1
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    Trial((7, 8)).results(KERNELS)
print(json.dumps(found | {"after one round": [str(each.message) for each in caught]}))
