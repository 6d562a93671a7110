"""Results whose velocity is known at every node, for drawing and exporting."""

from dataclasses import replace

import pytest
import torch
from surveys import crosshole, gradient_times, noisy_picks

import torchtomo as tt
from torchtomo.layout.types import Line

# A line at a UTM position, which runs three east for each four north.
LINE = Line(500_000.0, 5_400_000.0, 0.6, 0.8)
MARKUP = "<img src=x onerror=document.title='run'> & $x^2$"


def true_velocity(x, z):
    return 400 + 100 * (100 - z) + x


@pytest.fixture(scope="module")
def fitted():
    survey = crosshole(6)
    picks = noisy_picks(survey, gradient_times(survey), 1e-4)
    return tt.invert(picks, tt.InvertOptions(cell_size=3.0, iterations=1, rays="straight"))


def on_grid(fitted, grid):
    """A result with a known velocity, which the data constrain down to z = 80."""
    z, *_, x = grid.nodes()
    velocity = true_velocity(x, z).float()
    ones = torch.ones_like(velocity)
    along = torch.linspace(0.1, 0.9, len(fitted.picks), dtype=torch.float64)[:, None]
    places = torch.tensor(grid.origin) + along * torch.tensor(grid.lengths)
    places[:, 0] = 100
    sensors = grid.on_map(places.flip(-1))
    return replace(
        fitted,
        grid=grid,
        velocity=velocity,
        velocity_std=0.05 * velocity,
        coverage=ones,
        quality=ones,
        residual=0 * ones,
        extras={"constraint": (z >= 80).float()},
        picks=replace(fitted.picks, survey=tt.Survey(sensors[:1].expand_as(sensors), sensors)),
    )


@pytest.fixture(scope="module")
def section(fitted):
    grid = tt.Grid((70.0, 0.0), (1.0, 4.0), (31, 101), LINE, torch.full((101,), 100.0))
    return on_grid(fitted, grid)


@pytest.fixture(scope="module")
def volume(fitted):
    grid = tt.Grid(
        (70.0, 0.0, 0.0), (2.0, 5.0, 5.0), (16, 9, 13), surface=torch.full((9, 13), 100.0)
    )
    return on_grid(fitted, grid)
