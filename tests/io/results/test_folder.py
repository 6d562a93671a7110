"""The main job from end to end, and the folder that it leaves."""

import csv
import errno
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
import xarray
from surveys import (
    crosshole,
    gathers_for,
    gradient_error,
    gradient_times,
    noisy_picks,
    seeded,
    surface_line,
)

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.io.records.load import write_records
from torchtomo.report import result as report

SURVEY = crosshole()
TIME = gradient_times(SURVEY)
NAME = "=<img src=x onerror=a>$_^$.sgy"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    write_records(gathers_for(SURVEY, TIME, shots=12), folder / NAME)
    tt.write_picks(noisy_picks(SURVEY, TIME, 3e-5), folder / "picks.csv")
    assert main(["run", str(folder / NAME), "-o", str(folder / "result"), "--cell-size", "1"]) == 0
    return folder


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_records_become_the_known_model(job):
    assert gradient_error(tt.read_result(job / "result")) < 0.02


def test_a_model_with_anomalies_is_recovered_from_synthetic_records():
    truth = tt.synthetic_survey("crosshole", generator := seeded(3))
    tomogram = tt.run(truth.records(generator), inversion=tt.InvertOptions(cell_size=0.8))
    true, crossed = truth.velocity_on(tomogram.grid), tomogram.coverage > 0
    error = (tomogram.velocity / true - 1)[crossed].square().mean().sqrt()
    assert error < min(0.04, 0.4 * true[crossed].std() / true[crossed].mean())
    assert tomogram.plot().axes[0].get_ylabel() == "elevation (m)"


def test_the_folder_holds_what_is_documented(job):
    with xarray.open_dataset(job / "result" / "model.nc") as model:
        assert {"velocity", "coverage", "quality", "residual", "velocity_std"} <= set(model)
        assert all("units" in variable.attrs for variable in model.variables.values())
        assert model["velocity"].dims == ("z", "x")
        assert (
            model["x"][0] <= 0,
            model["x"][-1] >= 14,
            model["z"][0] <= -23,
            model["z"][-1] >= -1,
        ) == (True,) * 4
    table = rows(job / "result" / "picks.csv")
    assert [int(row["trace"]) for row in table] == list(range(144))
    assert {
        "error_s",
        "accepted",
        "reason",
        "max_qf",
        "normalized_qf",
        "tau_s",
        "snr",
        "quality",
    } <= set(table[0])
    assert float(table[5]["residual_s"]) == pytest.approx(
        float(table[5]["time_s"]) - float(table[5]["predicted_s"])
    )
    assert json.loads((job / "result" / "summary.json").read_text())["format_version"] == 3


