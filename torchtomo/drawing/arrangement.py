"""Which sections of a model are drawn, and where. Every panel is at true aspect, and sizes are in inches."""

from typing import NamedTuple

import numpy as np
import xarray

from torchtomo.drawing.figure import WIDTH

# Room for the labels beside and between panels, and for a colour bar with its own.
LEFT, BELOW, ABOVE, BAR = 1.0, 0.55, 0.35, 1.15
Box = tuple[float, float, float, float]  # left, top, width, height, from the top left corner


class Panel(NamedTuple):
    section: xarray.Dataset
    title: str
    columns: list[int]  # of a sensor's x, [y,] z, along the panel's two axes

    @property
    def lengths(self) -> list[float]:
        """Across and up, m."""
        return [
            float(np.ptp(self.section[dim].values))
            for dim in reversed(self.section["velocity"].dims)
        ]


def panel_rows(model: xarray.Dataset) -> list[list[Panel]]:
    """A section or a map whole, or slices of a volume through its ray coverage: three depths if it is shallow."""
    if model["velocity"].ndim == 2:
        return [[Panel(model, "", [0, 1])]]

    def cut(dim: str, share: float = 0.5) -> Panel:
        total = model["coverage"].sum([other for other in "zyx" if other != dim]).values.cumsum()
        section = model.isel({dim: int(np.searchsorted(total, share * total[-1]))})
        return Panel(
            section,
            f"{dim} = {float(section[dim]):.7g} m",
            [k for k, n in enumerate("xyz") if n != dim],
        )

    across, up = cut("y").lengths
    if up > 0.6 * across:
        return [[cut("z"), cut("y"), cut("x")]]
    plans = {panel.title: panel for panel in (cut("z", share) for share in (0.85, 0.5, 0.15))}
    return [list(plans.values()), [cut("y")], [cut("x")]]


def _block(rows: list[list[Panel]], width: float, tallest: float) -> list[Box]:
    """One map's panels, row by row, and last its colour bar, within `width`."""
    boxes: list[Box] = []
    top = ABOVE
    for row in rows:
        across, up = np.array([panel.lengths for panel in row]).T
        scale, left = min((width - BAR - LEFT * len(row)) / across.sum(), tallest / up.max()), LEFT
        for panel_width, height in zip(scale * across, scale * up, strict=True):
            boxes.append((left, top, panel_width, height))
            left += panel_width + LEFT
        top += max(scale * up.max(), 0.7) + BELOW + ABOVE
    return [
        *boxes,
        (max(left + w for left, _, w, _ in boxes) + 0.15, ABOVE, 0.17, top - BELOW - 2 * ABOVE),
    ]


def arrange(rows: list[list[Panel]], count: int) -> tuple[tuple[float, float], list[list[Box]]]:
    """The figure's size for `count` maps; and each map's boxes, as shares of it in the way that `add_axes` takes."""
    across, up = rows[0][0].lengths
    is_section = len(rows) == len(rows[0]) == 1
    columns = min(
        count, 1 if up < 0.55 * across or not is_section else 2 if up < 2.2 * across else 3
    )
    block = _block(rows, WIDTH / columns, 6.0 if len(rows) == 1 else 3.5)
    step = block[-1][0] + BAR - 0.15, block[-1][3] + ABOVE + BELOW
    width, height = columns * step[0], -(-count // columns) * step[1]
    corners = [(k % columns * step[0], k // columns * step[1]) for k in range(count)]
    return (width, height), [
        [
            ((x + left) / width, 1 - (y + top + h) / height, w / width, h / height)
            for left, top, w, h in block
        ]
        for x, y in corners
    ]
