"""What a classification is told, and what it finds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchtomo.data.display import html_summary
from torchtomo.data.picks import Picks
from torchtomo.drawing.figure import Drawing, shown
from torchtomo.drawing.hints import Figure
from torchtomo.drawing.phases import PhaseClass, draw_classes, draw_iterations, draw_memberships
from torchtomo.drawing.units import counted, show_number, show_positive, show_time
from torchtomo.errors import InputError, require_choice
from torchtomo.numerics.arrays import ArrayLike, array, as_floats
from torchtomo.phases.layered import layered_times
from torchtomo.tomogram.types import Tomogram
from torchtomo.tomogram.verdicts.parts import RANGES, Verdict, as_table

PlotKind = Literal["classes", "memberships", "iterations"]
MOST_LAYERS = 12
CURVE_POINTS = 300


@dataclass(frozen=True, kw_only=True)
class PhaseOptions:
    """What is known of the layers. With nothing given, the data choose their number.

    Parameters
    ----------
    thicknesses : sequence of float
        From the top down, m. They are then held fixed.
    layers : int, optional
        The number of thicknesses to solve for.
    velocities : sequence of float
        A start for each layer, and perhaps for the half-space, m/s. It needs `thicknesses`.
        Annealing from near it is kept only if that fits better.
    error : float, optional
        Of every pick, s. By default it is the table's, or is estimated.
    outliers : bool
        Allow a class for wild picks.
    ignore_labels : bool
        Do not hold the table's `phase` and `layer` fixed.
    seed : int
        Of the random starts.
    relief : bool
        Let the interfaces and the velocities vary along the line. The picks then need positions,
        and `thicknesses` are only a start.

    Examples
    --------
    >>> options = tt.PhaseOptions(thicknesses=[200, 300], error=0.002)
    """

    thicknesses: Sequence[float] = ()
    layers: int | None = None
    velocities: Sequence[float] = ()
    error: float | None = None
    outliers: bool = True
    ignore_labels: bool = False
    seed: int = 0
    relief: bool = False

    def __post_init__(self) -> None:
        for name in ("thicknesses", "velocities"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        errors = [] if self.error is None else [self.error]
        positive = {
            "a thickness": self.thicknesses,
            "a velocity": self.velocities,
            "an error": errors,
        }
        for name, values in positive.items():
            if wrong := [value for value in values if not 0 < value < math.inf]:
                raise InputError(f"{name} of {wrong[0]:g} is impossible; give values above zero")
        count = len(self.thicknesses) or self.layers
        if self.thicknesses and self.layers not in (None, count):
            raise InputError(
                f"`layers={self.layers}` contradicts the {count} thicknesses; give one or the other"
            )
        if count is not None and not 1 <= count <= MOST_LAYERS:
            raise InputError(f"{count} layers were asked for; give 1 to {MOST_LAYERS}")
        extra_velocities = len(self.velocities) - len(self.thicknesses)
        if self.velocities and not (self.thicknesses and extra_velocities in (0, 1)):
            raise InputError(
                "`velocities` needs `thicknesses`, with one value for each and perhaps one for "
                "the half-space"
            )


@dataclass(frozen=True)
class Phases:
    """N layers over a half-space, and the class of every pick.

    With relief, the velocities, the thicknesses and their errors are medians along the line.

    Attributes
    ----------
    velocities, velocity_errors : Tensor, shape (N + 1,)
        m/s; NaN for a half-space that no head wave constrains.
    thicknesses, thickness_errors : Tensor, shape (N,)
        m. The errors are zero where the thicknesses were given.
    classes : list of (str, int or None)
        Each one's phase and layer. The last is the outliers.
    memberships : Tensor, shape (picks, classes)
        NaN for a row with no usable time.
    picks : Picks
        With the columns `phase`, `layer`, `membership`, `predicted_s`, `residual_s` and
        `first_arrival`.
    history : Tensor, shape (iterations + 1, 2 N + 1)
        The winning start's velocities and then its thicknesses, at each iteration.
    summary : mapping
        The fit, the settings and any warnings, as in summary.json.
    tomogram : Tomogram or None
        The layered section with its deviations, if there is relief.
    """

    velocities: Tensor
    velocity_errors: Tensor
    thicknesses: Tensor
    thickness_errors: Tensor
    classes: list[PhaseClass]
    memberships: Tensor
    picks: Picks
    history: Tensor
    summary: Mapping[str, Any]
    tomogram: Tomogram | None = None

    def __repr__(self) -> str:
        velocities = ", ".join(f"{value:.4g}" for value in self.velocities)
        thicknesses = ", ".join(f"{value:.4g}" for value in self.thicknesses)
        layers = f"velocities {velocities} m/s; thicknesses {thicknesses} m"
        return f"Phases({layers}; {len(self.picks)} picks)"

    def _repr_html_(self) -> str:
        verdict = phases_verdict(self)
        lines = [*verdict.findings, *verdict.trust, RANGES]
        return html_summary(f"Phases of {len(self.picks)} picks", lines, verdict.tables[0])

    def describe(self) -> list[str]:
        """The finding, a table of the layers as one block of text, and the fit."""
        return phases_verdict(self).paragraphs(with_details=True)

    def plot(self, kind: PlotKind = "classes", *, offset: float | None = None) -> Figure:
        """Draw the result.

        Parameters
        ----------
        kind : {"classes", "memberships", "iterations"}
            The picks by class, the memberships of those at one offset, or the model at each step.
        offset : float, optional
            Where the memberships are shown, m.
        """
        return shown(phases_drawing(self, kind, offset)())

    def velocity_at(self, depth: ArrayLike) -> Tensor:
        """m/s at each `depth` below the surface, m. This method can be `InvertOptions.start`."""
        depth = as_floats(depth, "depth").contiguous()
        velocities = self.velocities.nan_to_num(float(self.velocities[-2])).to(depth)
        return velocities[torch.bucketize(depth, self.thicknesses.cumsum(0).to(depth), right=True)]


def _layer_row(result: Phases, layer: int) -> dict[str, str]:
    row = {"Layer": "Half-space", "Velocity (m/s)": "not constrained"}
    if not result.velocities[layer].isnan():
        velocity, std = float(result.velocities[layer]), float(result.velocity_errors[layer])
        row["Velocity (m/s)"] = show_positive(velocity, std)
    if layer == len(result.thicknesses):
        return row
    thickness, error = float(result.thicknesses[layer]), float(result.thickness_errors[layer])
    size = show_positive(thickness, error) if error else f"{thickness:,.5g}"
    return row | {"Layer": str(layer), "Thickness (m)": size}


def phases_verdict(result: Phases) -> Verdict:
    """Its layers are numbered as in the column `layer`."""
    count = len(result.thicknesses)
    depth = show_number(float(result.thicknesses.sum()))
    scatter = show_time(result.summary["pick_error_s"])
    trust = [f"Picks scatter by {scatter}, and {result.summary['outlier_share']:.0%} are outliers."]
    if result.velocities[-1].isnan():
        trust.append("No head wave from the half-space was found, so its velocity is unknown.")
    return Verdict(
        findings=[f"The picks show {counted(count, 'layer')} over a half-space, {depth} m down."],
        tables=[as_table([_layer_row(result, layer) for layer in range(count + 1)])],
        trust=trust,
    )


def horizontal_offset(picks: Picks) -> Tensor:
    """Each pick's distance from its source on the map, m."""
    return (picks.survey.receivers - picks.survey.sources)[:, :2].norm(dim=-1)


def phases_drawing(result: Phases, kind: PlotKind, at: float | None = None) -> Drawing:
    """One of the figures that `Phases.plot` describes."""
    require_choice("kind", kind, PlotKind)
    if kind == "iterations":
        velocities, thicknesses = result.history.tensor_split([len(result.velocities)], -1)
        return partial(draw_iterations, array(velocities), array(thicknesses))
    usable = result.picks.usable
    offset = horizontal_offset(result.picks)[usable]
    time = array(result.picks.time[usable])
    memberships = array(result.memberships[usable])
    if kind == "memberships":
        return partial(draw_memberships, result.classes, array(offset), time, memberships, at)

    along = torch.linspace(0, float(offset.max()), CURVE_POINTS).to(offset)
    # An unconstrained half-space is drawn as slow, so that it has no head wave.
    slowness = (1 / result.velocities).nan_to_num(2 / float(result.velocities[0]))
    curves, exists = layered_times(slowness, result.thicknesses, along)
    # Over relief, no one curve serves every shot.
    curves = curves.masked_fill(~exists | (result.tomogram is not None), torch.nan)
    picks = (array(offset), time, memberships.argmax(-1))
    return partial(draw_classes, result.classes, *picks, array(along), array(curves))
