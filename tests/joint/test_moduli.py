"""P and S together, with times from eikonalfm or in closed form."""

import numpy as np
import pytest
import torch
import xarray
from solvers import marched_times
from surveys import crosshole, noisy_picks, surface_line

import torchtomo as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")

HOLES = crosshole(16)
SPARSE = crosshole(8)
INSIDE = {"x": slice(1, 13), "z": slice(-21, -3)}


def uniform(velocity, error=1e-5):
    return noisy_picks(SPARSE, SPARSE.offset / velocity, error, seed=int(velocity))


def inverted(vp, ratio):
    """The S survey has a quarter of the picks, and five times the error."""
    p = noisy_picks(HOLES, marched_times(HOLES, vp, spacing=0.25), 2e-5)
    time = marched_times(SPARSE, lambda x, z: vp(x, z) / ratio(x, z), spacing=0.25)
    s = noisy_picks(SPARSE, time, 1e-4, seed=1)
    maps = tt.moduli(p, s, tt.InvertOptions(cell_size=1.2)).to_xarray().sel(INSIDE)
    z, x = xarray.broadcast(maps["z"], maps["x"])
    return maps, ratio(x, z)


def test_a_ratio_that_changes_where_vp_does_not_is_recovered():
    maps, true = inverted(
        lambda x, z: 2000 + 0 * z, lambda x, z: 2.1 + 0.3 * np.tanh((-12 - z) / 2)
    )
    assert ((maps["vp_vs"] / true - 1) ** 2).mean() ** 0.5 < 0.03
    assert (abs(maps["vp_vs"] - true) <= 2 * maps["vp_vs_std"]).mean() > 0.85
    assert abs(maps["velocity"] / 2000 - 1).max() < 0.02


def test_detail_that_only_p_resolves_makes_no_false_ratio():
    maps, _ = inverted(lambda x, z: 2200 + 200 * np.sin(z / 1.2), lambda x, z: 1.8 + 0 * z)
    assert maps["velocity"].std() / 2200 > 0.04
    assert abs(maps["vp_vs"] / 1.8 - 1).max() < 0.015


def test_the_moduli_and_their_deviations_follow_from_the_velocities(cli, tmp_path):
    for name, velocity in (("p", 2000.0), ("s", 1000.0)):
        tt.write_picks(uniform(velocity), tmp_path / f"{name}.csv")
    (tmp_path / "density.csv").write_text("depth,density (g/cm3)\n0,1.8\n12,1.8\n12,2.2\n")
    options = ("--density", tmp_path / "density.csv", "--cell-size", 3, "-o", tmp_path / "out")
    cli("moduli", tmp_path / "p.csv", tmp_path / "s.csv", *options)
    result = tt.read_result(tmp_path / "out")
    for z, density in ((-6, 1800), (-18, 2200)):
        at = result.to_xarray().sel(x=7, z=z, method="nearest")
        shear = density * 1e6
        expected = {
            "poisson": 1 / 3,
            "shear_modulus": shear,
            "young_modulus": 8 / 3 * shear,
            "bulk_modulus": 8 / 3 * shear,
        }
        assert {name: float(at[name]) for name in expected} == pytest.approx(expected, rel=0.01)
        relative = float(at["shear_modulus_std"] / at["shear_modulus"])
        assert relative == pytest.approx(2 * float(at["vs_std"] / at["vs"]), rel=0.15)
    assert tt.profile(result, depth=20).average_velocity == pytest.approx(1000, rel=0.01)
    assert tt.profile(result, depth=20, wave="p").average_velocity == pytest.approx(2000, rel=0.01)


def test_picks_that_ask_for_a_ratio_that_no_ground_can_have_are_flagged():
    result = tt.moduli(uniform(2000.0), uniform(1550.0), tt.InvertOptions(cell_size=3.0))
    assert (result.to_xarray()["impossible"].sel(INSIDE) == 1).all()
    assert any("no soil or rock can have" in each for each in result.summary["warnings"])


def test_noisy_picks_of_a_low_ratio_give_only_moduli_that_ground_can_have():
    """Each wave's picks have errors that neighbouring rays share, and that pass for ground."""

    def picks(velocity, phase):
        wobble = 0.04 * torch.sin(HOLES.sources[:, 2] / 2 + HOLES.receivers[:, 2] / 3 + phase)
        return tt.Picks(HOLES, HOLES.offset / velocity * (1 + wobble))

    result = tt.moduli(picks(2000, 0), picks(1250, 2), tt.InvertOptions(cell_size=2.0), density=2e3)
    assert (result.draws / result.extra_draws["vs"]).min() > 1.414
    assert 0 <= result.maps["poisson"].min() <= result.maps["poisson"].max() < 0.5
    assert result.maps["young_modulus"].min() > 0
    assert not any("no soil or rock" in each for each in result.summary["warnings"])


@pytest.mark.slow
def test_each_layer_of_a_line_has_its_own_ratio():
    line = surface_line(6, 24)

    def picks(soil, rock, seed):
        time = marched_times(line, lambda x, z: np.where(-z < 4 + 0.03 * x, soil, rock), below=8)
        return noisy_picks(line, time, 3e-4, seed)

    result = tt.moduli(picks(600.0, 2400.0, 0), picks(200.0, 1300.0, 1))
    assert len(result.layers.top) == 2
    for z, true in [(-2, 3.0), (-7.5, 2400 / 1300)]:
        at = result.to_xarray().sel(x=30, z=z, method="nearest")
        assert float(at["vp_vs"]) == pytest.approx(true, rel=0.08)
        assert abs(at["vp_vs"] - true) < 2.5 * at["vp_vs_std"]


@pytest.mark.parametrize(
    ("speeds", "density", "message"),
    [
        ((1000.0, 2000.0), None, "give P first"),
        ((2000.0, 1990.0), None, "both are of one wave"),
        ((2000.0, 1000.0), 2.1, "must be in kg/m³"),
        ((2000.0, 1000.0), torch.ones(3), "rows of depth and density"),
    ],
)
def test_bad_input_names_its_cause(speeds, density, message):
    with pytest.raises(tt.InputError, match=message):
        tt.moduli(*map(uniform, speeds), density=density)
