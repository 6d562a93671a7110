"""Making, spacing and saving a figure."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from matplotlib.figure import Figure

WIDTH = 10.0


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that pyplot does not know, so it needs no screen and is freed with its last reference."""
    return Figure((width, height), layout="constrained")


def shown(figure: Figure) -> Figure:
    """Hand a figure to pyplot, so that a notebook or `pyplot.show` displays it."""
    from matplotlib import pyplot

    # pyplot manages the figures that it asks its FigureClass for.
    return pyplot.figure(FigureClass=cast(Any, lambda *_, **__: figure))


def set_margins(figure: Figure, rows: int = 1, columns: int = 1, *, top: float = 0.35) -> None:
    """Room for each panel's labels, in inches. A layout engine would find the same by drawing everything twice."""
    (width, height), left, right, bottom = figure.get_size_inches(), 0.95, 0.2, 0.55
    across = (left + right) / max(width / columns - left - right, 0.5)
    down = (bottom + 0.35) / max(height / rows - bottom - top, 0.5)
    figure.subplots_adjust(
        left / width, bottom / height, 1 - right / width, 1 - top / height, across, down
    )


def save_figure(figure: Figure | Callable[[], Figure], path: Path) -> None:
    """As PNG. A figure that is still to be drawn may be given as the call that draws it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn = figure if isinstance(figure, Figure) else figure()
        drawn.savefig(path, dpi=110, format="png", pil_kwargs={"compress_level": 1})
