"""Whether a trained picker's probabilities and errors mean what they say."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import erf
from torch import Tensor

from torchtomo.drawing.figure import new_figure
from torchtomo.numerics.arrays import array
from torchtomo.picking.onsets.uncertainty import Calibration
from torchtomo.picking.training.checkpoints import LogRow
from torchtomo.picking.training.from_synthetics import Trial

# A bin with fewer traces would show only chance.
BINS, FEWEST_IN_A_BIN = 8, 10
LARGEST_MISS = 4  # in errors


def _draw_losses(axes: Axes, log: list[LogRow]) -> None:
    steps = [row["step"] for row in log]
    for name in ("training_loss", "validation_loss"):
        axes.plot(steps, [row[name] for row in log], ".-", label=name.replace("_", " "))
    axes.set(xlabel="step", ylabel="negative log-likelihood")


def _draw_curve(axes: Axes, stated: Tensor, happened: Tensor, label: str) -> None:
    both = np.stack([array(stated), array(happened)], -1)
    group = np.minimum(both[:, 0] * BINS, BINS - 1).astype(int)
    full = np.flatnonzero(np.bincount(group) >= FEWEST_IN_A_BIN)
    means = np.reshape([both[group == number].mean(0) for number in full], (-1, 2))
    axes.plot(*means.T, "o-", label=label)


def _draw_probabilities(axes: Axes, trial: Trial) -> None:
    found = trial.candidates
    timed = trial.onset.isfinite()
    labelled = trial.arrival.isfinite()
    is_right = trial.miss.abs() < trial.period / 4
    _draw_curve(axes, found.share[timed, 0], is_right[timed], "within a quarter period")
    _draw_curve(axes, found.arrival[labelled], trial.arrival[labelled], "an arrival is there")
    axes.plot([0, 1], [0, 1], "k:")
    axes.set(xlabel="stated probability", ylabel="share of traces")


def _draw_errors(axes: Axes, trial: Trial, calibration: Calibration) -> None:
    misses = np.sort(array((trial.miss / calibration.error(trial.terms))[trial.kept].abs()))
    axes.plot(misses, np.linspace(0, 1, len(misses)), label="left-out picks")
    sizes = np.linspace(0, LARGEST_MISS)
    axes.plot(sizes, erf(sizes / np.sqrt(2)), "k:", label="normal distribution")
    axes.set(xlabel="miss over error_s", ylabel="share of picks within", xlim=(0, LARGEST_MISS))


def reliability(log: list[LogRow], trial: Trial, calibration: Calibration) -> Figure:
    """The losses, the probabilities against what happened, and the misses against the errors."""
    figure = new_figure(height=3.6, width=12, constrained=True)
    losses, probabilities, errors = figure.subplots(1, 3)
    _draw_losses(losses, log)
    _draw_probabilities(probabilities, trial)
    _draw_errors(errors, trial, calibration)
    for axes in figure.axes:
        axes.legend(frameon=False)
    return figure
