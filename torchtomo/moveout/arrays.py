"""The shape of a receiver array, and the paper's way of locating a source to sort an areal array by."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.data.gather import Gather
from torchtomo.data.survey import distinct, median_spacing, nearest
from torchtomo.moveout.candidates import Peaks
from torchtomo.moveout.ransac import Search

# An array narrower than this share of its length is a line.
LINE_WIDTH = 0.03
FEWEST_IN_A_ROW = 6


@dataclass(frozen=True)
class Array:
    """Receivers as `centre + scale * position @ axes`, with `position` : (traces, 1 or 2) within ±1."""

    position: Tensor
    centre: Tensor
    axes: Tensor
    scale: float

    @classmethod
    def of(cls, gather: Gather) -> "Array":
        """By the receivers; by the sources if only they move; and by the channel order if neither does."""
        index = torch.arange(len(gather), dtype=torch.float64, device=gather.traces.device)
        ends = [] if gather.survey is None else [gather.survey.receivers, gather.survey.sources]
        by_channel = torch.stack([index, 0 * index, 0 * index], -1)
        points = next(
            (end for end in ends if end.isfinite().all() and len(distinct(end)[0]) > 2), by_channel
        )
        centre = points.mean(0)
        _, spread, axes = torch.linalg.svd(points - centre, full_matrices=False)
        # A line over hills, or a deviated hole, is still a line.
        on_map = torch.linalg.svdvals((points - centre)[:, :2])
        is_string = (
            len(distinct(points[:, 2:])[0]) == len(points)
            and spread[-2:].max() < 0.3 * spread[0]
            and abs(axes[0, 2]) > 0.5
        )
        is_profile = (
            len(points) > 1 and on_map[1] <= LINE_WIDTH * on_map[0] and spread[1] < 0.3 * spread[0]
        )
        axes = axes[
            : 1
            if len(points) < 3 or is_profile or is_string or spread[1] <= LINE_WIDTH * spread[0]
            else 2
        ]
        if len(axes) == 2:
            # Turn the axes along the rows, so that sub-arrays have a constant coordinate.
            places = distinct((points - centre) @ axes.T)[0]
            step = places[nearest(places, places, skip=1)[1]] - places
            angle = (
                torch.polar(torch.ones_like(step[:, 0]), 4 * torch.atan2(step[:, 1], step[:, 0]))
                .mean()
                .angle()
                / 4
            )
            axes = torch.stack(
                [
                    angle.cos() * axes[0] + angle.sin() * axes[1],
                    angle.cos() * axes[1] - angle.sin() * axes[0],
                ]
            )
        position = (points - centre) @ axes.T
        scale = float(position.abs().max()) or 1.0
        return cls(position / scale, centre, axes, scale)

    def distance_from(self, source: Tensor) -> Tensor:
        """(traces, 1), scaled to ±1."""
        distance = (
            self.centre + self.scale * self.position @ self.axes - source.to(self.centre)
        ).norm(dim=-1, keepdim=True)
        low, high = distance.aminmax()
        return (2 * distance - low - high) / (high - low).clamp(min=1e-30)


def _rows(across: Tensor, spacing: float) -> list[Tensor]:
    across, order = across.sort()
    sizes = (across.diff(prepend=across[:1]) > spacing / 3).cumsum(0).bincount().tolist()
    return [row for row in order.split(sizes) if len(row) >= FEWEST_IN_A_ROW]


def locate(
    array: Array, peaks: Peaks, tolerance: float, generator: torch.Generator
) -> Tensor | None:
    """The source's x, y and z from the array's straight rows, or None if there are too few. `peaks` is one gather's.

    A row's hyperbola puts the source on a half circle about the row, in the plane through the hyperbola's apex.
    Rows one way give one coordinate, rows the other way the other, and the circles' radii then give the depth.
    """
    places = distinct(array.position)[0]
    spacing, circles = float(median_spacing(places)), []
    for axis in (0, 1):
        if not (rows := _rows(array.position[:, 1 - axis], spacing)):
            return None
        index = pad_sequence(rows, batch_first=True, padding_value=-1)
        present, along = index >= 0, array.position[index, axis]
        chosen = Peaks(
            peaks.time[0, index].masked_fill(~present[..., None], torch.nan),
            peaks.strength[0, index] * present[..., None],
        )
        found = Search(chosen, along[..., None], present, "hyperbola", tolerance).run(
            generator, 3000
        )
        # (t - t0)² = s² ((x - apex)² + radius²) is linear in 1, x, x² and t.
        time = torch.where(
            present, found.time - found.time.nanmean(-1, keepdim=True), 0
        ).nan_to_num()
        design = (
            torch.stack([torch.ones_like(along), along, along**2, time], -1) * present[..., None]
        )
        constant, linear, square, drift = (torch.linalg.pinv(design) @ time[..., None] ** 2)[
            ..., 0
        ].unbind(-1)
        apex = -linear / (2 * square)
        good = (square > 0) & (found.inlier.sum(-1) > 0.6 * present.sum(-1))
        if not good.any():
            return None
        radius2 = (constant + drift**2 / 4) / square - apex**2
        circles.append(
            (apex[good].median(), radius2[good], array.position[index[:, 0], 1 - axis][good])
        )
    epicentre = torch.stack([apex for apex, _, _ in circles])
    depth2 = torch.cat(
        [r2 - (beside - epicentre[1 - axis]) ** 2 for axis, (_, r2, beside) in enumerate(circles)]
    ).median()
    normal = torch.linalg.cross(array.axes[0], array.axes[1])
    down = normal if normal[2] < 0 else -normal
    return array.centre + array.scale * (epicentre @ array.axes + depth2.clamp(min=0).sqrt() * down)
