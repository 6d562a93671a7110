"""What a researcher sees in an editor and in `help()`, and what the functions will take."""

import doctest
import inspect
import re
from dataclasses import replace
from pathlib import Path

import jedi
import numpy as np
import pytest
import torch
from absorbing import along_straight_rays, as_gathers
from algorithms import ALGORITHMS, assert_close_to_the_usual
from surveys import crosshole, gathers_for, gradient_times, noisy_picks, surface_line

import torchtomo as tt
from torchtomo.io.records.load import write_records

NAMES = sorted(set(tt.__all__) - {"__version__", "DataWarning", "InputError"})
SURVEY = crosshole()
PICKS = noisy_picks(SURVEY, gradient_times(SURVEY), 3e-5)
COARSE = tt.InvertOptions(cell_size=3.0, iterations=2)


def test_an_editor_finds_every_public_name_without_running_anything():
    project = jedi.Project(Path(tt.__file__).parent.parent)
    completions = jedi.Script("import torchtomo\ntorchtomo.", project=project).complete()
    found = {completion.name: completion for completion in completions}
    assert set(NAMES) <= set(found)
    assert "Invert first-arrival picks" in found["invert"].docstring()


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_is_explained_and_every_function_has_an_example(name):
    public = getattr(tt, name)
    text = inspect.getdoc(public)
    explained = re.findall(r"^((?:\*?\w+, )*\*?\w+)(?: :.*)?\n    \S", text, re.MULTILINE)
    assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", " ".join(explained)))
    assert inspect.isclass(public) or ">>>" in text


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    """What the docstrings' examples take to be in the working folder."""
    folder = tmp_path_factory.mktemp("examples")
    line = surface_line(4, 24)
    time = gradient_times(line, 600, 50)
    (folder / "shots").mkdir()
    gathers = gathers_for(line, time, shots=4, period=0.012, interval=5e-4, samples=300)
    write_records(gathers, folder / "shots" / "line.sgy")
    again = gathers_for(line, time, shots=4, period=0.012, interval=5e-4, samples=300, seed=1)
    write_records([*gathers, *again], folder / "repeated.sgy")
    response = along_straight_rays(crosshole(), 12, lambda *_: (2200, 1 / 20))
    write_records(as_gathers(crosshole(), response), folder / "panel.sgy")
    tt.write_picks(PICKS, folder / "crosshole.csv")
    (folder / "topography.csv").write_text("x,z\n0,102.5\n50,104\n")
    image = tt.image(PICKS, tt.ImageOptions(method="iterated"), inversion=COARSE)
    tt.write_result(image.tomogram, folder / "result")
    tt.write_image(image, folder / "image", volume=True)
    return folder


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.slow
def test_the_examples_run_as_written(example_files, monkeypatch):
    monkeypatch.chdir(example_files)
    runner = doctest.DocTestRunner(verbose=False)
    for public in [tt, *(getattr(tt, name) for name in NAMES)]:
        names = {"tt": tt, "np": np, "torch": torch}
        text = inspect.getdoc(public)
        runner.run(doctest.DocTestParser().get_doctest(text, names, public.__name__, None, None))
    assert runner.failures == 0
    assert runner.tries > 70


def test_a_message_names_the_argument_in_python_and_the_flag_in_the_command(tmp_path, cli):
    with pytest.raises(tt.InputError, match=r"`water_bottom` needs `water_velocity`;"):
        tt.InvertOptions(water_bottom=[[0, -5], [9, -5]])
    tt.write_picks(PICKS, picks := tmp_path / "picks.csv")
    (bottom := tmp_path / "bottom.csv").write_text("x,z\n0,-5\n9,-5\n")
    invert = ("invert", picks, "-o", tmp_path / "out")
    assert "--water-bottom needs --water-velocity;" in cli.refuses(
        *invert, "--water-bottom", bottom
    )
    assert "need --method gauss-newton\n" in cli.refuses(*invert, "--method", "sirt", "--blocky")


