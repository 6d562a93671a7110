"""Make the pictures of the README and the tutorials, by running the tutorials as they are written.

Usage: python scripts/pictures.py. It also runs them for the tests.
"""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import matplotlib
from examples import write_examples
from PIL import Image

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.data.gather import beside_picks
from torchtomo.drawing.figure import new_figure
from torchtomo.drawing.gathers import draw_picked_gather

DOCS = Path(__file__).resolve().parent.parent / "docs"
TUTORIALS = (
    "depth-to-rock",
    "site",
    "crosshole",
    "downhole",
    "monitoring",
    "pillar",
    "own-picks",
    "own-model",
)
# Each picture, and the file that a tutorial makes it as.
PICTURES = {
    "line-gathers": "line/gathers.png",
    "line-section": "line/velocity.png",
    "line-grounds": "line/models.png",
    "line-uncertainty": "line/uncertainty.png",
    "site-map": "site/rock_map.png",
    "site-line": "line4.png",
    "panel": "panel.png",
    "panel-checkerboard": "panel-checked/checkerboard.png",
    "downhole": "downhole/profile.png",
    "monitoring": "monitoring/changes.png",
    "pillar": "pillar.png",
    "own-picks": "comparison.png",
    "own-model": "own-model.png",
}
WIDEST = 1100  # pixels


def run_page(page: Path, names: dict[str, object]) -> int:
    """Its Python, and its commands, whose number is returned. It works in the present folder."""
    commands = 0
    for language, block in re.findall(
        r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(block, names)
        for line in block.splitlines():
            # `review` serves until it is stopped, and `doctor` has a test of its own.
            if re.match("torchtomo (?!review|doctor)", line):
                status = main(shlex.split(line, comments=True)[1:])
                assert status == 0, f"{page.name}: {line}"
                commands += 1
    return commands


def draw_the_overview(path: Path) -> None:
    """One shot with its picks, above the section."""
    tomogram = tt.read_result("line")
    figure = new_figure(6.3)
    gather = beside_picks(tt.read_records("line.sgy")[3], tomogram.picks)
    records = figure.add_axes((0.08, 0.57, 0.82, 0.38))
    draw_picked_gather(records, gather._replace(title="One of nine shots, picked automatically"))
    records.legend(loc="lower center", ncols=3)
    tomogram.plot(
        title="The ground that the picks favour", ax=figure.add_axes((0.08, 0.09, 0.82, 0.35))
    )
    figure.savefig(path, dpi=110)


def keep(made: Path, name: str) -> None:
    """Small enough for the repository."""
    with Image.open(made) as picture:
        picture.thumbnail((WIDEST, WIDEST))
        picture.convert("RGB").save(DOCS / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_examples(Path())
        for tutorial in TUTORIALS:
            run_page(DOCS / "tutorials" / f"{tutorial}.md", {})
        draw_the_overview(Path("overview.png"))
        for name, made in (PICTURES | {"overview": "overview.png"}).items():
            keep(Path(made), name)
