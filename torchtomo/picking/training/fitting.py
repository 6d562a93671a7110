"""The optimisation loop that training and fine-tuning share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel

from torchtomo.errors import InputError
from torchtomo.numerics import ranks
from torchtomo.picking.network.architecture import Scores
from torchtomo.picking.training.checkpoints import LogRow, load_checkpoint, save_checkpoint
from torchtomo.picking.training.examples import Example
from torchtomo.progress import progress

LABEL_WIDTH = 0.5  # samples
# AdamW, with a short memory of the gradients' size since batches differ in shape.
BETAS = (0.9, 0.98)
WEIGHT_DECAY = 0.03
LARGEST_GRADIENT = 2.0
# The rate warms up over a tenth of the steps at most, and falls over the last share.
MOST_WARM_UP = 100
FALLING_SHARE = 0.7


class Examples(Protocol):
    """Any map-style `Dataset` or list whose items are whole batches."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Example: ...


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to learn."""

    steps: int
    learning_rate: float = 4e-3
    report_every: int = 250
    batches: int = 1  # in each step, shared among the ranks

    def rate(self, step: int) -> float:
        """A short ramp up, a plateau, and a long ramp down to zero."""
        rising = (step + 1) / min(MOST_WARM_UP, self.steps // 10 + 1)
        falling = (self.steps - step) / (FALLING_SHARE * self.steps)
        return self.learning_rate * min(rising, 1, falling)


def _mean_where(values: Tensor, is_known: Tensor) -> Tensor:
    return (values * is_known).sum() / is_known.sum().clamp(min=1)


def loss(scores: Scores, example: Example) -> Tensor:
    """The negative log-likelihood of onset and presence, which makes both scores probabilities."""
    sample = torch.arange(scores.onset.shape[-1], device=scores.onset.device)
    distance = (sample - example.onset.nan_to_num()[..., None]) / LABEL_WIDTH
    target = (-(distance**2) / 2).softmax(-1)
    timing = -(target * scores.onset.log_softmax(-1)).sum(-1)
    presence = functional.binary_cross_entropy_with_logits(
        scores.arrival, example.arrival.nan_to_num(), reduction="none"
    )
    timing_loss = _mean_where(timing, example.onset.isfinite())
    return timing_loss + _mean_where(presence, example.arrival.isfinite())


@torch.no_grad()
def _validation_loss(network: nn.Module, examples: Sequence[Example]) -> float:
    network.eval()
    losses = [loss(network(example.panel), example) for example in examples]
    return float(torch.stack(losses).mean())


def _step(
    network: nn.Module, optimiser: torch.optim.Optimizer, examples: Sequence[Example]
) -> Tensor:
    """One step on the mean loss of `examples`, which is returned."""
    device = next(network.parameters()).device
    # Cards before Ampere only emulate bfloat16, and slowly.
    is_mixed = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    optimiser.zero_grad()
    losses = []
    for example in examples:
        with torch.autocast(device.type, torch.bfloat16, enabled=is_mixed):
            value = loss(network.train()(example.panel), example)
        (value / len(examples)).backward()
        losses.append(value.detach())
    nn.utils.clip_grad_norm_(network.parameters(), LARGEST_GRADIENT)
    optimiser.step()
    return torch.stack(losses).mean()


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
    """Train `network` in place, on the examples' device, and return the log of its losses.

    Each step always takes the same batches, so a resumed run ends where an unbroken one would.
    """
    if schedule.batches % ranks.size():
        raise InputError(
            f"`batches={schedule.batches}` cannot be shared among {ranks.size()} ranks; "
            "give a multiple"
        )
    optimiser = torch.optim.AdamW(
        network.parameters(), betas=BETAS, weight_decay=WEIGHT_DECAY, fused=True
    )
    run = {
        "steps": schedule.steps,
        "learning_rate": schedule.learning_rate,
        "batches": schedule.batches,
        "seed": seed,
    }
    log = load_checkpoint(checkpoint, network, optimiser, run) if checkpoint and resume else []
    held_out = [validation[index] for index in range(len(validation))]
    shared_network = DistributedDataParallel(network) if ranks.size() > 1 else network

    losses = []
    steps_done = int(log[-1]["step"]) if log else 0
    for step in progress(range(steps_done, schedule.steps), "training"):
        optimiser.param_groups[0]["lr"] = schedule.rate(step)
        indices = [step * schedule.batches + batch for batch in ranks.own(schedule.batches)]
        losses.append(
            _step(shared_network, optimiser, [training[k % len(training)] for k in indices])
        )
        steps_done += 1
        if steps_done % schedule.report_every and steps_done < schedule.steps:
            continue
        row = {"step": steps_done, "training_loss": float(torch.stack(losses).mean())}
        log.append(row | {"validation_loss": _validation_loss(network, held_out)})
        losses.clear()
        if checkpoint and ranks.rank() == 0:
            save_checkpoint(checkpoint, network, optimiser, run, log)
        if on_report and ranks.rank() == 0:
            on_report(log)
    network.eval()
    return log
