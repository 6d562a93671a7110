"""One HTML file that works offline, with each figure also saved beside it."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchtomo.helpers import Job, carry_out
from torchtomo.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    name: str  # of the figure's file
    heading: str
    text: str
    figure: "Figure | Job"  # or the job that draws it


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
    sections: Iterable[Section],
    tables: Mapping[str, Mapping[str, object]],
) -> None:
    """All text is escaped, so file names and header text stay text."""
    done = []

    def jobs() -> Iterator[Job]:
        for section in sections:
            done.append(section)
            yield Job("torchtomo.drawing.figure:save_figure", section.figure, folder / f"{section.name}.png")

    carry_out(jobs())
    images = {s.name: base64.b64encode((folder / f"{s.name}.png").read_bytes()).decode() for s in done}
    environment = Environment(loader=PackageLoader("torchtomo.report"), autoescape=True, undefined=StrictUndefined)
    environment.filters["shown"] = _shown
    page = environment.get_template("report.html").render(
        title=title,
        verdict=verdict,
        notices=notices,
        sections=done,
        images=images,
        tables=tables,
        version=__version__,
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
