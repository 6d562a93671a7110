"""The result of any method: a velocity model, the maps that say how far to trust it, and its fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchtomo.data.display import html_summary, span
from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey, distinct, nearest
from torchtomo.tomogram.arrays import as_arrays, sensor_positions
from torchtomo.tomogram.verdict import verdict
from torchtomo.traveltime.operator import RayShape, traveltimes

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Corrections:
    """What belongs to the instruments and not to the ground. Positions and moves are (n, 3) in m, and times in s."""

    sources: Tensor
    source_delays: Tensor
    source_moves: Tensor
    receivers: Tensor
    receiver_statics: Tensor
    shift: float = 0.0

    def applied(self, survey: Survey, tolerance: float) -> tuple[Survey, Tensor]:
        """The survey with its shots moved, and each pair's delay. Positions match within `tolerance`, m."""

        def lookup(points: Tensor, known: Tensor, values: Tensor) -> Tensor:
            places, place = distinct(points)
            gap, index = nearest(places, known.to(points))
            return (values.to(points)[index] * (gap <= tolerance)[:, None])[place]

        shots = lookup(
            survey.sources,
            self.sources,
            torch.cat([self.source_moves, self.source_delays[:, None]], -1),
        )
        statics = lookup(survey.receivers, self.receivers, self.receiver_statics[:, None])
        return Survey(survey.sources + shots[:, :3], survey.receivers), shots[:, 3] + statics[
            :, 0
        ] + self.shift

    def times(self, slowness: Tensor, grid: Grid, survey: Survey, rays: RayShape) -> Tensor:
        """What these instruments would record, s."""
        survey, delays = self.applied(survey, 0.03 * min(grid.spacing))
        return traveltimes(slowness, grid, survey, rays=rays).double() + delays


@dataclass(frozen=True)
class Tomogram:
    """Maps have the grid's shape, (nz, nx) or (nz, ny, nx), with z rising.

    velocity, velocity_std : m/s; NaN above the ground.
    coverage : m of ray at each node.
    quality : the mean quality of those rays, 0..1; NaN where there are none.
    residual : the slowness correction that the residuals still ask for, over the slowness.
    picks : all picks, with the columns `predicted_s`, `residual_s`, `used`, `weight` and `outlier`.
    summary : the settings, the automatic choices, the fit and any warnings.
    extras : further maps by name, such as the checkerboard test's.
    parameters : the fitted parameters of the user's own `Parameterisation`.
    """

    grid: Grid
    velocity: Tensor
    velocity_std: Tensor
    coverage: Tensor
    quality: Tensor
    residual: Tensor
    picks: Picks
    corrections: Corrections
    rays: RayShape
    summary: Mapping[str, Any]
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    parameters: Tensor | None = None

    def __repr__(self) -> str:
        fit = (
            f"rms residual {self.summary['fit']['rms_residual_s']:.3g} s"
            if "fit" in self.summary
            else "no fit"
        )
        return f"Tomogram({self.grid}, {span(self.velocity, 'm/s')}, {fit})"

    def _repr_html_(self) -> str:
        maps = f"Maps: {', '.join(name for name in as_arrays(self)['data_vars'] if name != 'surface')}."
        notices = [f"Warning: {notice}" for notice in self.summary["warnings"]]
        return html_summary(
            f"Tomogram of {span(self.velocity, 'm/s')} on {self.grid}",
            [*verdict(self), *notices, maps],
        )

    @property
    def slowness(self) -> Tensor:
        """s/m, with the air filled from the ground below, as `traveltimes` takes it."""
        return self.grid.extended(1 / self.velocity)

    def predict(self, survey: Survey) -> Tensor:
        """Times, s, for any pairs inside the grid, with the fitted corrections at the positions that have them."""
        return self.corrections.times(
            self.slowness, self.grid, survey.to(self.velocity.device), self.rays
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The maps, in the user's coordinates and with units."""
        import xarray

        return xarray.Dataset.from_dict(as_arrays(self))

    def plot(self, *maps: str) -> "Figure":
        """Draw the named maps, or the velocity. Cells that the data do not constrain are faded."""
        from torchtomo.drawing.figure import shown
        from torchtomo.drawing.maps import draw_maps

        return shown(draw_maps(as_arrays(self), maps or ("velocity",), sensor_positions(self)))
