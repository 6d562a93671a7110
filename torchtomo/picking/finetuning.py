"""Adapt a picker to a few gathers that the user has picked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchtomo.data.gather import Gather
from torchtomo.data.picks import Picks
from torchtomo.data.survey import distinct, median_spacing, nearest
from torchtomo.errors import InputError, warn
from torchtomo.numerics.random import Draw, seeded
from torchtomo.picking.examples import Example, SyntheticGathers
from torchtomo.picking.first_breaks import first_breaks, survey_period
from torchtomo.picking.fitting import LogRow, Schedule, fit
from torchtomo.picking.network import Panel, Scores
from torchtomo.picking.panels import Clock, PickOptions, conditioned, make_panel
from torchtomo.picking.picker import Picker
from torchtomo.picking.training import Trial

FINE_TUNING_STEPS = 150
# A pick within this share of a period of the user's counts as a hit.
HIT_TOLERANCE = 0.125
Labelled = Sequence[tuple[Gather, Tensor]]


@dataclass(frozen=True)
class FineTuning:
    picker: Picker
    log: list[LogRow]
    trial: Trial  # the new picker on the gathers below
    left_out: (
        int  # gathers that the training did not see; 0 if the figures are on the training gathers
    )
    tolerance: float  # s
    hits_before: float  # share of the user's picks
    hits_after: float


def labels_for(gather: Gather, picks: Picks) -> Tensor:
    """The user's time for each trace, or NaN: matched by file and trace where the picks name them, else by position."""
    times = torch.full_like(gather.starts, torch.nan)
    if {"file", "trace"} <= set(picks.columns) and gather.origin:
        names = [str(name).replace("\\", "/") for name in picks.columns["file"]]
        given = dict(
            zip(
                zip(names, picks.numbers("trace").tolist(), strict=True),
                picks.time.tolist(),
                strict=True,
            )
        )
        for index, (file, trace) in enumerate(gather.origin):
            spelling = next((n for n in set(names) if f"/{n}".endswith(f"/{file}")), file)
            times[index] = given.get((spelling, trace), torch.nan)
    elif gather.survey is not None:
        theirs = torch.cat([picks.survey.sources, picks.survey.receivers], -1).to(times.device)
        gap, row = nearest(torch.cat([gather.survey.sources, gather.survey.receivers], -1), theirs)
        receivers = distinct(picks.survey.receivers)[0]
        spacing = float(median_spacing(receivers)) if len(receivers) > 1 else 1e-3
        times = torch.where(gap <= 0.2 * spacing, picks.time.to(times)[row], torch.nan)
    return times


class PickedGathers(Dataset[Example]):
    """The user's gathers, stretched, cut and reversed at random. Every third batch is synthetic, against forgetting."""

    def __init__(
        self, labelled: Labelled, period: float, options: PickOptions, batches: int, seed: int
    ) -> None:
        self.labelled = [(conditioned(gather, options)[0], times) for gather, times in labelled]
        self.period, self.options, self.batches, self.seed = period, options, batches, seed
        self.synthetic = SyntheticGathers(batches, seed=seed + 1, device=labelled[0][1].device)

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Example:
        if index % 3 == 2:
            return self.synthetic[index]
        gather, times = self.labelled[(index - index // 3) % len(self.labelled)]
        draw = Draw(seeded(self.seed * 1_000_003 + index, times.device))
        period = self.period * float(draw.log_uniform(0.75, 1.35))
        until = 1.25 * float(times.nan_to_num().max()) + float(draw.uniform(3, 7)) * period
        clock = Clock.covering([gather], self.options, period, until)
        clock = replace(clock, start=clock.start + float(draw.uniform(0, 1)) * clock.step)
        panel, onset = (
            make_panel([gather], clock, self.options),
            ((times - clock.start) / clock.step).float()[None],
        )
        onset = torch.where(onset < clock.samples, onset.clamp(min=0), torch.nan)
        panel = Panel(*(torch.cat([part, part.flip(1)]) for part in panel))
        onset = torch.cat([onset, onset.flip(1)])
        return Example(
            panel._replace(traces=panel.traces * draw.sign(2, 1, 1)), onset, onset * 0 + 1
        )


class _KeepingStatistics(nn.Module):
    """Trains the weights but not the batch statistics, which one small gather would spoil."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, panel: Panel) -> Scores:
        return self.network.eval()(panel)


def _trial(picker: Picker, labelled: Labelled, options: PickOptions) -> Trial:
    found = first_breaks([gather for gather, _ in labelled], options, picker=picker)
    times = torch.cat([times for _, times in labelled])
    return Trial(found.candidates, times, times * 0 + 1, found.period)


def _hits(trial: Trial) -> float:
    return float(
        (trial.kept & (trial.miss.abs() <= HIT_TOLERANCE * trial.period)).sum()
        / trial.onset.isfinite().sum()
    )


def fine_tune(
    gathers: Sequence[Gather],
    picks: Picks,
    options: PickOptions | None = None,
    *,
    picker: Picker | None = None,
    steps: int = FINE_TUNING_STEPS,
    seed: int = 0,
) -> FineTuning:
    """Train on the gathers that `picks` covers. Every third is left out, to recalibrate the errors and count hits."""
    options, picker, picks = options or PickOptions(), picker or Picker.load(), picks[picks.usable]
    labelled = [
        (gather, times)
        for gather in gathers
        if len(picks) and (times := labels_for(gather, picks)).isfinite().any()
    ]
    if sum(int(times.isfinite().sum()) for _, times in labelled) < 10:
        raise InputError(
            "fewer than 10 picks match a trace of the records; check their file, trace and positions"
        )
    if sum(int((times > gather.end).sum()) for gather, times in labelled) > len(picks) / 10:
        raise InputError(
            "many picks lie beyond the end of their records; are they in milliseconds? See --time-unit"
        )
    left_out, taught = labelled[1::3], [pair for k, pair in enumerate(labelled) if k % 3 != 1]
    if not left_out:
        warn(
            "only one gather has picks, so none is left out and the hits flatter the result; pick two or more"
        )
    options = replace(options, period=(period := survey_period(gathers, picker, options)))
    before = _trial(picker, left_out or taught, options)

    network = picker.network_on(taught[0][1].device)
    log = fit(
        _KeepingStatistics(network),
        PickedGathers(taught, period, options, steps, seed),
        PickedGathers(left_out or taught, period, options, 2, seed),
        Schedule(steps, learning_rate=1.5e-3, report_every=25),
    )
    after = _trial(Picker(network), left_out or taught, options)
    notes = {**picker.notes, "fine_tuned_on_gathers": len(taught), "fine_tuning_steps": steps}
    tuned = Picker(
        network, after.calibrate(picker.calibration) if left_out else picker.calibration, notes
    )
    return FineTuning(
        tuned, log, after, len(left_out), HIT_TOLERANCE * period, _hits(before), _hits(after)
    )
