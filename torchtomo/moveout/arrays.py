"""The shape of a receiver array: a line or an area."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct, nearest

# An array is a line if it is narrower than this share of its length. Over hills or down a deviated
# hole it may bend by that share, and a hole's axis has at least this vertical component.
LINE_WIDTH = 0.03
LINE_BEND = 0.3
STEEP = 0.5


def _moving_end(gather: Gather) -> Tensor:
    """The receivers; the sources if only they move; or the channel order if neither does."""
    ends = [] if gather.survey is None else [gather.survey.receivers, gather.survey.sources]
    for points in ends:
        if points.isfinite().all() and len(distinct(points)[0]) > 2:
            return points
    channel = torch.arange(len(gather), dtype=torch.float64, device=gather.traces.device)
    return torch.nn.functional.pad(channel[:, None], (0, 2))


def _is_line(centred: Tensor, extents: Tensor, axes: Tensor) -> bool:
    """`extents` and `axes` are the singular values and vectors of the `centred` points."""
    if len(centred) < 3 or extents[1] <= LINE_WIDTH * extents[0]:
        return True
    length, width = torch.linalg.svdvals(centred[:, :2])
    is_profile = width <= LINE_WIDTH * length
    is_hole = len(centred[:, 2].unique()) == len(centred) and axes[0, 2].abs() > STEEP
    return bool((is_profile or is_hole) and extents[1] < LINE_BEND * extents[0])


def _along_the_rows(centred: Tensor, axes: Tensor) -> Tensor:
    """The two `axes` of an area, turned so that each row of receivers has a constant coordinate."""
    places = distinct(centred @ axes.T)[0]
    step = places[nearest(places, places, skip=1)[1]] - places
    # Four times the bearing is the same along rows and along columns, in either direction.
    fourfold = 4 * torch.atan2(step[:, 1], step[:, 0])
    angle = torch.atan2(fourfold.sin().mean(), fourfold.cos().mean()) / 4
    first, second = axes
    return torch.stack(
        [angle.cos() * first + angle.sin() * second, angle.cos() * second - angle.sin() * first]
    )


@dataclass(frozen=True)
class ReceiverArray:
    """Receivers as `centre + scale * position @ axes`."""

    position: Tensor  # (traces, 1 or 2), within ±1
    centre: Tensor
    axes: Tensor
    scale: float

    @classmethod
    def of(cls, gather: Gather) -> "ReceiverArray":
        points = _moving_end(gather)
        centre = points.mean(0)
        centred = points - centre
        _, extents, axes = torch.linalg.svd(centred, full_matrices=False)
        axes = axes[:1] if _is_line(centred, extents, axes) else _along_the_rows(centred, axes[:2])
        position = centred @ axes.T
        scale = float(position.abs().max()) or 1.0
        return cls(position / scale, centre, axes, scale)

    def distance_from(self, source: Tensor) -> Tensor:
        """(traces, 1), scaled to ±1."""
        points = self.centre + self.scale * self.position @ self.axes
        distance = (points - source.to(points)).norm(dim=-1, keepdim=True)
        low, high = distance.aminmax()
        return (2 * distance - low - high) / (high - low).clamp(min=TINY)
