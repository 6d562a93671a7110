"""Whether a trained picker's probabilities and errors mean what they say."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchtomo.data.display import array
from torchtomo.drawing.figure import new_figure
from torchtomo.picking.fitting import LogRow
from torchtomo.picking.training import Trial
from torchtomo.picking.uncertainty import Calibration


def _calibration_curve(axes: Axes, stated: np.ndarray, happened: np.ndarray, label: str) -> None:
    group = np.minimum(stated * 8, 7).astype(int)
    points = [
        (stated[group == g].mean(), happened[group == g].mean())
        for g in range(8)
        if (group == g).sum() >= 10
    ]
    axes.plot(*np.array(points).reshape(-1, 2).T, "o-", label=label)


def reliability(log: list[LogRow], trial: Trial, calibration: Calibration) -> Figure:
    figure = new_figure(3.6, 12)
    losses, chances, errors = figure.subplots(1, 3)
    for name in ("training_loss", "validation_loss"):
        losses.plot(
            [row["step"] for row in log],
            [row[name] for row in log],
            ".-",
            label=name.replace("_", " "),
        )
    losses.set(xlabel="step", ylabel="negative log-likelihood")

    timed, labelled, found = (
        array(trial.onset.isfinite()),
        array(trial.arrival.isfinite()),
        trial.candidates,
    )
    right = array(trial.miss.abs() < trial.period / 4)
    _calibration_curve(
        chances, array(found.share[:, 0])[timed], right[timed], "p: within a quarter period"
    )
    _calibration_curve(
        chances,
        array(found.arrival)[labelled],
        array(trial.arrival)[labelled],
        "an arrival is there",
    )
    chances.plot([0, 1], [0, 1], "k:")
    chances.set(xlabel="stated probability", ylabel="share of traces")

    ratio = np.sort(array((trial.miss / calibration.error(trial.terms))[trial.kept].abs()))
    errors.plot(ratio, np.linspace(0, 1, len(ratio)), label="left-out picks")
    grid = np.linspace(0, 4)
    errors.plot(grid, [math.erf(z / 2**0.5) for z in grid], "k:", label="normal distribution")
    errors.set(xlabel="miss over error_s", ylabel="share of picks within", xlim=(0, 4))
    for axes in (losses, chances, errors):
        axes.legend(frameon=False)
    return figure
