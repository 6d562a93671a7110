"""The same ground comes from any order of the data, any origin, either direction and any unit."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from algorithms import AREAL_GATHERS, GATHERS, HOLES, LINE, LOG, PICKS, SURFACE_PICKS, TIME, quick
from solvers import marched_times
from surveys import crosshole, gathers_for, noisy_picks, seeded, surface_line

import torchtomo as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")


def permutation(count, seed=0):
    return torch.randperm(count, generator=seeded(seed))


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def with_a_second_record(picks):
    """The first shot is recorded again, a tenth later, so that only one record can be right."""
    rows = torch.cat([torch.arange(len(picks)), torch.arange(10)])
    later = torch.where(torch.arange(len(rows)) < len(picks), 1.0, 1.1)
    return replace(picks[rows], time=picks.time[rows] * later)


OF_ROWS = {
    "smooth": (PICKS, lambda picks: tt.invert(picks, quick(known=LOG))),
    "anisotropic": (PICKS, lambda picks: tt.invert(picks, quick(medium="tti"))),
    "sirt": (PICKS, lambda picks: tt.invert(picks, tt.InvertOptions(cell_size=3, method="sirt"))),
    "layers": (SURFACE_PICKS, lambda picks: tt.invert(picks, quick(layers=1))),
    "two records": (with_a_second_record(SURFACE_PICKS), lambda picks: tt.invert(picks, quick())),
    "image": (PICKS, lambda picks: tt.image(picks, inversion=quick()).tomogram),
    "relief": (
        SURFACE_PICKS,
        lambda picks: tt.classify_phases(picks, tt.PhaseOptions(layers=1, relief=True)).tomogram,
    ),
}


@pytest.mark.parametrize("name", OF_ROWS)
def test_shuffled_rows_give_the_same_tomogram_and_come_back_in_their_own_order(name):
    picks, method = OF_ROWS[name]
    order = permutation(len(picks))
    given, shuffled = method(picks), method(picks[order])
    assert_same(shuffled.velocity, given.velocity)
    assert_same(shuffled.velocity_std, given.velocity_std)
    assert_same(shuffled.picks.numbers("residual_s"), given.picks.numbers("residual_s")[order])


def test_shuffled_rows_get_the_same_phases():
    order = permutation(len(LINE))
    options = tt.PhaseOptions(layers=2)
    given = tt.classify_phases(SURFACE_PICKS, options)
    shuffled = tt.classify_phases(SURFACE_PICKS[order], options)
    assert_same(shuffled.thicknesses, given.thicknesses)
    assert_same(shuffled.memberships, given.memberships[order])


@pytest.mark.parametrize(
    ("factor", "method"),
    [
        (1.02, lambda first, second: tt.timelapse([first, second], inversion=quick())),
        (1.8, lambda first, second: tt.moduli(first, second, quick(), density=2e3)),
    ],
    ids=["timelapse", "moduli"],
)
def test_each_survey_of_a_joint_inversion_may_have_its_own_order(factor, method):
    second = noisy_picks(HOLES, factor * TIME, 3e-5, seed=1)
    given = method(PICKS, second)
    shuffled = method(PICKS[permutation(len(HOLES))], second[permutation(len(HOLES), seed=1)])
    assert_same(dict(shuffled.maps), dict(given.maps))


def test_the_order_of_the_records_changes_neither_the_picks_nor_the_tomogram():
    order = permutation(len(GATHERS))
    given = tt.run(GATHERS, inversion=quick())
    shuffled = tt.run([GATHERS[each] for each in order], inversion=quick())
    rows = torch.arange(len(HOLES)).view(len(GATHERS), -1)[order].flatten()
    assert_same(shuffled.picks.time, given.picks.time[rows])
    assert_same(shuffled.picks.error, given.picks.error[rows])
    assert_same(shuffled.velocity, given.velocity)


def test_the_order_of_the_records_does_not_change_their_moveout():
    survey = AREAL_GATHERS[0].survey
    deeper = replace(survey, sources=2 * survey.sources)
    gathers = [*AREAL_GATHERS, *gathers_for(deeper, deeper.offset / 1500, shots=1, noise=0.2)]
    given, backwards = tt.find_events(gathers), tt.find_events(gathers[::-1])
    for first, second in zip(given, backwards[::-1], strict=True):
        assert_same(first.events[0].time, second.events[0].time)


def soil_over_dipping_rock(x, z):
    return np.where(-z < 3 + 0.05 * x, 500.0, 2500.0)


def slow_patch(x, z):
    return 1800 - 15 * z - 300 * np.exp(-((x - 4) ** 2 + (z + 9) ** 2) / 25)


SPREAD = surface_line(7, 24)
PANEL = crosshole()
# Neither ground is symmetric, so a mirror that did nothing would fail.
GROUNDS = {
    "line": noisy_picks(SPREAD, marched_times(SPREAD, soil_over_dipping_rock, below=10), 2e-4),
    "panel": noisy_picks(PANEL, marched_times(PANEL, slow_patch), 2e-5),
}
MIRROR = torch.tensor([-1.0, 1, 1], dtype=torch.float64)
UTM = torch.tensor([512_345.6, 5_432_109.8, 1234.5], dtype=torch.float64)
# Each moves the points and scales the times. The last two are radar's times, and a laboratory's.
CHANGES = {
    "mirror": (lambda points: points * MIRROR, 1.0),
    "origin": (lambda points: points + UTM, 1.0),
    "time scale": (lambda points: points, 1e-5),
    "both scales": (lambda points: points / 100, 1e-2),
}


@pytest.fixture(scope="module", params=GROUNDS)
def original(request):
    return tt.invert(GROUNDS[request.param])


@pytest.mark.parametrize("change", CHANGES)
def test_another_frame_or_unit_gives_the_same_ground(original, change):
    move, scale = CHANGES[change]
    picks = original.picks
    survey = tt.Survey(move(picks.survey.sources), move(picks.survey.receivers))
    found = tt.invert(tt.Picks(survey, scale * picks.time, scale * picks.error))
    assert found.summary["settings"]["layers"] == original.summary["settings"]["layers"]

    is_seen = (original.extras["constraint"] > 0.5).flatten()
    places = found.grid.local(move(original.grid.map_points()[is_seen]))
    speed_unit = float((survey.offset / picks.survey.offset).nanmedian()) / scale
    slowness = found.grid.sample(found.slowness, places) * speed_unit
    gap = (slowness / original.slowness.flatten()[is_seen] - 1).abs().mean()
    # A mirror turns the random draws round, and the median of layered ground scatters with them.
    assert gap < (0.004 if change == "mirror" and original.layers else 0.002)
