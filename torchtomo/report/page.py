"""One HTML file that works offline, with each figure also saved beside it."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchtomo.drawing.units import show_time
from torchtomo.output_processes import Job, carry_out
from torchtomo.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    name: str  # of the figure's file
    heading: str
    text: str
    figure: "Figure | Job"  # or the job that draws it


_UNITS = {"_m_s": "m/s", "_m": "m", "_s": "s", "_hz": "Hz"}


def _shown(value: object, unit: str) -> str:
    if isinstance(value, list | tuple):
        return (
            f"{', '.join(_shown(item, '') for item in value)} {unit}".strip() if value else "none"
        )
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return "none" if value is None else str(value)
    if unit == "s":
        return show_time(value)
    return f"{value:.{'4g' if isinstance(value, float) and abs(value) < 1000 else '0f'}} {unit}".strip()


def _row(name: object, value: object) -> tuple[str, str]:
    """An entry of summary.json as it is read aloud: the unit moves from the name's ending to the value."""
    ending = next((ending for ending in _UNITS if str(name).endswith(ending)), "")
    return str(name).removesuffix(ending).replace("_", " "), _shown(value, _UNITS.get(ending, ""))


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
            yield Job(
                "torchtomo.drawing.figure:save_figure",
                section.figure,
                folder / f"{section.name}.png",
            )

    carry_out(jobs())
    images = {
        s.name: base64.b64encode((folder / f"{s.name}.png").read_bytes()).decode() for s in done
    }
    environment = Environment(
        loader=PackageLoader("torchtomo.report"), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("report.html").render(
        title=title,
        verdict=verdict,
        notices=notices,
        sections=done,
        images=images,
        tables={
            heading: [_row(*entry) for entry in rows.items()] for heading, rows in tables.items()
        },
        version=__version__,
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
