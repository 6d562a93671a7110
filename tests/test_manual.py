"""The manual's commands and examples, and the notebooks, run as written."""

import re
from dataclasses import replace
from pathlib import Path

import nbclient
import nbformat
import pytest
import rasterio
import torch
from examples import site_rock, write_examples
from files import shot
from flat_layers import arrivals
from pictures import PICTURES, TUTORIALS, run_page
from surveys import gathers_for, gradient_times, points, spaced, surface_line

import torchtomo as tt
from torchtomo.cli import commands
from torchtomo.io.records.load import write_records
from torchtomo.io.tables.picks import picks_columns
from torchtomo.io.tables.writing import write_table

ROOT = Path(__file__).parent.parent
GUIDES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [*GUIDES, *sorted((ROOT / "docs" / "tutorials").glob("*.md")), ROOT / "CHANGELOG.md"]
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


def make_holes():
    down = spaced(-1, -23, 12)
    survey = tt.Survey.all_pairs(points(0, down[::2]), points(14, down))
    time = gradient_times(survey)
    gathers = gathers_for(survey, time, shots=6, second=1.5 * time)
    write_records(
        [replace(gather, record=k) for k, gather in enumerate(gathers)], Path("crosshole.sgy")
    )
    rows = arrivals([1500.0, 2000, 3500], [500.0, 1000])
    Path("arrivals.csv").write_text(
        "offset_m,time_s\n" + "".join(f"{x},{t:.3f}\n" for x, t, _, _ in rows)
    )


@pytest.mark.manual
def test_every_example_runs_and_the_tutorials_find_their_ground(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_line()
    make_holes()
    write_examples(tmp_path)
    tutorials = [ROOT / "docs" / "tutorials" / f"{name}.md" for name in TUTORIALS]
    assert set(tutorials) == set((ROOT / "docs" / "tutorials").iterdir())
    names = {}
    assert sum(run_page(page, names) for page in tutorials) > 12
    assert all(Path(made).is_file() for made in PICTURES.values())

    layers = tt.read_result("line").layers
    assert float(layers.depth[1, (layers.x - 55).abs().argmin()]) == pytest.approx(10, rel=0.1)
    for name, centre in (("panel", {"x": 11, "z": -16}), ("pillar", {"x": 1.5, "y": 1})):
        (zone,) = tt.read_result(name).summary["anomalies"]
        assert {axis: zone[axis] for axis in centre} == pytest.approx(centre, abs=0.4)
    with rasterio.open("rock.tif") as file:
        assert file.crs.to_epsg() == 27700
        for x, y in ((45, 48), (45, 25), (10, 70)):
            depth = next(file.sample([(423600 + x, 565200 + y)]))[1]
            assert depth == pytest.approx(float(site_rock(*torch.tensor([x, y]))), rel=0.08)
    # Two lines all but fix a plane, so it takes a channel to show the range widen between them.
    rock = tt.profile(tt.read_result("site"), velocity=1600, depth=3).depth_to_velocity
    width = (rock["depth_greatest"] - rock["depth_least"]) / rock["depth"]
    is_on_a_line = rock["line_number"] > 0
    assert width[~is_on_a_line].nanquantile(0.9) > 1.5 * width[is_on_a_line].nanmedian()
    average = tt.read_result("downhole").summary["profile"]["average_velocity_m_s"]
    assert average == pytest.approx(30 / (6 / 180 + 13 / 320 + 11 / 600), rel=0.02)
    assert names["found"].parameters.tolist() == pytest.approx(
        [2000, 25, 0.25, 11, -16, 4], rel=0.1
    )
    assert sum(run_page(page, names) for page in GUIDES) > 12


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


def test_the_help_lists_every_command_once_with_the_main_job_first(cli):
    listed = re.findall(r"^  ([a-z]+)  ", cli("--help").out, re.MULTILINE)
    assert listed[0] == "run"
    assert sorted(listed) == sorted(commands.commands)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {tt.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {tt.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
