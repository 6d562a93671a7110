"""Train a picker on synthetics, and calibrate its errors on synthetics that training never saw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey
from torchtomo.numerics import ranks
from torchtomo.paths import PathLike
from torchtomo.picking.examples import Example, SyntheticGathers
from torchtomo.picking.features import Candidates
from torchtomo.picking.first_breaks import candidates_of
from torchtomo.picking.fitting import Examples, LogRow, Schedule, fit
from torchtomo.picking.inference import onset_probabilities
from torchtomo.picking.network import SAMPLES_PER_PERIOD, OnsetNetwork
from torchtomo.picking.panels import PickOptions, conditioned
from torchtomo.picking.picker import Picker
from torchtomo.picking.uncertainty import REJECT_BELOW, Calibration, error_terms
from torchtomo.progress import progress

SHIPPED_STEPS = 12_000


@dataclass(frozen=True)
class Trial:
    """What a picker found on labelled traces, beside the truth."""

    candidates: Candidates
    onset: Tensor  # NaN where there is none, or it is unknown
    arrival: Tensor  # 1, 0, or NaN where unknown
    period: float

    @property
    def miss(self) -> Tensor:
        return self.candidates.onset[:, 0] - self.onset

    @property
    def kept(self) -> Tensor:
        """The traces that the picker accepts and that have a true onset."""
        return (
            (self.candidates.share[:, 0] >= REJECT_BELOW)
            & (self.candidates.arrival >= 0.5)
            & self.onset.isfinite()
        )

    @property
    def terms(self) -> Tensor:
        best = torch.zeros_like(self.onset, dtype=torch.long)
        return error_terms(self.candidates, self.candidates.share, best, self.period)

    def calibrate(self, start: Calibration) -> Calibration:
        return (
            start.refitted(self.terms[self.kept], self.miss[self.kept])
            if self.kept.any()
            else start
        )


@dataclass(frozen=True)
class Training:
    picker: Picker
    log: list[LogRow]
    trial: Trial  # on gathers that neither training nor calibration saw


def _as_gathers(example: Example) -> Iterator[tuple[Gather, Tensor, Tensor]]:
    """The batch's gathers in units of samples, with their onsets and arrivals, but for those with a search window."""
    for traces, recorded, searched, offset, onset, arrival in zip(
        *example.panel, *example[1:], strict=True
    ):
        if searched[:, -1].all() and (searched == searched[0]).all():
            start = -float(searched[0].int().argmax())
            zero = torch.zeros_like(offset)
            survey = Survey(torch.stack([zero, zero], -1), torch.stack([offset, zero], -1))
            gather = Gather(torch.where(recorded, traces, torch.nan), 1.0, survey, start)
            yield conditioned(gather, PickOptions())[0], onset + start, arrival


def trial(network: nn.Module, examples: Examples) -> Trial:
    """Pick `examples` as real gathers are picked. Times are in samples."""
    rows = []
    for index in progress(range(len(examples)), "checking"):
        for gather, onset, arrival in _as_gathers(examples[index]):
            found = candidates_of(
                onset_probabilities(network, [gather], SAMPLES_PER_PERIOD, PickOptions())
            )
            rows.append((*vars(found).values(), onset, arrival))
    *fields, onset, arrival = (torch.cat(column) for column in zip(*rows, strict=True))
    return Trial(Candidates(*fields), onset, arrival, SAMPLES_PER_PERIOD)


def train(
    steps: int = SHIPPED_STEPS,
    *,
    network: nn.Module | None = None,
    examples: Callable[..., Examples] = SyntheticGathers,
    batches: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    checkpoint: PathLike | None = None,
    resume: bool = False,
    on_report: Callable[[list[LogRow]], None] | None = None,
) -> Training:
    """Train and calibrate a picker. The defaults are those of the shipped one.

    `network` is trained in place. `examples` is called like `SyntheticGathers`, once for each split.
    Each step takes `batches` batches: by default one for each rank.
    """
    if network is None:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            network = OnsetNetwork()
    network = network.to(device)

    schedule = Schedule(steps, batches=batches or ranks.size())

    def split(name: str, count: int) -> Examples:
        return examples(
            min(count, max(steps * schedule.batches, 2)), split=name, seed=seed, device=device
        )

    log = fit(
        network,
        split("training", steps * schedule.batches),
        split("validation", 24),
        schedule,
        checkpoint=None if checkpoint is None else Path(checkpoint),
        resume=resume,
        seed=seed,
        on_report=on_report,
    )
    calibration = trial(network, split("calibration", 92)).calibrate(Calibration())
    notes = {
        "trained_on": "synthetics",
        "steps": steps,
        "seed": seed,
        "validation_loss": log[-1]["validation_loss"],
    }
    return Training(Picker(network, calibration, notes), log, trial(network, split("test", 46)))
