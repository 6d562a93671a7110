"""Add a profile or statics to a result folder: their tables, and a section of its report."""

import base64
import json
import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from torchtomo.columns.profile import Profile, profile_drawing
from torchtomo.columns.statics import Statics, statics_drawing
from torchtomo.drawing.figure import save_figure
from torchtomo.errors import InputError
from torchtomo.io.results.folder import REPORT, SUMMARY, check_folder, read_summary
from torchtomo.io.tables.picks import listed
from torchtomo.io.tables.writing import write_table
from torchtomo.paths import existing_file, staged
from torchtomo.report import captions
from torchtomo.report.page import Section

# Every release's report has its tables after its figures, and this once.
_TABLES = '<div class="tables">'


class Addition(NamedTuple):
    """All that one command adds."""

    section: Section
    tables: Mapping[str, Mapping[str, list]]  # by file name; one with no columns is removed
    summary: Mapping[str, Any]


def of_profile(found: Profile) -> Addition:
    """Its first table is the profile itself."""
    text = " ".join([*found.verdict(), captions.PROFILE])
    each = {"profile.csv": found.table, "depth_to_velocity.csv": found.depth_to_velocity}
    tables = {
        file: {name: listed(values) for name, values in table.items()}
        for file, table in each.items()
    }
    summary = {
        "position_m": found.place.tolist(),
        "trusted_depth_m": found.trusted_depth,
        "average_depth_m": found.average_depth,
        "average_velocity_m_s": found.average_velocity,
        "average_velocity_std_m_s": found.average_velocity_std,
        "interfaces_m": found.interfaces.tolist(),
        "interfaces_std_m": found.interfaces_std.tolist(),
        "chosen_velocity_m_s": found.chosen_velocity,
    }
    return Addition(Section("profile", "Profile", text, profile_drawing(found)), tables, summary)


def of_statics(found: Statics) -> Addition:
    """Its one table says which rows are sources."""
    text = " ".join([*found.verdict(), captions.STATICS])
    kind = ["source" if each else "receiver" for each in found.is_source.tolist()]
    table = {"kind": kind} | {name: listed(values) for name, values in found.table.items()}
    summary = {"datum_m": found.datum, "replacement_velocity_m_s": found.replacement_velocity}
    section = Section("statics", "Refraction statics", text, statics_drawing(found))
    return Addition(section, {"statics.csv": table}, summary)


def _with_section(page: str, section: Section, notices: Sequence[str], image: bytes) -> str:
    """In place of any earlier one of its name. The rest of the page stays as it is."""
    opening = f'<section id="{section.name}">'
    page = re.sub(f"{opening}.*?</section>\n", "", page, flags=re.DOTALL)
    parts = [
        opening,
        f"<h2>{escape(section.heading)}</h2>",
        *(f'<div class="box warning"><p>{escape(notice)}</p></div>' for notice in notices),
        f"<p>{escape(section.text)}</p>",
        f'<img alt="{escape(section.heading)}" src="data:image/png;base64,'
        f'{base64.b64encode(image).decode()}">',
        "</section>",
        _TABLES,
    ]
    return page.replace(_TABLES, "\n".join(parts), 1)


def _extend_report(report: Path, section: Section, notices: Sequence[str], scratch: Path) -> None:
    """Write the longer report and the section's figure into `scratch`."""
    page = report.read_text(encoding="utf-8", errors="replace")
    if _TABLES not in page:
        raise InputError(f"{report} has been changed, so no section can be added; make it again")
    figure = scratch / f"{section.name}.png"
    save_figure(section.drawing, figure)
    page = _with_section(page, section, notices, figure.read_bytes())
    (scratch / report.name).write_text(page, encoding="utf-8")


def add_to_result(folder: Path, addition: Addition, notices: Sequence[str]) -> None:
    """Whole or not at all. The model and the picks are not touched."""
    section = addition.section
    summary = read_summary(folder)
    has_report = REPORT in summary["files"]
    figures = [f"{section.name}.png"] if has_report else []
    tables = {name: table for name, table in addition.tables.items() if table}
    check_folder(folder, (), [*figures, *tables])
    stale = set(summary["files"]) & set(addition.tables) - set(tables)
    summary["files"] = sorted({*summary["files"], *figures, *tables} - stale)
    summary[section.name] = {**addition.summary, "warnings": list(notices)}
    with staged(folder, remove=stale) as scratch:
        if has_report:
            _extend_report(existing_file(folder / REPORT), section, notices, scratch)
        for name, table in tables.items():
            write_table(scratch / name, table)
        (scratch / SUMMARY).write_text(json.dumps(summary, indent=2), encoding="utf-8")