def test_the_library_names_no_flags():
    """Only the command's own messages may, since a flag means nothing in Python."""
    root = Path(tt.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("cli/*.py")):
        text = re.sub(r"`torchtomo [^`]*`", "", path.read_text(encoding="utf-8"))
        assert re.findall(r"(?<!-)--[a-z][a-z-]+", text) == [], path


@pytest.mark.parametrize("plain", [np.asarray, torch.Tensor.tolist])
@pytest.mark.slow
def test_arrays_and_lists_do_for_tensors(plain):
    grid = tt.Grid.spanning(x=(-3, 18), z=(-27, 3), spacing=3)
    gather = gathers_for(SURVEY, PICKS.time, shots=12)[0]
    start = (1400 - 30 * grid.nodes()[0]).float()
    log = (torch.tensor([[0.0, -4], [0, -20]]), torch.tensor([1600.0, 2000]), torch.ones(2) * 20)
    ground = torch.tensor([[-5.0, 0], [20, 1]])

    def results(given):
        survey = tt.Survey(given(SURVEY.sources), given(SURVEY.receivers))
        picks = tt.Picks(survey, given(PICKS.time), given(PICKS.error), given(PICKS.time * 0 + 1))
        options = tt.InvertOptions(
            grid=grid,
            iterations=2,
            start=given(start),
            topography=given(ground),
            known=tt.KnownVelocities(*map(given, log)),
            bounds=given(torch.tensor([900.0, 4000])),
        )
        records = tt.Gather(given(gather.traces), gather.interval, gather.survey)
        wavelet = given(gather.traces[0, 180:260])
        return (
            tt.invert(picks, options).velocity.nan_to_num(),
            tt.traveltimes(given(1 / start), grid, survey),
            tt.pick(records, tt.PickOptions(notch=given(torch.tensor([50.0, 150])))).time,
            tt.find_events(records, tt.MoveoutOptions(wavelet=wavelet))[0].events[0].time,
            tt.layered_times(*map(given, (1 / log[1], log[2][:1], log[2])))[0],
        )

    for ours, theirs in zip(results(torch.clone), results(plain), strict=True):
        assert torch.allclose(ours.double(), theirs.double(), rtol=1e-3)


def test_picks_are_indexed_like_an_array():
    picks = PICKS.with_columns(note=[f"row {row}" for row in range(len(PICKS))])
    for rows, expected in [(3, [3]), (-1, [143]), (np.int64(5), [5]), ([7, 2], [7, 2]), ([], [])]:
        assert picks[rows].columns["note"] == [f"row {row}" for row in expected]
        assert picks[rows].time.tolist() == PICKS.time[expected].tolist()
    assert len(picks[PICKS.time.numpy() > 0.01]) == (PICKS.time > 0.01).sum()


def test_grids_compare_by_their_nodes_and_their_ground():
    grid = tt.Grid.spanning(x=(0, 2), z=(-2, 0), spacing=1)
    assert grid.with_surface([0, -0.5, 0]) == grid.with_surface(torch.tensor([0, -0.5, 0]))
    assert grid.with_surface([0, -0.5, 0]) != grid.with_surface([0, 0, 0]) != grid


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "synthetics"])
def test_double_precision_as_the_default_changes_nothing(name):
    torch.set_default_dtype(torch.float64)
    try:
        double = ALGORITHMS[name]().detach()
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close_to_the_usual(double, name)


def test_a_saved_table_gives_back_flags_and_numbers_and_keeps_the_users_text(tmp_path):
    time = PICKS.time.index_fill(0, torch.tensor(9), 0.02)
    picks = replace(PICKS, time=time).with_columns(
        shot=["007"] * len(PICKS), event=["P"] * len(PICKS)
    )
    made = tt.invert(picks, replace(COARSE, iterations=5))
    tt.write_result(made, tmp_path / "result")
    columns = tt.read_result(tmp_path / "result").picks.columns
    assert [row for row, is_outlier in enumerate(columns["outlier"]) if is_outlier] == [9]
    assert torch.allclose(columns["residual_s"], made.picks.columns["residual_s"])
    assert (columns["shot"][0], columns["event"][0]) == ("007", "P")
