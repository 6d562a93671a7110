"""Picks that change from one wave to another, and real steps that must survive."""

import pytest
import torch
from surveys import points, pulse, seeded, spaced

import torchtomo as tt
from torchtomo.picking.checks.steps import StepCheck, Waves

PERIOD, INTERVAL = 8e-3, 4e-4
CLOCK = INTERVAL * torch.arange(500)
LINE = tt.Survey.all_pairs(points([-1.0], 0), points(spaced(0, 47, 48), 0))
X = LINE.receivers[:, 0]
FIRST = torch.minimum(LINE.offset / 600, 0.008 + LINE.offset / 2000)


def waves(*arrivals, noise=0.01):
    """Each arrival is a time and a size for every trace."""
    traces = sum(
        torch.as_tensor(size).view(-1, 1) * pulse(CLOCK - time[:, None], PERIOD)
        for time, size in arrivals
    )
    return (traces + noise * torch.randn(traces.shape, generator=seeded(0))).float()


def continued(traces, time, is_sure=None, *, wants_shear=False):
    pieces = Waves.around(time, traces, 0.0, INTERVAL)
    check = StepCheck(LINE, torch.zeros(48).long(), pieces, PERIOD, wants_shear)
    return check.continued_times(time, torch.ones(48).bool() if is_sure is None else is_sure)


def test_the_whole_run_on_a_later_wave_is_found_and_continued():
    later = FIRST + 2.3 * PERIOD
    found = continued(waves((FIRST, 0.2), (later, 1)), torch.where(X < 30, FIRST, later))
    assert found[:30].isnan().all()
    assert (found - FIRST)[30:].abs().max() < 1e-4


def test_an_earlier_run_of_doubtful_picks_is_noise():
    is_astray = (X >= 25) & (X < 33)
    found = continued(waves((FIRST, 1)), FIRST - 1.5 * PERIOD * is_astray, ~is_astray)
    assert torch.equal(found.isfinite(), is_astray)


def test_a_wrong_run_does_not_condemn_the_right_one_beyond_it():
    later, is_astray = FIRST + 2.3 * PERIOD, (X >= 25) & (X < 33)
    found = continued(waves((FIRST, 0.2), (later, 1)), FIRST.where(~is_astray, later), X < 33)
    assert torch.equal(found.isfinite(), is_astray)


def test_the_direct_wave_is_wrong_only_past_the_crossover():
    direct = LINE.offset / 600
    time = torch.where(X < 22, direct, FIRST)
    found = continued(waves((FIRST, 0.3), (direct, 1)), time)
    assert found[time - FIRST > PERIOD / 3].isfinite().all()
    assert found[time == FIRST].isnan().all()


@pytest.mark.parametrize("wants_shear", [False, True])
def test_on_a_shear_line_the_leftover_p_wave_loses(wants_shear):
    shear = 2.5 * FIRST
    time = torch.where(X < 24, FIRST, shear)
    found = continued(waves((FIRST, 0.2), (shear, 1)), time, wants_shear=wants_shear)
    assert torch.equal(found.isfinite(), (X < 24) == wants_shear)


@pytest.mark.parametrize(
    "static", [1.2 * (X >= 28), 0.7 * (X == 20), -0.8 * (X >= 35), 1.0 * ((X > 20) & (X < 26))]
)
def test_a_step_that_the_whole_wave_makes_is_kept(static):
    time = FIRST + PERIOD * static
    traces = waves((time, 1), (time + 2 * PERIOD, 2), noise=0.05)
    assert continued(traces, time).isnan().all()
    picks = tt.pick(tt.Gather(traces, INTERVAL, LINE))
    assert picks.usable.all()
    assert (picks.time - time).abs().max() < PERIOD / 4


@pytest.mark.parametrize("lag", [1.5, 3.0])
def test_no_pick_is_accepted_beyond_a_head_wave_that_fades(lag):
    fading = (0.5 * (1 - X / 26)).clamp(min=0)
    traces = waves((FIRST, fading), (FIRST + lag * PERIOD, X / 47 + 0.3))
    picks = tt.pick(tt.Gather(traces, INTERVAL, LINE))
    assert picks.usable[:20].all()
    assert (picks.time - FIRST)[picks.usable].abs().max() < PERIOD / 2
    assert picks.reasons()["beyond a step"] > 10


def test_the_ends_of_two_lines_of_receivers_are_no_neighbours():
    along = spaced(2, 48, 24)
    cross = tt.Survey.all_pairs(
        points([50.0], 0, 0), torch.cat([points(along, 0, 0), points(0, along.flip(0), 0)])
    )
    time = torch.minimum(cross.offset / 600, 0.008 + cross.offset / 1500)
    traces = waves((time, 3 / cross.offset.sqrt()), noise=0.12)
    picks = tt.pick(tt.Gather(traces, INTERVAL, cross))
    assert picks.usable.all()
    assert (picks.time - time).abs().max() < PERIOD / 3
