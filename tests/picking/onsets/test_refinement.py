"""What the picker takes from a trace's neighbours."""

import itertools
from dataclasses import replace

import pytest
import torch
from surveys import crosshole, gathers_for, gradient_times, points, pulse, seeded, spaced

import torchtomo as tt
from torchtomo.picking.network import neighbours
from torchtomo.picking.network.inference import Onsets
from torchtomo.picking.network.neighbours import Chain
from torchtomo.picking.network.panels import Clock
from torchtomo.picking.network.stacking import stacked
from torchtomo.picking.onsets.refinement import joint_candidates
from torchtomo.picking.onsets.sharpening import sharpen_onsets

SAMPLE = torch.arange(200.0)
ONSET = 40 + 2.0 * torch.arange(30)
CHAIN = Chain.of([30], torch.ones(30, dtype=torch.bool))
PERIOD = 1.2e-3
FAN = tt.Survey.all_pairs(points([0.0], -9), points(14, spaced(-1, -24, 24)))
TIME = gradient_times(FAN)
GATHERS = gathers_for(FAN, TIME, shots=1)


def waves(onset, noise=0.0):
    traces = pulse(SAMPLE - onset[:, None], 20)
    return traces + noise * torch.randn(traces.shape, generator=seeded(0))


def select_model(onset, share_of_the_next_cycle):
    """Among each trace's `onset`, and one that is a period later."""
    first, second = ((-((SAMPLE - at[:, None]) ** 2)).softmax(-1) for at in (onset, onset + 20))
    density = torch.lerp(first, second, share_of_the_next_cycle[:, None])
    sure = torch.ones(30)
    onsets = Onsets(Clock(0.0, 1.0, 200), waves(onset), density, sure, 1 - sure)
    return joint_candidates(onsets, [30])


def test_the_chain_gives_the_marginals_of_all_paths():
    transitions = torch.rand(5, 3, 3, generator=seeded(0)) + 0.01
    total = torch.zeros(3)
    for path in itertools.product(range(3), repeat=6):
        total[path[-1]] += transitions[range(5), path[:-1], path[1:]].prod()
    found = neighbours._messages(transitions)[-1]
    assert torch.allclose(found / found.sum(), total / total.sum(), atol=1e-5)


def test_a_doubtful_run_on_the_next_cycle_is_brought_back_and_keeps_its_own_p():
    share = torch.full((30,), 0.02)
    share[12:16] = 0.7
    found = select_model(ONSET, share)
    assert (found.onset[:, 0] - ONSET).abs().max() < 0.3
    assert found.p_ratio[12:16].amax(-1).tolist() == pytest.approx([0.7] * 4, abs=0.01)


def test_a_fault_and_a_static_are_kept():
    onset = ONSET - 20 * (torch.arange(30) >= 15) + 7 * (torch.arange(30) == 5)
    assert (select_model(onset, torch.full((30,), 0.1)).onset[:, 0] - onset).abs().max() < 0.3


def test_correlation_takes_out_the_jitter_of_the_picks_and_leaves_the_statics():
    statics, jitter = torch.randn(2, 30, generator=seeded(1))
    true = ONSET + 1.5 * statics
    found = sharpen_onsets(waves(true, 0.05), true + jitter, torch.ones(30), CHAIN)
    assert (found - true).std() < 0.4 * jitter.std()


def test_a_stack_lifts_a_weak_arrival_and_leaves_a_strong_one_alone():
    clean = waves(ONSET)

    def likeness(traces):
        return torch.cosine_similarity(traces, clean, -1).mean()

    weak = waves(ONSET, 0.6)
    strong = waves(ONSET, 0.01)
    assert likeness(stacked(weak, ONSET, CHAIN)) > 1.5 * likeness(weak)
    assert torch.equal(stacked(strong, ONSET, CHAIN), strong)


def test_the_shared_error_is_a_part_of_the_whole():
    picks = tt.pick(GATHERS)
    assert (picks.shared_error > 0).all()
    assert (picks.shared_error < picks.error).all()


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize(("convention", "sign"), [("peak", 1), ("trough", -1)])
def test_the_first_peak_or_trough_is_picked_in_the_records_polarity(convention, sign, polarity):
    age = torch.linspace(0, PERIOD, 1000)
    lag = age[(sign * polarity * pulse(age, PERIOD)).argmax()]
    gather = replace(GATHERS[0], traces=polarity * GATHERS[0].traces)
    picks = tt.pick(gather, tt.PickOptions(convention=convention))
    assert (picks.time - TIME - lag).abs().max() < 0.04 * PERIOD


def test_zero_phase_data_are_picked_at_the_main_lobe():
    phase = (torch.pi * (5e-5 * torch.arange(600) - TIME[:, None]) / PERIOD) ** 2
    ricker = (1 - 2 * phase) * (-phase).exp() + 0.02 * torch.randn(24, 600, generator=seeded(0))
    picks = tt.pick(tt.Gather(ricker, 5e-5, FAN), tt.PickOptions(convention="zero-phase"))
    assert (picks.time - TIME).abs().max() < 0.03 * PERIOD


def test_clean_arrivals_are_kept_on_a_spread_so_coarse_that_they_skip_cycles():
    survey = crosshole(9)[-9:]
    time = gradient_times(survey)
    assert time.diff().abs().max() > 1.2e-3  # the period
    for seed in range(4):
        picks = tt.pick(gathers_for(survey, time, shots=1, seed=seed))
        assert picks.numbers("p_no_arrival").max() < 0.25
        assert (picks.time - time).abs().max() < 2e-4


def test_clean_picks_keep_small_errors_where_neighbours_are_most_of_a_period_apart():
    survey = crosshole(12)[:12]
    error = tt.pick(gathers_for(survey, gradient_times(survey), shots=1)).error
    assert error.max() < 3 * error.min()
