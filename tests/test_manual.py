"""The manual's commands and examples, and the notebooks, run as written."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import nbclient
import nbformat
import pytest
import torch
from files import shot
from surveys import gathers_for, gradient_times, points, spaced, surface_line
from test_phases import arrivals

import torchtomo as tt
from torchtomo.cli import commands
from torchtomo.io.load import write_records
from torchtomo.io.picks import picks_columns
from torchtomo.io.table import write_table

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def make_line():
    survey = surface_line(4, 20)
    time = gradient_times(survey, 600, 50)
    Path("shots").mkdir()
    for k, gather in enumerate(
        gathers_for(survey, time, shots=4, period=0.012, interval=5e-4, samples=300)
    ):
        source, receivers = (
            float(gather.survey.sources[0, 0]),
            gather.survey.receivers[:, 0].tolist(),
        )
        shot(Path(f"shots/{k}.sg2"), gather.traces.numpy(), source, receivers, SAMPLE_INTERVAL=5e-4)
    keys = {"file": [f"{k // 20}.sg2" for k in range(80)], "trace": torch.arange(80) % 20}
    for name in ("geometry.csv", "mine.csv"):
        write_table(name, picks_columns(tt.Picks(survey, time, columns=keys)))
    Path("ground.csv").write_text("x,z\n-5,100\n65,102\n")


def make_holes():
    down = spaced(-1, -23, 12)
    survey = tt.Survey.all_pairs(points(0, down[::2]), points(14, down))
    time = gradient_times(survey)
    gathers = gathers_for(survey, time, shots=6, second=1.5 * time)
    write_records(
        [replace(gather, record=k) for k, gather in enumerate(gathers)], Path("crosshole.sgy")
    )
    Path("hole1.csv").write_text("x,y,z\n0,0,0\n")
    Path("hole2.csv").write_text("depth,inclination,azimuth,x,y,z\n0,0,90,14,0,0\n30,1,90,,,\n")
    Path("sonic.csv").write_text("x,depth,velocity\n0,4,1600\n0,20,2000\n")
    rows = arrivals([1500.0, 2000, 3500], [500.0, 1000])
    Path("arrivals.csv").write_text(
        "offset_m,time_s\n" + "".join(f"{x},{t:.3f}\n" for x, t, _, _ in rows)
    )


@pytest.mark.manual
def test_every_example_runs(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    make_line()
    make_holes()
    names, ran = {}, 0
    for page in PAGES:
        for language, block in re.findall(
            r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
        ):
            if language == "python":
                exec(block, names)
            for line in block.splitlines():
                # `review` serves until it is stopped, and has tests of its own.
                if line.startswith("torchtomo ") and not line.startswith("torchtomo review"):
                    cli(*shlex.split(line, comments=True)[1:])
                    ran += 1
    assert ran > 12
    assert tt.read_result("line1").grid.surface.min() > 99


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, timeout=600)
    assert any(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_options_and_links_exist(page):
    text = page.read_text(encoding="utf-8")
    real = {
        name
        for c in commands.commands.values()
        for p in c.params
        for name in (*p.opts, *p.secondary_opts)
    }
    assert set(re.findall(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*(?![\w-])", text)) <= real | {
        "--help",
        "--nproc-per-node",
        "--run",
    }
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in linked.read_text(
                encoding="utf-8"
            ).lower().replace("-", " ")


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in tt.__all__ if f"`{name}`" not in text] == ["__version__"]
