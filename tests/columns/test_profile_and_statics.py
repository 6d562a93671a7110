"""Profiles and statics, against vertical times through known ground."""

import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from solvers import marched_times
from surveys import crosshole, gradient_times, noisy_picks, points, spaced, surface_line

import torchtomo as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")

SOIL, ROCK = 500.0, 2000.0


def rock_depth(x):
    return 4 + 1.2 * np.sin(x / 9)


@pytest.fixture(scope="module")
def soil_on_rock():
    line = surface_line(8, 30)
    time = marched_times(
        line, lambda x, z: np.where(-z < rock_depth(x), SOIL, ROCK), spacing=0.1, below=6
    )
    return tt.invert(noisy_picks(line, time, 1e-4), tt.InvertOptions(layers=1, cell_size=1.5))


def gradient_time(depth):
    """Straight down through 600 m/s plus 50 m/s for each metre."""
    return math.log(1 + 50 * depth / 600) / 50


@pytest.fixture(scope="module")
def gradient():
    line = surface_line(6, 20)
    picks = noisy_picks(line, gradient_times(line, 600, 50), 1e-4)
    return tt.invert(picks, tt.InvertOptions(cell_size=(2.0, 1.0), rays="curved", smoothness=0.5))


def test_a_downhole_average_is_far_better_known_than_its_intervals():
    hole = tt.Survey.all_pairs(points([1.0], 0), points(0, spaced(-1, -30, 30)))
    time = marched_times(hole, lambda x, z: np.select([z > -6, z > -15], [180.0, 320], 500))
    tomogram = tt.invert(noisy_picks(hole, time, 3e-4))
    found = tt.profile(tomogram)
    true = 30 / (6 / 180 + 9 / 320 + 15 / 500)
    assert found.average_depth == 30
    assert found.average_velocity == pytest.approx(true, rel=0.01)
    assert abs(found.average_velocity - true) < 2.5 * found.average_velocity_std < 0.025 * true
    assert found.interfaces.tolist() == pytest.approx([6, 15], abs=0.5)
    assert "Vs30" in found.verdict()[0]


def test_smooth_ground_gives_its_average_and_the_depth_to_a_velocity(gradient):
    found = tt.profile(gradient, 30, depth=10, velocity=900)
    assert found.average_velocity == pytest.approx(10 / gradient_time(10), rel=0.02)
    assert found.average_velocity_std < 0.02 * found.average_velocity
    rows = found.depth_to_velocity
    middle = (rows["x"] > 10) & (rows["x"] < 48)
    assert (rows["depth"][middle] - 6).abs().max() < 0.6
    assert ((rows["depth_least"] < 6) & (rows["depth_greatest"] > 6))[middle].float().mean() > 0.9
    assert tt.profile(gradient, velocity=9000).depth_to_velocity["depth"].isnan().all()


def test_an_average_never_reaches_below_the_trusted_depth_in_silence(soil_on_rock):
    usual = tt.profile(soil_on_rock, 30)
    assert usual.average_depth == usual.trusted_depth < 15
    with pytest.warns(tt.DataWarning, match="partly a guess"):
        deep = tt.profile(soil_on_rock, 30, depth=30)
    assert deep.average_velocity_std / deep.average_velocity > 0.08
    assert "a guess" in deep.verdict()[0]


def test_statics_match_the_vertical_times_through_the_soil(soil_on_rock):
    found = tt.statics(soil_on_rock, datum=-10, replacement_velocity=1800)
    rows = found.table
    depth = torch.from_numpy(rock_depth(rows["x"].numpy()))
    true = -depth / SOIL - (10 - depth) / 1800
    miss = (rows["static_s"] - true)[(rows["x"] > 4) & (rows["x"] < 53)]
    assert miss.square().mean().sqrt() < 3e-4
    assert ((rows["static_s"] - true).abs() <= 2 * rows["static_std_s"]).float().mean() > 0.85
    assert found.is_source.sum() == 8
    assert tt.statics(soil_on_rock).replacement_velocity == pytest.approx(ROCK, rel=0.03)


def test_statics_in_3d_count_from_a_buried_shot():
    area = torch.cartesian_prod(spaced(0, 40, 7), spaced(0, 40, 7))
    shots = points([2.0, 38, 2, 38, 21], [2.0, 2, 38, 38, 19], [0.0, 0, 0, 0, -3])
    survey = tt.Survey.all_pairs(shots, points(*area.T, 0))
    picks = noisy_picks(survey, gradient_times(survey, 600, 50), 1e-4)
    options = tt.InvertOptions(cell_size=(5.0, 1.5), layout="surface", iterations=6)
    rows = tt.statics(tt.invert(picks, options), datum=2, replacement_velocity=1e3, base=-6).table
    above = torch.tensor([gradient_time(-z) for z in rows["z"].tolist()])
    true = 8 / 1e3 - (gradient_time(6) - above)
    assert (rows["static_s"] - true).abs().max() < 4e-4


def test_the_commands_add_to_a_folder_and_leave_the_model_alone(soil_on_rock, cli, tmp_path):
    tt.write_result(soil_on_rock, folder := tmp_path / "line")
    before = {name: (folder / name).read_bytes() for name in ("model.nc", "picks.csv")}
    cli("profile", folder, "--at", 20, "--velocity", 1500)
    with (folder / "depth_to_velocity.csv").open() as file:
        row = min(csv.DictReader(file), key=lambda row: abs(float(row["x"]) - 30))
    assert float(row["depth"]) == pytest.approx(rock_depth(float(row["x"])), abs=0.4)
    cli("statics", folder, "--datum", 0)
    (tmp_path / "hole.csv").write_text("depth,inclination,azimuth,x,y,z\n0,10,90,20,0,0\n")
    cli("profile", folder, "--hole", tmp_path / "hole.csv", "--depth", 30)

    page = (folder / "report.html").read_text()
    assert page.count("<h2>Profile</h2>") == page.count("<h2>Refraction statics</h2>") == 1
    assert "partly a guess" in page
    assert set(json.loads((folder / "summary.json").read_text())["files"]) == {
        path.name for path in folder.iterdir()
    }
    assert not (folder / "depth_to_velocity.csv").exists()
    assert before == {name: (folder / name).read_bytes() for name in before}
    assert "is also an input" in cli.refuses("statics", folder, "-o", folder / "picks.csv")
    assert "--at lies outside the model" in cli.refuses("profile", folder, "--at", 900)


def test_a_result_of_the_first_release_gives_a_profile(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "result_v1", tmp_path / "old")
    cli("profile", folder, "-o", tmp_path / "profile.csv")
    assert (tmp_path / "profile.csv").read_text().startswith("depth,z,velocity,velocity_std")


def test_a_model_with_no_ground_says_so():
    holes = crosshole(6)
    tomogram = tt.invert(tt.Picks(holes, gradient_times(holes)), tt.InvertOptions(cell_size=4.0))
    with pytest.raises(tt.InputError, match="need a ground surface"):
        tt.statics(tomogram)
    with pytest.warns(tt.DataWarning, match="count from the highest sensor, at z = -1 m"):
        tt.profile(tomogram)
