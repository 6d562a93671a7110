"""What a classification is told, and what it finds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from torchtomo.data.display import html_summary
from torchtomo.data.picks import Picks
from torchtomo.drawing.units import show_time
from torchtomo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LAYERS = 12


@dataclass(frozen=True, kw_only=True)
class PhaseOptions:
    """Give `thicknesses`, or `layers` to solve for them, or neither to let the data choose their number."""

    thicknesses: Sequence[float] = ()  # m, top down
    layers: int | None = None
    velocities: Sequence[
        float
    ] = ()  # m/s: start from these; annealing from near them is kept only if it fits better
    error: float | None = None  # s, of every pick
    outliers: bool = True
    ignore_labels: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        positive = {
            "thickness": self.thicknesses,
            "velocity": self.velocities,
            "error": [self.error] * (self.error is not None),
        }
        for name, values in positive.items():
            if wrong := [
                value for value in values if value is not None and not 0 < value < math.inf
            ]:
                raise InputError(f"a {name} of {wrong[0]:g} is impossible; give values above zero")
        count = len(self.thicknesses) or self.layers
        if self.thicknesses and self.layers not in (None, count):
            raise InputError(
                f"--layers {self.layers} contradicts the {count} thicknesses; give one or the other"
            )
        if count is not None and not 1 <= count <= MOST_LAYERS:
            raise InputError(f"{count} layers were asked for; give 1 to {MOST_LAYERS}")
        if self.velocities and not (
            self.thicknesses and len(self.velocities) - len(self.thicknesses) in (0, 1)
        ):
            raise InputError(
                "--velocities needs --thicknesses, with one value for each and perhaps one for the half-space"
            )


@dataclass(frozen=True)
class Phases:
    """N layers over a half-space, and the class of every pick.

    velocities, velocity_errors : (N + 1,), m/s; NaN for a half-space that no head wave constrains.
    thicknesses, thickness_errors : (N,), m; the errors are zero where they were given.
    memberships : (picks, classes), in the order of `classes`; NaN for a row with no usable time.
    picks : with the columns `phase`, `layer`, `membership`, `predicted_s`, `residual_s` and `first_arrival`.
    history : (iterations + 1, 2 N + 1): the winning start's velocities and then thicknesses, at each iteration.
    """

    velocities: Tensor
    velocity_errors: Tensor
    thicknesses: Tensor
    thickness_errors: Tensor
    classes: list[tuple[str, int | None]]
    memberships: Tensor
    picks: Picks
    history: Tensor
    summary: Mapping[str, Any]

    def __repr__(self) -> str:
        speeds, sizes = (
            ", ".join(f"{v:.4g}" for v in values) for values in (self.velocities, self.thicknesses)
        )
        return f"Phases(velocities {speeds} m/s; thicknesses {sizes} m; {len(self.picks)} picks)"

    def _repr_html_(self) -> str:
        return html_summary(f"Phases of {len(self.picks)} picks", self.describe())

    def describe(self) -> list[str]:
        """The layers and the fit, in sentences."""
        lines = []
        for layer, (velocity, error) in enumerate(
            zip(self.velocities.tolist(), self.velocity_errors.tolist(), strict=True)
        ):
            speed = (
                "not constrained, as no head wave from it was found"
                if math.isnan(velocity)
                else f"{velocity:.0f} ± {error:.0f} m/s"
            )
            if layer == len(self.thicknesses):
                lines.append(f"Half-space: {speed}.")
            else:
                spread = float(self.thickness_errors[layer])
                size = f"{self.thicknesses[layer]:.5g}" + (
                    f" ± {float(f'{spread:.2g}'):g}" if spread else ""
                )
                lines.append(f"Layer {layer}: {speed}, {size} m thick.")
        summary = self.summary
        return [
            *lines,
            f"Picks scatter by {show_time(summary['pick_error_s'])}, and {summary['outlier_share']:.0%} are outliers.",
        ]

    def plot(
        self,
        kind: Literal["classes", "memberships", "iterations"] = "classes",
        *,
        offset: float | None = None,
    ) -> "Figure":
        """Draw the picks by class, the memberships of those at one `offset`, m, or the model at each iteration."""
        from torchtomo.drawing.figure import shown
        from torchtomo.phases import plots

        if kind not in ("classes", "memberships", "iterations"):
            raise InputError(
                f"there is no plot {kind!r}; choose from classes, memberships, iterations"
            )
        if kind == "memberships":
            return shown(plots.plot_memberships(self, offset))
        return shown(plots.plot_classes(self) if kind == "classes" else plots.plot_iterations(self))

    def velocity_at(self, depth: Tensor) -> Tensor:
        """m/s at depths below the surface; it can be `InvertOptions.start`."""
        velocities = self.velocities.nan_to_num(float(self.velocities[-2])).to(depth)
        return velocities[
            torch.bucketize(depth.contiguous(), self.thicknesses.cumsum(0).to(depth), right=True)
        ]


def horizontal_offset(picks: Picks) -> Tensor:
    return (picks.survey.receivers - picks.survey.sources)[:, :2].norm(dim=-1)
