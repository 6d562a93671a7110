"""Which device to compute on: a card that this torch can drive, for work large enough to gain."""

import os
import re
from contextlib import AbstractContextManager
from contextvars import ContextVar

import torch

from torchtomo.errors import InputError, setting, warn

_by_stage = ContextVar("by stage", default=False)


def _runs_on(build: str, capability: tuple[int, int]) -> bool:
    """Machine code, such as sm_86, serves its own generation. PTX, as in compute_86, serves all."""
    match = re.fullmatch(r"(sm|compute)_([0-9]+)([0-9])[a-z]?", build)
    if match is None:
        return True  # not NVIDIA's name, so only a trial can tell
    built_for = (int(match[2]), int(match[3]))
    return built_for <= capability and (match[1] == "compute" or built_for[0] == capability[0])


def why_unusable(card: torch.device) -> str:
    """What keeps the installed torch from computing on a card, or nothing."""
    try:
        name = torch.cuda.get_device_name(card)
        major, minor = capability = torch.cuda.get_device_capability(card)
        builds = torch.cuda.get_arch_list()
        if builds and not any(_runs_on(build, capability) for build in builds):
            return (
                f"torch {torch.__version__} has no kernels for the {name} (sm_{major}{minor}), "
                f"only for {', '.join(builds)}"
            )
        torch.ones(1, device=card).add(1).item()
    # A build without CUDA raises the second.
    except (RuntimeError, AssertionError) as error:
        return f"torch cannot compute on {card}: {str(error).splitlines()[0]}"
    return ""


def _ranks_here() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def own_card() -> torch.device:
    """The first card, or under torchrun the one of this rank."""
    index = int(os.environ.get("LOCAL_RANK", "0"))
    ranks = max(_ranks_here(), index + 1)
    cards = torch.cuda.device_count()
    if ranks > cards:
        raise InputError(
            f"{ranks} ranks were started on this machine, but torch sees {cards} CUDA GPUs; "
            'start one rank for each, or give `device="cpu"`'
        )
    return torch.device("cuda", index)


def device_called(name: str) -> torch.device:
    """For auto, cpu, cuda or cuda:N. Only auto may give way to the CPU, and it says so."""
    if not (match := re.fullmatch(r"auto|cpu|cuda(?::([0-9]+))?", name)):
        raise InputError(f"`device={name}` is unknown; give auto, cpu, cuda or cuda:N")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if name != "auto" and int(match[1] or 0) >= (cards := torch.cuda.device_count()):
        raise InputError(
            f"`device={name}`: torch {torch.__version__} sees {cards} CUDA GPUs; "
            'give `device="cpu"`, or install a CUDA build of torch'
        )
    if match[1] and _ranks_here() > 1:
        raise InputError(
            f"`device={name}` would give one card to all {_ranks_here()} ranks on this machine; "
            'give `device="cuda"`, which gives each its own'
        )
    card = torch.device(name) if match[1] else own_card()
    if not (reason := why_unusable(card)):
        return card
    remedy = "install a build of torch that suits the card"
    # Ranks that fell back one by one would no longer share a way to communicate.
    if name != "auto" or int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise InputError(f'{reason}; {remedy}, or give `device="cpu"`')
    warn(f"{reason}, so the CPU is used; {remedy}")
    return torch.device("cpu")


def choosing_by_stage() -> AbstractContextManager[bool]:
    """Within this block, a stage that is too small to gain from a card runs on the CPU."""
    return setting(_by_stage, True)


def device_for_stage(given: torch.device, *, is_small: bool) -> torch.device:
    """Where to run a stage whose data are on the `given` device."""
    return torch.device("cpu") if is_small and _by_stage.get() else given
