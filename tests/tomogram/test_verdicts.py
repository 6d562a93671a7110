"""The figures that a verdict gives, against grounds whose answers are known."""

import math
import re
from dataclasses import replace

import pytest
import torch
from scipy.stats import lognorm
from surveys import noisy_picks, points, spaced

import torchtomo as tt
from torchtomo.tomogram.layers import Layers, mean_velocity
from torchtomo.tomogram.verdicts.checkerboard import about_the_checkerboard
from torchtomo.tomogram.verdicts.ground import about_the_ground
from torchtomo.tomogram.verdicts.parts import RANGES
from torchtomo.tomogram.verdicts.site_class import ASCE, EUROCODE, about_vs30, class_chances

# A shear velocity of 150 + 12 × depth, m/s.
TOP, GRADIENT = 150.0, 12.0
VS30 = 30 * GRADIENT / math.log(1 + 30 * GRADIENT / TOP)


def ranges_in(text):
    """Each figure with the two ends of its range."""
    found = re.findall(r"([\d.]+)(?: m/s)? \(([\d.]+) to ([\d.]+)\)", text.replace(",", ""))
    return [tuple(map(float, each)) for each in found]


def downhole(factor=1.0, deepest=34):
    survey = tt.Survey.all_pairs([[2.0, 0]], points(0, 0, -spaced(1, deepest, deepest)))
    speeds = TOP * (TOP - GRADIENT * survey.receivers[:, 2])
    time = (1 + (GRADIENT * survey.offset) ** 2 / (2 * speeds)).acosh() / GRADIENT
    return noisy_picks(survey, time / factor, 3e-4 / factor, seed=round(factor))


@pytest.mark.filterwarnings("ignore:all picks share")
def test_a_downhole_test_leads_with_vs30_only_if_it_is_of_shear_waves(cli, tmp_path):
    tt.write_picks(downhole(), tmp_path / "hole.csv")
    printed = cli(
        "invert", tmp_path / "hole.csv", "--wave", "s", "--no-rivals", "-o", tmp_path / "s"
    )
    result = tt.read_result(tmp_path / "s")
    finding = result.verdict()[0]
    ((vs30, least, greatest),) = ranges_in(finding)
    assert least < VS30 < greatest < 1.05 * VS30
    assert finding.endswith("ground type C in Eurocode 8 (2004).")
    assert finding in printed.err
    assert printed.err.count(RANGES) == 1
    assert "The model rests on" not in printed.err
    assert tt.profile(result).average_velocity == pytest.approx(vs30, abs=0.5)
    page = (tmp_path / "s" / "report.html").read_text()
    assert page.index('<section id="log">') < page.index('<section id="velocity">')

    unknown = replace(result, picks=result.picks.with_columns(wave=[""] * len(result.picks)))
    assert "Eurocode" not in " ".join(unknown.verdict() + tt.profile(unknown).verdict())
    assert tt.profile(unknown, wave="s").verdict()[0].startswith(finding)


@pytest.mark.filterwarnings("ignore:all picks share")
def test_moduli_give_a_table_by_depth_and_a_short_hole_a_wide_vs30():
    options = tt.InvertOptions(rivals=False)
    result = tt.moduli(downhole(2.0, 20), downhole(1.0, 20), options, density=2000)
    finding, table, *rest = result.verdict()
    ((_, least, greatest),) = ranges_in(finding)
    assert least < VS30 < greatest
    assert greatest > 1.1 * least
    assert "the rest of Vs30 is a guess" in " ".join(rest)
    assert "misses an S pick" in " ".join(rest)
    (row,) = (line for line in table.splitlines() if line.startswith("  10 to 15"))
    vs = TOP + 12.5 * GRADIENT
    expected = [2 * vs, vs, 1 / 3, 2000 * vs**2 / 1e6]
    assert [value for value, _, _ in ranges_in(row)] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("vs30", "european", "american"),
    [(150, "D", "E"), (179, "D", "DE"), (300, "C", "D"), (450, "B", "C"), (1600, "A", "A")],
)
def test_the_classes_are_those_of_the_codes(vs30, european, american):
    first, second = about_vs30(vs30, 1.0).findings
    assert f"ground type {european} in" in first
    assert f"it is site class {american}," in second


@pytest.mark.parametrize("code", [EUROCODE, ASCE])
def test_the_chances_of_the_classes_are_those_of_a_log_normal(code):
    slower = lognorm(0.1, scale=340).cdf([0, *code.limits, math.inf])
    assert class_chances(code, 340, 34) == pytest.approx(slower[1:] - slower[:-1], abs=1e-9)


def test_the_neighbouring_class_is_beyond_the_nearest_limit():
    assert "The chance of ground type B is 28%." in about_vs30(340, 34).findings[1]
    assert "The chance of ground type C is 29%." in about_vs30(380, 38).findings[1]


def test_a_layers_velocity_is_its_thickness_over_the_time_down_it():
    ones = torch.ones(2, 3)
    layers = Layers(
        x=torch.arange(3.0),
        top=torch.tensor([[0.0], [-30]]) * ones,
        top_std=ones,
        velocity=torch.tensor([[TOP], [2000]]) * ones,
        velocity_std=ones,
        gradient=torch.tensor([GRADIENT / TOP, 0.01]),
        sampled=ones > 0,
    )
    assert mean_velocity(layers, 0, 50) == pytest.approx(VS30)
    assert mean_velocity(layers, 1, 50) == pytest.approx(20 * 20 / math.log(2400 / 2000))
    assert mean_velocity(layers, 1, 10) == 2000


@pytest.mark.parametrize("depth", [4.2, 4.8, 5.4])
def test_the_cell_that_holds_the_rocks_top_blurs_neither_mean(volume, depth):
    height = volume.grid.spacing[0]
    in_cover = ((depth - volume.grid.depth()) / height + 1 / 2).clamp(0, 1)
    velocity = 1 / (in_cover / 500 + (1 - in_cover) / 2500).float()
    depths = ["shallowest", "deepest", "typical_depth", "typical_depth_least"]
    rock = {f"{name}_m": depth for name in [*depths, "typical_depth_greatest"]}
    rock |= {"velocity_m_s": 1500, "chosen_by": "the user", "trusted_share": 1}
    result = replace(
        volume, velocity=velocity, velocity_std=0.02 * velocity, draws=None, summary={"rock": rock}
    )
    (table,) = about_the_ground(result).tables
    means = [mean for mean, *_ in ranges_in(" ".join(table["Velocity (m/s)"]))]
    assert means == pytest.approx([500, 2500], rel=0.005)


def test_the_checkerboard_says_how_deep_it_comes_back(section):
    z, x = section.grid.nodes()
    pattern = 0.1 * ((x / 20).sin() * (z / 2).sin()).sign().float()
    maps = {"checkerboard": pattern, "checkerboard_recovered": pattern * (z >= 90)}
    (text,) = about_the_checkerboard(replace(section, extras=section.extras | maps)).trust
    # Eleven of the 21 constrained rows.
    assert text.endswith("in 52% of the constrained ground, typically down to 10 m.")
    maps["checkerboard_recovered"] = 0.4 * pattern
    (text,) = about_the_checkerboard(replace(section, extras=section.extras | maps)).trust
    assert "come back nowhere" in text
