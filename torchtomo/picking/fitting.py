"""The optimisation loop that training and fine-tuning share."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel

from torchtomo.errors import InputError
from torchtomo.numerics import ranks
from torchtomo.paths import staged_file
from torchtomo.picking.examples import Example
from torchtomo.picking.network import Scores
from torchtomo.progress import progress

LogRow = dict[str, float]


class Examples(Protocol):
    """Any map-style `Dataset` or list whose items are whole batches."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Example: ...


@dataclass(frozen=True)
class Schedule:
    steps: int
    learning_rate: float = 4e-3
    report_every: int = 250
    batches: int = 1  # in each step, shared among the ranks

    def rate(self, step: int) -> float:
        """A short ramp up, a plateau, and a long ramp down to zero."""
        warm_up = min(100, self.steps // 10 + 1)
        return self.learning_rate * min(
            (step + 1) / warm_up, 1, (self.steps - step) / (0.7 * self.steps)
        )


def loss(scores: Scores, example: Example) -> Tensor:
    """The negative log-likelihood of the onset and of the arrival's presence, which makes both probabilities."""
    sample = torch.arange(scores.onset.shape[-1], device=scores.onset.device)
    target = (-2 * (sample - example.onset.nan_to_num()[..., None]) ** 2).softmax(-1)
    timing = -(target * scores.onset.log_softmax(-1)).sum(-1)
    presence = functional.binary_cross_entropy_with_logits(
        scores.arrival, example.arrival.nan_to_num(), reduction="none"
    )
    timed, labelled = example.onset.isfinite(), example.arrival.isfinite()
    return (timing * timed).sum() / timed.sum().clamp(min=1) + (
        presence * labelled
    ).sum() / labelled.sum().clamp(min=1)


@torch.no_grad()
def _validation_loss(network: nn.Module, examples: Sequence[Example]) -> float:
    network.eval()
    return float(
        torch.stack([loss(network(example.panel), example) for example in examples]).mean()
    )


def _save_checkpoint(
    path: Path, network: nn.Module, optimiser: torch.optim.Optimizer, notes: dict
) -> None:
    tensors = {f"network.{name}": value for name, value in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{name}": value for name, value in state.items()}
    with staged_file(path) as scratch:
        scratch.write_bytes(
            save(
                {k: v.cpu().contiguous() for k, v in tensors.items()},
                {"checkpoint": json.dumps(notes)},
            )
        )


def _load_checkpoint(
    path: Path, network: nn.Module, optimiser: torch.optim.Optimizer, run: dict
) -> list[LogRow]:
    try:
        with safe_open(path, "pt") as file:
            notes = json.loads(file.metadata()["checkpoint"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
        network.load_state_dict(
            {k.removeprefix("network."): v for k, v in tensors.items() if k.startswith("network.")}
        )
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{path} is missing, damaged or not this network's checkpoint; train without --resume"
        ) from None
    if notes["run"] != run:
        raise InputError(
            f"{path} is from a run with {notes['run']}; resume with those settings, or start afresh"
        )
    state: dict[int, dict[str, Tensor]] = {}
    parameters = list(network.parameters())
    for key, value in tensors.items():
        if key.startswith("optimiser."):
            _, index, name = key.split(".")
            # The fused optimiser needs each moment laid out in memory like its parameter.
            like = parameters[int(index)]
            state.setdefault(int(index), {})[name] = (
                torch.empty_like(like).copy_(value) if value.ndim else value
            )
    optimiser.load_state_dict(
        {"state": state, "param_groups": optimiser.state_dict()["param_groups"]}
    )
    return notes["log"]


def fit(
    network: nn.Module,
    training: Examples,
    validation: Examples,
    schedule: Schedule,
    *,
    checkpoint: Path | None = None,
    resume: bool = False,
    seed: int = 0,
    on_report: Callable[[list[LogRow]], None] | None = None,
) -> list[LogRow]:
    """Train `network` in place, on the device that it and the examples share, and return the loss log.

    Each step always takes the same batches, so a resumed run ends exactly where an unbroken one would.
    """
    device = next(network.parameters()).device
    optimiser = torch.optim.AdamW(
        network.parameters(), betas=(0.9, 0.98), weight_decay=0.03, fused=True
    )
    mixed = device.type == "cuda" and torch.cuda.is_bf16_supported()
    run = {
        "steps": schedule.steps,
        "learning_rate": schedule.learning_rate,
        "batches": schedule.batches,
        "seed": seed,
    }
    log = _load_checkpoint(checkpoint, network, optimiser, run) if checkpoint and resume else []
    held_out = [validation[index] for index in range(len(validation))]
    if schedule.batches % ranks.size():
        raise InputError(
            f"--batches {schedule.batches} cannot be shared among {ranks.size()} ranks; give a multiple"
        )
    trained = DistributedDataParallel(network) if ranks.size() > 1 else network
    losses, own = [], ranks.own(schedule.batches)
    for step in progress(range(int(log[-1]["step"]) if log else 0, schedule.steps), "training"):
        optimiser.param_groups[0]["lr"] = schedule.rate(step)
        optimiser.zero_grad()
        for batch in own:
            example = training[(step * schedule.batches + batch) % len(training)]
            with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
                value = loss(trained.train()(example.panel), example)
            (value / len(own)).backward()
            losses.append(value.detach())
        nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimiser.step()
        if (step + 1) % schedule.report_every == 0 or step + 1 == schedule.steps:
            training_loss, validation_loss = (
                float(torch.stack(losses).mean()),
                _validation_loss(network, held_out),
            )
            log.append(
                {
                    "step": step + 1,
                    "training_loss": training_loss,
                    "validation_loss": validation_loss,
                }
            )
            losses.clear()
            if checkpoint and ranks.rank() == 0:
                _save_checkpoint(checkpoint, network, optimiser, {"run": run, "log": log})
            if on_report and ranks.rank() == 0:
                on_report(log)
    network.eval()
    return log
