"""Making, spacing and saving a figure. Sizes are in inches."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from torchtomo.drawing.hints import Figure

Drawing = Callable[[], Figure]

WIDTH = 10.0
DOTS_PER_INCH = 110
# The room round each panel for its labels and its title.
LEFT, RIGHT, BELOW, ABOVE = 0.95, 0.2, 0.55, 0.35
SMALLEST_PANEL = 0.5
# A figure that is handed on by itself is sharp enough to print.
DOTS_IN_PRINT = 200
# The id of axes in which the report's pointer reads out the model.
READABLE = "readable"
FORMATS = (".png", ".pdf", ".svg")


def new_figure(height: float, width: float = WIDTH, *, constrained: bool = False) -> Figure:
    """A figure that pyplot does not know, so it needs no screen and is freed like any object.

    Matplotlib's `constrained` layout spaces the panels by drawing everything twice.
    """
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained" if constrained else None)


def spaced_figure(
    height: float, width: float = WIDTH, *, rows: int = 1, columns: int = 1, top: float = ABOVE
) -> Figure:
    """A new figure with fixed room for the labels of its panels, which is quicker to draw."""
    figure = new_figure(height, width)
    panel_width = max(width / columns - LEFT - RIGHT, SMALLEST_PANEL)
    panel_height = max(height / rows - BELOW - top, SMALLEST_PANEL)
    figure.subplots_adjust(
        left=LEFT / width,
        bottom=BELOW / height,
        right=1 - RIGHT / width,
        top=1 - top / height,
        wspace=(LEFT + RIGHT) / panel_width,
        hspace=(BELOW + ABOVE) / panel_height,
    )
    return figure


def shown(figure: Figure) -> Figure:
    """Hand a figure to pyplot, so that a notebook or `pyplot.show` displays it."""
    from matplotlib import pyplot

    # pyplot manages the figures that it asks its FigureClass for.
    return pyplot.figure(FigureClass=cast(Any, lambda *_, **__: figure))


@contextmanager
def _in_any_script() -> Iterator[None]:
    """A title or a file's name may have letters that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save_figure(drawing: Drawing, path: Path) -> list[dict[str, list[float]]]:
    """Draw a figure, and save it as PNG.

    It returns each readable panel's `box`, as shares of the figure from its bottom left corner, and
    the same corners' `limits` in the panel's own coordinates.
    """
    with _in_any_script():
        figure = drawing()
        figure.savefig(path, dpi=DOTS_PER_INCH, format="png", pil_kwargs={"compress_level": 1})
    return [
        {"box": list(axes.get_position().extents), "limits": list(axes.viewLim.extents)}
        for axes in figure.axes
        if axes.get_gid() == READABLE
    ]


def save_for_print(drawing: Drawing, path: Path) -> None:
    """In the one of the FORMATS that the name ends in. Text stays text, so it can be edited."""
    from matplotlib import rc_context

    with _in_any_script(), rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        drawing().savefig(
            path, dpi=DOTS_IN_PRINT, format=path.suffix[1:].lower(), bbox_inches="tight"
        )
