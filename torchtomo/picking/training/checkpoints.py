"""The state of an unfinished training, in a file."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import save
from torch import Tensor, nn

from torchtomo.errors import InputError
from torchtomo.paths import staged_file
from torchtomo.picking.picker import read_tensors

LogRow = dict[str, float]
Optimiser = torch.optim.Optimizer


def save_checkpoint(
    path: Path, network: nn.Module, optimiser: Optimiser, run: dict[str, Any], log: list[LogRow]
) -> None:
    """`run` holds the settings that a resumed run must share."""
    tensors = {f"network.{name}": value for name, value in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{name}": value for name, value in state.items()}
    tensors = {name: value.cpu().contiguous() for name, value in tensors.items()}
    with staged_file(path) as scratch:
        scratch.write_bytes(save(tensors, {"checkpoint": json.dumps({"run": run, "log": log})}))


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix)
    }


def load_checkpoint(
    path: Path, network: nn.Module, optimiser: Optimiser, run: dict[str, Any]
) -> list[LogRow]:
    """Restore `network` and `optimiser` in place, and return the log so far."""
    try:
        tensors, notes = read_tensors(path, "checkpoint")
        network.load_state_dict(_under("network.", tensors))
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{path} is missing, damaged or not this network's checkpoint; train without `resume`"
        ) from None
    if notes["run"] != run:
        raise InputError(
            f"{path} is from a run with {notes['run']}; resume with those settings, or start afresh"
        )

    state = {}
    for index, parameter in enumerate(network.parameters()):
        # The fused optimiser needs each moment laid out in memory like its parameter.
        moments = {
            name: torch.empty_like(parameter).copy_(value) if value.ndim else value
            for name, value in _under(f"optimiser.{index}.", tensors).items()
        }
        if moments:
            state[index] = moments
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return notes["log"]
