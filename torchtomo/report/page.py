"""One HTML file that works offline, with each figure also saved beside it."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from torchtomo.version import __version__


@dataclass(frozen=True)
class Section:
    name: str  # of the figure's file
    heading: str
    text: str
    figure: Figure


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=110, format="png", pil_kwargs={"compress_level": 3})


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return "none" if value is None else str(value)


def write_page(
    folder: Path,
    title: str,
    verdict: Sequence[str],
    notices: Sequence[str],
    sections: Sequence[Section],
    tables: Mapping[str, Mapping[str, object]],
) -> None:
    """All text is escaped, so file names and header text stay text."""
    images = {}
    for section in sections:
        save_figure(section.figure, path := folder / f"{section.name}.png")
        images[section.name] = base64.b64encode(path.read_bytes()).decode()
    environment = Environment(loader=PackageLoader("torchtomo.report"), autoescape=True, undefined=StrictUndefined)
    environment.filters["shown"] = _shown
    page = environment.get_template("report.html").render(
        title=title,
        verdict=verdict,
        notices=notices,
        sections=sections,
        images=images,
        tables=tables,
        version=__version__,
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
