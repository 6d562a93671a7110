"""Choose the quickest solver that is installed and that can be trusted."""

from importlib.util import find_spec
from typing import Literal, get_args

import torch

from torchtomo.errors import InputError, warn
from torchtomo.traveltime.solver import Solver

Backend = Literal["auto", "torch", "numba"]
HAS_NUMBA = find_spec("numba") is not None
HAS_NUMBA_CUDA = HAS_NUMBA and find_spec("numba_cuda") is not None


def has_cpu_kernels(device: torch.device) -> bool:
    """Whether compiled loops can work on this device's tensors where they are."""
    return HAS_NUMBA and device.type == "cpu"


def _has_sound_kernels(card: torch.device) -> bool:
    if card.type != "cuda" or not HAS_NUMBA_CUDA:
        return False
    from torchtomo.traveltime.card_check import fault_of_kernels

    if fault := fault_of_kernels(card):
        warn(
            f"the GPU kernels are not used, since {fault}; rays are traced on the CPU, which is "
            "right but slower; `torchtomo doctor` says more"
        )
    return not fault


def solver_for(backend: Backend, device: torch.device) -> Solver:
    """For a model on `device`.

    Without kernels of its own, a GPU hands the work to the CPU's. Those are quicker than the
    hundred thousand launches that the tensor code needs.
    """
    if backend not in get_args(Backend) or (backend == "numba" and not HAS_NUMBA):
        raise InputError(
            f"the backend {backend!r} is not available; give 'auto' or 'torch', or install the "
            "extra 'fast' for 'numba'"
        )
    if backend == "torch" or not HAS_NUMBA:
        return Solver("tensor", device)
    if _has_sound_kernels(device):
        return Solver("gpu", device)
    return Solver("cpu", torch.device("cpu"))
