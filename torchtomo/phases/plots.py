"""The figures of a phase classification."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchtomo.data.display import array
from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.units import time_unit
from torchtomo.phases.layered import layered_times
from torchtomo.phases.types import Phases, horizontal_offset

_MARKERS = {"direct": "s", "refraction": "^", "reflection": "o", "outlier": "x"}


def _name(phase: str, layer: int | None) -> str:
    return phase if phase in ("direct", "outlier") else f"{phase} {layer}"


def plot_classes(result: Phases) -> Figure:
    figure, picks = new_figure(6), result.picks[result.picks.usable]
    axes, offset = figure.subplots(), horizontal_offset(picks)
    factor, unit = time_unit(float(picks.time.max()))
    along = torch.linspace(0, float(offset.max()), 300, dtype=offset.dtype, device=offset.device)
    # An unconstrained half-space is drawn as slow, so that it has no head wave.
    slowness = (1 / result.velocities).nan_to_num(2 / float(result.velocities[0]))
    time, exists = layered_times(slowness, result.thicknesses, along)
    curves, best = (
        array(factor * time.masked_fill(~exists, torch.nan)),
        array(result.memberships[result.picks.usable].argmax(-1)),
    )
    for k, (phase, layer) in enumerate(result.classes):
        colour = "0.3" if layer is None else f"C{layer % 10}"
        if layer is not None:
            axes.plot(
                array(along),
                curves[k],
                "-" if phase == "reflection" else "--",
                color=colour,
                lw=0.8,
            )
        if (rows := best == k).any():
            style: dict[str, Any] = {
                "color": colour,
                "ms": 4.5,
                "mfc": colour if phase == "reflection" else "w",
                "label": _name(phase, layer),
            }
            axes.plot(
                array(offset)[rows], factor * array(picks.time)[rows], _MARKERS[phase], **style
            )
    axes.set(
        xlabel="offset (m)",
        ylabel=f"time ({unit})",
        ylim=(1.05 * factor * float(picks.time.max()), 0),
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def plot_memberships(result: Phases, offset: float | None = None) -> Figure:
    """Of the picks nearest to `offset`, m, or at the longest of the offsets that have most."""
    figure, usable = new_figure(4), array(result.picks.usable)
    distance, time = (
        array(horizontal_offset(result.picks))[usable],
        array(result.picks.time)[usable],
    )
    offsets, counts = np.unique(distance, return_counts=True)
    nearest = (
        offsets[counts == counts.max()][-1]
        if offset is None
        else offsets[np.abs(offsets - offset).argmin()]
    )
    rows = np.flatnonzero(distance == nearest)[:25]
    rows, axes, (factor, unit) = (
        rows[np.argsort(time[rows])],
        figure.subplots(),
        time_unit(time.max()),
    )
    image = axes.imshow(
        array(result.memberships)[usable][rows].T, cmap="Blues", vmin=0, vmax=1, aspect="auto"
    )
    axes.set_xticks(range(len(rows)), [f"{factor * t:.4g}" for t in time[rows]])
    axes.set_yticks(range(len(result.classes)), [_name(*key) for key in result.classes])
    axes.set(xlabel=f"time of the pick ({unit})", title=f"Picks at an offset of {nearest:.6g} m")
    figure.colorbar(image, label="membership")
    return figure


def plot_iterations(result: Phases) -> Figure:
    figure, layers = new_figure(5, 7), len(result.thicknesses)
    axes, history = figure.subplots(), array(result.history)
    bottom = 1.2 * history[:, layers + 1 :].sum(-1).max()
    for step, model in enumerate(history):
        depth = np.concatenate([[0], model[layers + 1 :].cumsum(), [bottom]]).repeat(2)[1:-1]
        last = step == len(history) - 1
        colour, label = (
            ("C3", "final")
            if last
            else (str(0.8 - 0.6 * step / len(history)), "start" * (step == 0))
        )
        axes.plot(
            model[: layers + 1].repeat(2), depth, color=colour, lw=2 if last else 1, label=label
        )
    axes.set(xlabel="velocity (m/s)", ylabel="depth (m)", ylim=(bottom, 0))
    axes.legend(frameon=False)
    return figure
