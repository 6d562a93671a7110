"""Times through layers under an area, against closed forms and differences."""

from dataclasses import replace

import pytest
import torch
from flat_layers import flat_times
from sites import CORNER, ROCK, SOIL, patch, planar_times, rock_depth
from surveys import gradient_times, seeded

import torchtomo as tt
from torchtomo.strata.areal import ArealRays, as_table
from torchtomo.strata.model import Strata

SURVEY = patch().survey
X, Y, _ = CORNER.tolist()
GRID = tt.Grid.spanning(x=(X - 4, X + 52), y=(Y - 4, Y + 52), z=(-30, 0), spacing=2)
PLACES = GRID.column_points()


def strata(depths, velocities, gradients=None):
    tops = 30 - torch.stack([0 * PLACES[:, 0] + depth for depth in [0, *depths]]).float()
    slowness = (1 / torch.tensor(velocities))[:, None].expand_as(tops)
    return Strata(PLACES[:, 0], tops, slowness, torch.tensor(gradients or [0.0] * len(tops)))


@pytest.mark.parametrize(
    ("ground", "exact"),
    [
        (strata([rock_depth(PLACES)], [SOIL, ROCK]), planar_times(SURVEY)),
        (
            strata([2, 7], [400.0, 1500, 4000]),
            flat_times([400, 1500, 4000], [2, 5], SURVEY.offset).amin(0),
        ),
        (strata([], [600.0], [0.05]), gradient_times(SURVEY, 600, 30)),
    ],
    ids=["dipping", "three layers", "gradient"],
)
def test_times_agree_with_closed_forms(ground, exact):
    rays = ArealRays.traced(ground, GRID, SURVEY)
    torch.testing.assert_close(rays.time.double(), exact, rtol=1e-3, atol=1e-9)
    metres = rays.lengths()(torch.ones(GRID.size))
    assert ((metres >= 0.999 * SURVEY.offset) & (metres < SURVEY.offset + 14)).all()


def test_the_derivatives_agree_with_differences():
    ground = strata([rock_depth(PLACES)], [SOIL, ROCK], [0.03, 0.01])
    wave = (PLACES[:, :2] @ torch.randn(2, 3, generator=seeded(0)).double() / 15).sin().T.float()
    changes = (
        torch.stack([0 * wave[0], 0.05 * wave[0]]),
        0.01 * ground.slowness * wave[1:],
        0.03 * ground.gradient,
    )
    times = []
    for sign in (1, -1):
        each = zip(("tops", "slowness", "gradient"), changes, strict=True)
        moved = {name: getattr(ground, name) + sign * change for name, change in each}
        times.append(ArealRays.traced(replace(ground, **moved), GRID, SURVEY).time)
    difference = (times[0] - times[1]) / 2
    slopes = ArealRays.traced(ground, GRID, SURVEY).sensitivity()
    predicted = slopes(as_table(*(change[None] for change in changes)))[0]
    assert (predicted - difference).abs().quantile(0.95) < 0.03 * difference.abs().mean()