def test_the_report_is_self_contained_and_keeps_names_as_text(job):
    page = (job / "result" / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("<img") >= 7
    assert "&lt;img src=x" in page
    assert "http" not in page.replace("base64", "")[: page.index("data:image")]
    assert "absorbing ground" in page
    assert rows(job / "result" / "picks.csv")[0]["file"] == "'" + NAME


def test_predict_keeps_the_rows_and_matches_the_stored_fit(job, tmp_path, cli):
    (pairs := tmp_path / "pairs.csv").write_text(
        "id;source_x;source_z;receiver_x;receiver_z\nb;0;-1;14;-1\na;2,5;-20;9;-4\n"
    )
    cli("predict", job / "result", pairs, "-o", tmp_path / "out.csv")
    first, second = rows(tmp_path / "out.csv")
    assert (first["id"], second["source_x"]) == ("b", "2.5")
    assert float(first["predicted_s"]) == pytest.approx(
        float(rows(job / "result" / "picks.csv")[0]["predicted_s"]), rel=1e-4
    )
    exact = gradient_times(tt.Survey(torch.tensor([[2.5, -20]]), torch.tensor([[9.0, -4]])))
    assert float(second["predicted_s"]) == pytest.approx(float(exact), rel=0.02)
    pairs.write_text("source_x,source_z,receiver_x,receiver_z\n0,-1,130,-1\n")
    assert "x = 130 m is outside the grid" in cli.refuses(
        "predict", job / "result", pairs, "-o", tmp_path / "out.csv"
    )


def test_exports_hold_the_same_numbers(job, tmp_path, cli):
    tomogram = tt.read_result(job / "result")
    for ending in ("vtk", "xyz", "sgt"):
        cli("export", job / "result", "-o", tmp_path / f"a.{ending}")
    raw, size = (tmp_path / "a.vtk").read_bytes(), tomogram.grid.size
    places = np.frombuffer(raw.split(b" double\n")[1], ">f8", 3 * size).reshape(-1, 3)
    speeds = np.frombuffer(raw.split(b"LOOKUP_TABLE default\n")[1], ">f4", size)
    table = np.genfromtxt(tmp_path / "a.xyz", names=True)
    model = tomogram.to_xarray()["velocity"]
    assert model.sel(x=places[50, 0], z=places[50, 2]) == speeds[50]
    assert float(model.sel(x=table["x"][70], z=table["z"][70])) == pytest.approx(
        table["velocity"][70]
    )
    assert torch.allclose(
        tt.read_picks(tmp_path / "a.sgt").time, tomogram.picks.time[tomogram.picks.usable]
    )


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_run_leaves_the_earlier_result_whole(job, tmp_path, cli, monkeypatch, failure):
    def fail(*_):
        raise failure

    folder = shutil.copytree(job / "result", tmp_path / "result")
    before = contents(folder)
    monkeypatch.setattr(report, "write_report", fail)
    cli.refuses("invert", job / "picks.csv", "-o", folder, "--cell-size", 2, "--iterations", 1)
    assert contents(folder) == before


def test_a_new_result_replaces_only_its_own_files(job, tmp_path, cli):
    folder = shutil.copytree(job / "result", tmp_path / "result")
    (folder / "notes.txt").write_text("mine")
    cli(
        "invert",
        job / "picks.csv",
        "-o",
        folder,
        "--cell-size",
        2,
        "--method",
        "sirt",
        "--checkerboard",
    )
    assert (folder / "notes.txt").read_text() == "mine"
    assert ((folder / "gathers.png").exists(), (folder / "checkerboard.png").exists()) == (
        False,
        True,
    )


def test_inputs_and_other_peoples_files_are_never_overwritten(job, cli):
    assert "also an input" in cli.refuses(
        "invert", job / "result" / "picks.csv", "-o", job / "result"
    )
    assert "also an input" in cli.refuses("pick", job / NAME, "-o", job / NAME)
    assert "would be lost" in cli.refuses("run", job / NAME, "-o", job)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("summary.json", (b'"format_version": 3', b'"format_version": 7'), "version 7"),
        ("model.nc", (b"CDF", b"xxx"), "damaged"),
        ("draws.nc", (b"CDF", b"xxx"), "draws.nc is damaged"),
    ],
)
def test_a_newer_or_damaged_result_gets_a_message(job, tmp_path, name, change, cause):
    folder = shutil.copytree(job / "result", tmp_path / "result")
    (folder / name).write_bytes((folder / name).read_bytes().replace(*change))
    with pytest.raises(tt.InputError, match=cause):
        tt.read_result(folder)


def test_pick_takes_the_users_controls(job, tmp_path, cli):
    cli(
        "pick",
        job / NAME,
        "-o",
        tmp_path / "p.csv",
        "--exclude",
        f"{NAME}:3,5-6",
        "--band",
        50,
        4000,
    )
    assert [int(row["trace"]) for row in rows(tmp_path / "p.csv") if row["accepted"] == "0"] == [
        3,
        5,
        6,
    ]
    assert "matches no trace" in cli.refuses(
        "pick", job / NAME, "-o", tmp_path / "p.csv", "--exclude", "other:3"
    )
    assert "--device cpu" in cli.refuses(
        "pick", job / NAME, "-o", tmp_path / "p.csv", "--device", "cuda:99"
    )


@pytest.mark.slow
def test_the_demo_finds_its_own_model(tmp_path, cli):
    cli("demo", "-o", tmp_path / "demo")
    tomogram = tt.read_result(tmp_path / "demo")
    assert (tomogram.velocity / tomogram.extras["true_velocity"] - 1)[
        tomogram.coverage > 0
    ].abs().median() < 0.06


def test_info_and_help_start_without_torch(job):
    code = "import sys; from torchtomo.cli import main; main(['info', sys.argv[1]]); "
    code += "main(['run', '-h']); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, job / NAME], text=True).endswith(
        "False\n"
    )


def test_a_result_without_a_report_is_whole_and_leaves_no_stale_page(tmp_path, cli):
    survey = surface_line(4, 12)
    picks = noisy_picks(survey, gradient_times(survey, 600, 50), 1e-4)
    tt.write_picks(picks, table := tmp_path / "picks.csv")
    words = ("invert", table, "-o", folder := tmp_path / "line", "--cell-size", 3)
    quick = ("--rays", "straight", "--iterations", 2)
    cli(*words, *quick)
    model = (folder / "model.nc").read_bytes()
    assert cli(*words, *quick, "--no-report").err.endswith(f"result: {folder}\n")
    kept = {"model.nc", "draws.nc", "depth_to_rock.csv", "picks.csv", "summary.json"}
    assert {path.name for path in folder.iterdir()} == kept
    assert (folder / "model.nc").read_bytes() == model
    assert cli("statics", folder).err.endswith(f"result: {folder}\n")
    assert {path.suffix for path in folder.iterdir()} == {".nc", ".csv", ".json"}
    assert "statics" in tt.read_result(folder).summary
