"""Wrong positions that only the times show."""

import warnings
from dataclasses import replace

import pytest
from surveys import crosshole, gathers_for, gradient_times, points, spaced

import torchtomo as tt

STATIONS = points(spaced(0, 46, 24), 0)
LINE = tt.Survey.all_pairs(points([-2.0], 0), STATIONS)
(GATHER,) = gathers_for(LINE, gradient_times(LINE, 600, 60), shots=1, period=8e-3, interval=4e-4)


@pytest.mark.parametrize("scale", [0.01, 0.1, 100])
def test_a_wrong_scalar_is_named(scale):
    scaled = tt.Survey(scale * LINE.sources, scale * LINE.receivers)
    with pytest.warns(tt.DataWarning, match="scalar or unit"):
        tt.pick(replace(GATHER, survey=scaled))


@pytest.mark.parametrize("x", [48.0, 40.0, 25.0])
def test_a_shot_that_is_stated_elsewhere_is_named(x):
    stated = tt.Survey.all_pairs(points([x], 0), STATIONS)
    with pytest.warns(tt.DataWarning, match=r"arrives first at x = 0,.*other end"):
        tt.pick(replace(GATHER, survey=stated))


def test_sound_surveys_draw_no_warning():
    holes = crosshole()
    with warnings.catch_warnings(action="error", category=tt.DataWarning):
        assert tt.pick(GATHER).usable.all()
        assert tt.pick(gathers_for(holes, gradient_times(holes, 900, 150), shots=12)).usable.all()


def test_a_trigger_that_the_reciprocals_show_is_named_and_is_in_the_error():
    line = tt.Survey.all_pairs(STATIONS[::2], STATIONS)
    is_late = line.sources[:, 0] == 20
    time = gradient_times(line, 600, 60) + 5e-3 * is_late
    gathers = gathers_for(line, time, shots=12, period=8e-3, interval=4e-4, samples=200)
    with pytest.warns(tt.DataWarning, match=r"x = 20,.* are [45]\.\d+ ms later"):
        picks = tt.pick(gathers)
    assert picks.error[is_late].median() == pytest.approx(5e-3, rel=0.15)
    assert picks.error[~is_late].median() < 1e-3
