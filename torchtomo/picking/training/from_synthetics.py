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
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD, OnsetNetwork
from torchtomo.picking.network.inference import onset_probabilities
from torchtomo.picking.onsets.features import Candidates
from torchtomo.picking.onsets.refinement import joint_candidates
from torchtomo.picking.onsets.uncertainty import REJECT_BELOW, Calibration, error_terms
from torchtomo.picking.options import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.picking.training.checkpoints import LogRow
from torchtomo.picking.training.examples import CYCLE, Example, SyntheticGathers
from torchtomo.picking.training.fitting import Examples, Schedule, fit
from torchtomo.progress import progress

SHIPPED_STEPS = 12_000
# The batches in each split but the training one. A cycle has every shape of gather.
VALIDATION_BATCHES = CYCLE + 1
CALIBRATION_BATCHES = 4 * CYCLE
TEST_BATCHES = 2 * CYCLE


@dataclass(frozen=True)
class Trial:
    """What a picker found on labelled traces, beside the truth."""

    candidates: Candidates
    onset: Tensor  # NaN where there is none, or it is unknown
    arrival: Tensor  # 1, 0, or NaN where unknown
    period: float
    gather: Tensor | None = None  # each trace's, where each gather is a survey of its own

    @property
    def miss(self) -> Tensor:
        """By how much each trace's best candidate is late."""
        return self.candidates.onset[:, 0] - self.onset

    @property
    def kept(self) -> Tensor:
        """The traces that the picker accepts and that have a true onset."""
        weakest = torch.minimum(self.candidates.share[:, 0], self.candidates.arrival)
        return (weakest >= REJECT_BELOW) & self.onset.isfinite()

    @property
    def terms(self) -> Tensor:
        """The `error_terms` of each trace's best candidate."""
        best = torch.zeros_like(self.onset, dtype=torch.long)
        return error_terms(self.candidates, self.candidates.share, best, self.period)

    def calibrate(self, start: Calibration) -> Calibration:
        """`start` refitted to these misses."""
        kept = self.kept
        if not kept.any():
            return start
        terms = self.terms[kept]
        miss = self.miss[kept]
        found = start.refitted(terms, miss)
        return found if self.gather is None else found.with_shared(terms, miss, self.gather[kept])


@dataclass(frozen=True)
class Training:
    """What `train` returns.

    Attributes
    ----------
    picker : Picker
        The trained and calibrated picker.
    log : list of dict
        The `step`, `training_loss` and `validation_loss` at each report.
    trial : Trial
        Its picks on gathers that neither training nor calibration saw.
    """

    picker: Picker
    log: list[LogRow]
    trial: Trial


def _as_gathers(example: Example) -> Iterator[tuple[Gather, Tensor, Tensor]]:
    """The batch's gathers that have no search window, in units of samples, with their labels."""
    each_gather = zip(*example.panel, example.onset, example.arrival, strict=True)
    for traces, recorded, searched, offset, onset, arrival in each_gather:
        if not (searched[:, -1].all() and (searched == searched[0]).all()):
            continue
        start = -float(searched[0].int().argmax())
        receivers = torch.stack([offset, torch.zeros_like(offset)], -1)
        survey = Survey(torch.zeros_like(receivers), receivers)
        gather = Gather(torch.where(recorded, traces, torch.nan), 1.0, survey, start)
        yield conditioned(gather, PickOptions())[0], onset + start, arrival


def trial(network: nn.Module, examples: Examples) -> Trial:
    """Pick `examples` as real gathers are picked. Times are in samples."""
    rows: list[tuple[Tensor, ...]] = []
    for index in progress(range(len(examples)), "checking"):
        for gather, onset, arrival in _as_gathers(examples[index]):
            onsets = onset_probabilities(network, [gather], SAMPLES_PER_PERIOD, PickOptions())
            number = torch.full_like(onset, len(rows), dtype=torch.long)
            rows.append((*joint_candidates(onsets, [len(gather)]), onset, arrival, number))
    *candidates, onset, arrival, number = (torch.cat(column) for column in zip(*rows, strict=True))
    return Trial(Candidates(*candidates), onset, arrival, SAMPLES_PER_PERIOD, number)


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
    """Train and calibrate a picker.

    Parameters
    ----------
    steps : int
        Of the optimiser.
    network : torch.nn.Module, optional
        Maps a `Panel` to `Scores`, and is trained in place. By default a new `OnsetNetwork`.
    examples : callable
        Called like `SyntheticGathers`, once for each split.
    batches : int, optional
        In each step. By default there is one for each rank.
    seed : int
        Of the first weights and of the examples.
    device : torch.device or str
        Where the examples are made and the network is trained.
    checkpoint : path, optional
        The state is saved there at each report.
    resume : bool
        Continue from that checkpoint.
    on_report : callable, optional
        Called with the log so far.

    Returns
    -------
    Training
        The `picker`, the `log` of its losses, and a `trial` of it on unseen gathers.

    Examples
    --------
    >>> training = tt.train(2, network=tt.OnsetNetwork((8, 16)))
    >>> training.log[-1]["step"]
    2
    """
    if network is None:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            network = OnsetNetwork()
    network = network.to(device)
    schedule = Schedule(steps, batches=batches or ranks.size())
    training_batches = steps * schedule.batches

    def split(name: str, count: int) -> Examples:
        # A short run is not checked at greater length than it is trained.
        return examples(min(count, max(training_batches, 2)), split=name, seed=seed, device=device)

    log = fit(
        network,
        split("training", training_batches),
        split("validation", VALIDATION_BATCHES),
        schedule,
        checkpoint=None if checkpoint is None else Path(checkpoint),
        resume=resume,
        seed=seed,
        on_report=on_report,
    )
    calibration = trial(network, split("calibration", CALIBRATION_BATCHES)).calibrate(Calibration())
    notes = {
        "trained_on": "synthetics",
        "steps": steps,
        "seed": seed,
        "validation_loss": log[-1]["validation_loss"],
    }
    picker = Picker(network, calibration, notes)
    return Training(picker, log, trial(network, split("test", TEST_BATCHES)))
