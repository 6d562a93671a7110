"""What the user knows of a structure is held, and what they know of the rays is used."""

import numpy as np
import pytest
import torch
import zones
from surveys import noisy_picks, points, spaced

import torchtomo as tt
from torchtomo.inversion.survey.structures import sorted_out
from torchtomo.io.priors import read_known

GRID = tt.Grid.spanning(x=(0, 10), z=(-10, 0), spacing=0.25)
CPU = torch.device("cpu")
# An L, which is not convex.
CORNERS = [[2.1, -2.1], [4.1, -2.1], [4.1, -6.1], [8.1, -6.1], [8.1, -8.1], [2.1, -8.1]]


def test_an_outline_is_filled_and_a_log_beside_it_stays_a_measurement(tmp_path):
    rows = [f"{x},{z},340,007" for x, z in CORNERS] + [f"0,{-z},2000," for z in range(9)]
    (tmp_path / "known.csv").write_text("\n".join(["x,z,velocity,outline", *rows]))
    held, measured = sorted_out(read_known(tmp_path / "known.csv"), GRID, CPU)
    z, x = GRID.nodes()
    is_inside = (x > 2.1) & (x < 8.1) & (z < -2.1) & (z > -8.1) & ((x < 4.1) | (z < -6.1))
    assert torch.equal(held == 340, is_inside)
    assert list(measured.velocity) == [2000] * 9


def test_points_that_fill_an_area_are_a_structure_unless_they_have_errors():
    lattice = torch.cartesian_prod(torch.arange(3.0, 6.1, 0.5), torch.arange(-6.0, -2.9, 0.5))
    velocity = [340.0] * len(lattice)
    held, measured = sorted_out(tt.KnownVelocities(lattice, velocity), GRID, CPU)
    assert measured is None
    assert float((held == 340).sum()) * 0.25**2 == pytest.approx(3.5**2, rel=0.2)
    assert sorted_out(tt.KnownVelocities(lattice, velocity, velocity), GRID, CPU).held is None


@pytest.mark.parametrize(
    ("corners", "velocity", "message"),
    [
        ([[1, -1], [2, -2], [3, -3]], [340] * 3, "encloses nothing"),
        ([[1, -1], [5, -1], [3, -3]], [340, 340, 1500], "several velocities"),
        ([[21, -1], [25, -1], [23, -3]], [340] * 3, "holds no node"),
        ([[1, -1], [5, -1], [3, -3]], [340] * 2, "one value for each"),
    ],
)
def test_a_bad_outline_is_refused(corners, velocity, message):
    with pytest.raises(tt.InputError, match=message):
        sorted_out(tt.KnownVelocities(corners, velocity, outline=["duct"] * 3), GRID, CPU)


def test_a_known_hollow_keeps_its_velocity_and_leaves_the_wall_sound():
    hollow = zones.outline((0, 0), (0.22, 0.22))
    ground = zones.with_zone(zones.uniform, hollow, 340 / 3000 - 1)
    picks = zones.picks_through(zones.ring(), ground, np.random.default_rng(0))
    angle = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    corners = 0.22 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    known = tt.KnownVelocities(corners, [340] * 24, outline=["hollow"] * 24)
    result = tt.invert(picks, tt.InvertOptions(layout="map", known=known))
    radius = torch.hypot(*result.grid.nodes())
    assert result.velocity[radius < 0.2].tolist() == pytest.approx([340] * (radius < 0.2).sum())
    wall = result.velocity[(radius > 0.27) & (radius < 0.48)]
    assert (wall / 3000 - 1).abs().mean() < 0.03
    assert result.summary["anomalies"] == []


def test_liners_are_named_and_a_limit_on_the_angle_leaves_their_waves_out():
    down = spaced(-1, -23, 12)
    survey = tt.Survey.all_pairs(points(0, down), points(5.6, down))
    across, rise = (survey.receivers - survey.sources)[:, ::2].abs().T
    # A head wave along steel.
    through_steel = rise / 5400 + across * np.sqrt(1 / 1800**2 - 1 / 5400**2)
    has_head_wave = rise / survey.offset > 1800 / 5400
    time = torch.where(has_head_wave, through_steel, survey.offset / 1800)
    picks = noisy_picks(survey, time, 2e-5)
    with pytest.warns(UserWarning, match="steel liners.*max_angle"):
        tt.invert(picks, tt.InvertOptions(cell_size=1.0))
    result = tt.invert(picks, tt.InvertOptions(cell_size=1.0, max_angle=21))
    assert float(result.velocity.nanmedian()) == pytest.approx(1800, rel=0.01)
    assert torch.equal(result.picks.numbers("used") == 0, rise > 2.1)
