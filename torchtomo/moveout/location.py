"""The paper's way of locating a source, to sort an areal array by.

A row's hyperbola puts the source on a half circle about the row, in the plane through the apex.
Rows one way give one coordinate, rows the other way the other, and the radii then give the depth.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.moveout.arrays import ReceiverArray
from torchtomo.numerics.neighbours import distinct, median_spacing
from torchtomo.ransac.search import Peaks, Search

FEWEST_IN_A_ROW = 6
ROW_GAP = 1 / 3  # of the receivers' spacing
FOLLOWED_SHARE = 0.6
HYPOTHESES = 3000


class _Circles(NamedTuple):
    """From the rows that run along one axis."""

    apex: Tensor  # along that axis: the median over the rows
    radius2: Tensor  # (rows,), squared
    across: Tensor  # (rows,): each one's place on the other axis


def _rows(across: Tensor, spacing: float) -> list[Tensor]:
    across, order = across.sort()
    row = (across.diff(prepend=across[:1]) > ROW_GAP * spacing).cumsum(0)
    return [
        traces for traces in order.split(row.bincount().tolist()) if len(traces) >= FEWEST_IN_A_ROW
    ]


def _circles(
    along: Tensor,
    across: Tensor,
    spacing: float,
    peaks: Peaks,
    tolerance: float,
    generator: torch.Generator,
) -> _Circles | None:
    if not (rows := _rows(across, spacing)):
        return None
    trace = pad_sequence(rows, batch_first=True, padding_value=-1)
    present = trace >= 0
    x = along[trace]
    times = peaks.time[0, trace].masked_fill(~present[..., None], torch.nan)
    row_peaks = Peaks(times, peaks.strength[0, trace] * present[..., None])
    found = Search(row_peaks, x[..., None], present, "hyperbola", tolerance).run(
        generator, HYPOTHESES
    )

    # (t - t0)² = s² ((x - apex)² + radius²) is linear in 1, x, x² and t.
    t = torch.where(present, found.time - found.time.nanmean(-1, keepdim=True), 0).nan_to_num()
    design = torch.stack([torch.ones_like(x), x, x**2, t], -1) * present[..., None]
    coefficients = (torch.linalg.pinv(design) @ t[..., None] ** 2)[..., 0]
    constant, linear, slowness2, twice_t0 = coefficients.unbind(-1)
    apex = -linear / (2 * slowness2)
    radius2 = (constant + twice_t0**2 / 4) / slowness2 - apex**2
    counts = (slowness2 > 0) & (found.inlier.sum(-1) > FOLLOWED_SHARE * present.sum(-1))
    if not counts.any():
        return None
    return _Circles(apex[counts].median(), radius2[counts], across[trace[counts, 0]])


def locate(
    array: ReceiverArray, peaks: Peaks, tolerance: float, generator: torch.Generator
) -> Tensor | None:
    """The source's x, y and z from one gather's `peaks`, or None if too few rows are straight."""
    spacing = float(median_spacing(distinct(array.position)[0]))
    x, y = array.position.unbind(-1)
    along_x = _circles(x, y, spacing, peaks, tolerance, generator)
    along_y = along_x and _circles(y, x, spacing, peaks, tolerance, generator)
    if along_x is None or along_y is None:
        return None
    depths2 = [
        along_x.radius2 - (along_x.across - along_y.apex) ** 2,
        along_y.radius2 - (along_y.across - along_x.apex) ** 2,
    ]
    depth = torch.cat(depths2).median().clamp(min=0).sqrt()
    epicentre = torch.stack([along_x.apex, along_y.apex])
    normal = torch.linalg.cross(*array.axes)
    down = normal if normal[2] < 0 else -normal
    return array.centre + array.scale * (epicentre @ array.axes + depth * down)
