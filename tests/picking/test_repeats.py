"""Several blows at one position, with triggers that wander and a first arrival in the noise."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from files import segy
from surveys import gradient_times, points, pulse, seeded, spaced

import torchtomo as tt
from torchtomo.data.gather import on_the_picks_clock
from torchtomo.inversion.survey.observations import observe

INTERVAL, PERIOD = 2.5e-4, 8e-3
CLOCK = INTERVAL * torch.arange(800) - 0.02
JITTER = [2e-3, -2e-3, 0.0, 3.5e-3, -1e-3]
STATIONS = points(spaced(0, 46, 24), 0)


def survey_from(x):
    return tt.Survey.all_pairs(points([x], 0), STATIONS)


SURVEY = survey_from(-4.0)
TIME = gradient_times(SURVEY, 500, 60)


def blow(lag, seed, noise=0.15, survey=SURVEY, strength=1.0):
    age = CLOCK - lag
    first = pulse(age - gradient_times(survey, 500, 60)[:, None], PERIOD)
    roll = 4 * pulse(age - survey.offset[:, None] / 220, 3 * PERIOD)
    traces = strength * (first + roll) + noise * torch.randn(first.shape, generator=seeded(seed))
    return tt.Gather(traces.float(), INTERVAL, survey, start=-0.02)


def blows(noise=0.15):
    return [blow(lag, seed, noise) for seed, lag in enumerate(JITTER)]


def as_segy(path, gathers):
    ends = tt.Survey.join([gather.survey for gather in gathers])
    headers = {9: np.arange(len(gathers)).repeat(24), 73: ends.sources[:, 0], 109: -20}
    traces = torch.cat([gather.traces for gather in gathers]).numpy()
    return segy(path, traces, headers=headers | {81: ends.receivers[:, 0]})


def test_the_stack_is_picked_at_the_median_trigger_and_counts_once(device):
    picks = tt.pick([gather.to(device) for gather in blows(0.4)]).to("cpu")
    time = picks.usable_time.view(5, 24)
    assert picks.numbers("blow_lag_s")[::24].tolist() == pytest.approx(JITTER, abs=INTERVAL)
    assert picks.usable.all()
    assert (time == time[0]).all()
    assert (time[0] - TIME).abs().median() < PERIOD / 10
    assert (time[0] - TIME).abs().max() < PERIOD / 4
    with pytest.warns(tt.DataWarning, match="single source"):
        assert observe(picks).copy_weight.sum() == pytest.approx(24)
    alone = tt.pick(blows(0.4), tt.PickOptions(repeats=False)).usable_time.view(5, 24)
    assert ((alone - TIME).abs() < PERIOD / 4).float().mean() < 0.7


def test_the_scatter_of_triggers_and_of_picks_is_in_the_error():
    steady = tt.pick([blow(0.0, seed, 0.05) for seed in range(5)])
    wandering = tt.pick(blows(0.05))
    of_the_mean = np.std(JITTER, ddof=1) / 5**0.5
    added = (wandering.error**2 - steady.error**2).median().sqrt()
    assert 0.7 * of_the_mean < added < 1.5 * of_the_mean
    noisy = tt.pick(blows(0.3))
    assert noisy.numbers("scatter_s").nanmedian() > 2 * steady.numbers("scatter_s").nanmedian()


@pytest.mark.parametrize(
    "false", [blow(0.0, 9, strength=0.0), blow(0.07, 9), blow(0.0, 9, survey=survey_from(21.0))]
)
def test_a_false_blow_is_named_and_left_out(false):
    gathers = [replace(false, survey=SURVEY), *blows()]
    with pytest.warns(tt.DataWarning, match="24 traces.*false trigger"):
        picks = tt.pick(gathers)
    assert picks.reasons() == {"false blow": 24}
    assert picks.time[:24].isnan().all()
    assert (picks.time[24:] - TIME.repeat(5)).abs().max() < PERIOD / 6


def test_two_shots_that_only_claim_one_position_are_picked_apart():
    here, there = survey_from(15.0), survey_from(25.0)
    picks = tt.pick([blow(0.0, 0, 0.03, here), replace(blow(0.0, 1, 0.03, there), survey=here)])
    true = torch.cat([gradient_times(each, 500, 60) for each in (here, there)])
    assert "blows" not in picks.columns
    assert (picks.time - true).abs().nanmedian() < PERIOD / 10


def test_the_order_of_the_blows_and_their_bad_channels_do_not_matter():
    gathers = [
        replace(gather, origin=tuple((f"{k}.sgy", trace) for trace in range(24)))
        for k, gather in enumerate(blows())
    ]
    gathers[0].traces[5] = 0
    gathers[1].traces[7] = 100 * torch.randn(800, generator=seeded(0))
    options = tt.PickOptions(exclude=[("1.sgy", 7)])
    picks, backwards = tt.pick(gathers, options), tt.pick(gathers[::-1], options)
    assert picks.reasons() == {"dead trace": 1, "excluded": 1}
    assert picks.columns["blows"][:8].tolist() == [5, 5, 5, 5, 5, 4, 5, 4]
    assert (picks.time - TIME.repeat(5)).abs().nan_to_num().max() < PERIOD / 6
    turned = backwards.time.view(5, 24).flip(0).flatten()
    torch.testing.assert_close(picks.time, turned, equal_nan=True)


def test_each_level_of_a_hole_has_its_own_triggers(tmp_path):
    depth = spaced(2, 21, 20)
    time = (depth**2 + 4).sqrt() / 600
    lag = 2e-3 * torch.randn(20, 3, generator=seeded(0))
    lag -= lag.median(-1, keepdim=True).values
    traces = pulse(CLOCK - (time[:, None] + lag).view(-1, 1), PERIOD)
    traces += 0.05 * torch.randn(traces.shape, generator=seeded(1))
    headers = {9: np.arange(60), 73: 2, 41: -depth.repeat_interleave(3), 109: -20}
    with pytest.warns(tt.DataWarning, match="all 60 records have their shot"):
        records = tt.read_records(segy(tmp_path / "hole.sgy", traces.numpy(), headers=headers))
    picks = tt.pick(records)
    assert (picks.time - time.repeat(3)).abs().max() < PERIOD / 10
    assert (picks.numbers("blow_lag_s") - lag.T.flatten()).abs().max() < 1e-4
    assert torch.equal(
        on_the_picks_clock(records[1], picks).starts, -0.02 - picks.numbers("blow_lag_s")[20:40]
    )


def test_an_explicit_stack_is_aligned_and_drops_a_false_blow(tmp_path):
    path = as_segy(tmp_path / "blows.sgy", [*blows(0.02), blow(0.0, 9, 3.0, strength=0.0)])
    with pytest.warns(tt.DataWarning, match="trace 120 .* false trigger"):
        (stack,) = tt.read_records(path, tt.ReadOptions(stack="add"))
    # The late blows' records end before the last samples of the stack.
    assert (stack.traces - 5 * blow(0.0, 0, 0.0).traces)[:, :780].abs().max() < 0.5


@pytest.mark.slow
def test_a_run_keeps_every_row_and_finds_the_ground():
    surveys = [survey_from(x) for x in (-4.0, 11.0, 23.0, 35.0, 50.0)]
    gathers = [
        blow(lag, 10 * k + seed, 0.2, survey)
        for k, survey in enumerate(surveys)
        for seed, lag in enumerate(JITTER[:3])
    ]
    picks = tt.run(gathers, inversion=tt.InvertOptions(rivals=False)).picks
    assert len(picks) == 15 * 24
    miss = picks.numbers("predicted_s") - gradient_times(picks.survey, 500, 60)
    assert miss.abs().median() < PERIOD / 10
