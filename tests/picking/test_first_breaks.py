import math
from dataclasses import replace

import pytest
import torch
from surveys import crosshole, gathers_for, gradient_times, points, seeded, spaced

import torchtomo as tt
from torchtomo.picking.checks.steps import StepCheck, Waves
from torchtomo.picking.network.inference import Onsets
from torchtomo.picking.network.panels import Clock
from torchtomo.picking.onsets.features import find_candidates
from torchtomo.picking.onsets.uncertainty import Calibration, tau, tau_with_absence
from torchtomo.picking.selection import ExpectedTimes, FirstBreaks
from torchtomo.picking.traces.quality import SATURATION_SNR, quality_weight, signal_to_noise

PERIOD = 1.2e-3
SURVEY = tt.Survey.all_pairs(points([0.0], -9), points(14, spaced(-1, -24, 24)))
TIME = gradient_times(SURVEY)
pytestmark = pytest.mark.filterwarnings("ignore:.*no usable picks")


def gather(**options):
    return gathers_for(SURVEY, TIME, shots=1, **options)[0]


def worst_miss(picks, truth=TIME, rows=slice(None)):
    assert picks.usable[rows].all()
    return float((picks.time.cpu() - truth)[rows].abs().max()) / PERIOD


def test_tau_at_known_p():
    assert tau(torch.tensor([1, 0.99, 0.5]), 2.0).tolist() == pytest.approx(
        [0, 2 * 0.17864, 2 * 0.65917], abs=1e-4
    )


def test_tau_is_the_normal_deviation_that_puts_p_within_half_an_interval():
    for p in (0.5, 0.7, 0.9):
        assert math.erf(0.5 / float(tau(torch.tensor(p), 1.0)) / 2**0.5) == pytest.approx(
            p, abs=0.07
        )


def test_equation_a4():
    assert float(tau_with_absence(torch.tensor(3.0), torch.tensor(0.75), 10.0)) == pytest.approx(
        31.75**0.5
    )


def test_signal_to_noise_and_its_weight():
    trace = torch.cat([0.5 * (-1.0) ** torch.arange(100), 6 * torch.ones(50)])[None] + 40
    assert float(signal_to_noise(trace, torch.tensor([[100.0]]), 20)) == pytest.approx(12, rel=0.01)
    assert quality_weight(SATURATION_SNR * torch.tensor([0.25, 1, 50])).tolist() == [0.25, 1, 1]
    assert quality_weight(torch.tensor([1.0, 4.0])).tolist() == [0.25, 1]


def test_picks_land_on_the_onset_and_fill_the_table(device):
    picks = tt.pick(gather().to(device))
    assert worst_miss(picks) < 0.08
    p, period = picks.columns["normalized_qf"], picks.columns["period_s"]
    assert torch.allclose(
        picks.columns["tau_s"], period / 2 * (-0.125 / (1 - p**2).log()).abs().sqrt()
    )
    assert float(period[0]) == pytest.approx(PERIOD, rel=0.2)
    assert ((picks.columns["peak_s"] - picks.time).median() / PERIOD) == pytest.approx(
        0.25, abs=0.15
    )
    assert (picks.columns["max_qf"] <= p + 1e-6).all()


@pytest.mark.parametrize(
    ("stretch", "gain"), [(1e-6, 1), (1000, 1), (1, 1e-20), (1, 3e12), (1, -1)]
)
def test_time_scale_amplitude_and_polarity_do_not_matter(stretch, gain):
    plain = gather(noise=0.1)
    other = replace(plain, traces=gain * plain.traces, interval=stretch * plain.interval)
    picks = tt.pick(other)
    assert worst_miss(replace(picks, time=picks.time / stretch), tt.pick(plain).time) < 1e-3


@pytest.mark.parametrize("colour", [1, 5, 15])
def test_pure_noise_is_rejected(colour):
    noise = torch.nn.functional.avg_pool1d(
        torch.randn(6, 24, 700, generator=seeded(colour)), colour, 1
    )
    picks = tt.pick([tt.Gather(traces, 5e-5, SURVEY) for traces in noise])
    assert picks.usable.float().mean() <= 0.05


def test_errors_cover_the_misses_and_grow_with_noise():
    survey = crosshole(16)
    time, typical = gradient_times(survey), []
    for noise in (0.03, 0.35):
        picks = tt.pick(gathers_for(survey, time, shots=16, noise=noise))
        assert (((picks.time - time) / picks.error).abs() < 2)[picks.usable].float().mean() > 0.9
        typical.append(picks.error.nanmedian())
    assert typical[0] < typical[1] < 0.2 * PERIOD


def test_bad_traces_are_rejected_with_a_reason_and_spare_their_neighbours():
    traces = gather().traces.clone()
    traces[3], traces[7], traces[11, 50], traces[12] = 0, 5, torch.nan, torch.inf
    traces[15], traces[18] = traces[15].clamp(-0.3, 0.3), -traces[18]
    picks = tt.pick(tt.Gather(traces, 5e-5, SURVEY), tt.PickOptions(exclude=[20]))
    reasons = {k: reason for k, reason in enumerate(picks.columns["reason"]) if reason}
    unfinite = "samples are not finite"
    assert reasons == {3: "dead trace", 7: "dead trace", 11: unfinite, 12: unfinite, 20: "excluded"}
    assert worst_miss(picks, rows=picks.usable) < 0.1
    assert picks.time[~picks.usable].isnan().all()


@pytest.mark.parametrize(
    "traces", [torch.zeros(3, 200), torch.full((2, 50), torch.nan), torch.tensor([[1.0, 2]])]
)
def test_a_gather_with_nothing_in_it_gives_no_picks(traces):
    assert not tt.pick(tt.Gather(traces, 1e-3)).usable.any()


def test_a_single_trace_without_geometry():
    assert worst_miss(tt.pick(tt.Gather(gather().traces[5:6], 5e-5)), TIME[5:6]) < 0.1


@pytest.mark.parametrize("start", [-0.1, 0.004])
def test_times_count_from_the_shot(start):
    (late,) = gathers_for(SURVEY, TIME - start, shots=1, samples=2600)
    assert worst_miss(tt.pick(replace(late, start=start))) < 0.08


def test_a_velocity_range_selects_the_later_arrival():
    picks = tt.pick(
        gather(second=1.8 * TIME, samples=800), tt.PickOptions(velocity_range=(700, 1250))
    )
    assert worst_miss(picks, 1.8 * TIME) < 0.15


def test_filters_remove_noise_without_moving_the_onset():
    clean = gather()
    clock, phase = 5e-5 * torch.arange(600), 6 * torch.rand(24, 1, generator=seeded(0))
    humming = replace(
        clean, traces=clean.traces + 5 * torch.sin(2 * torch.pi * 650 * clock + phase)
    )
    before = tt.pick(clean).time
    for record, options in ((humming, {"notch": [650]}), (clean, {"band": (100, 3000)})):
        shift = tt.pick(record, tt.PickOptions(**options)).time - before
        assert shift.median().abs() < 0.03 * PERIOD
        assert shift.abs().max() < 0.1 * PERIOD


def two_features(first_share, survey):
    """Traces whose onset is at sample 40 or 60, a period later."""
    sample = torch.arange(120.0)
    density = sum(
        share[:, None] * (-((sample - at) ** 2)).softmax(0)
        for share, at in ((first_share, 40), (1 - first_share, 60))
    )
    traces = torch.sin(torch.pi * sample / 10).expand_as(density)
    sure = torch.ones(len(density))
    found = find_candidates(Onsets(Clock(0.0, 1.0, 120), traces, density, sure, 1 - sure))
    waves = Waves.around(found.onset[:, 0], traces, 0.0, 1.0)
    return FirstBreaks(
        survey,
        [("", 0)] * len(density),
        found,
        torch.zeros(len(density)).long(),
        20.0,
        Calibration(),
        rows=torch.arange(len(density)),
        steps=StepCheck(survey, torch.arange(len(density)), waves, 20.0, wants_shear=False),
    )


def test_expected_times_choose_among_candidates_but_replace_no_measurement():
    found = two_features(torch.tensor([0.6, 0.999, 0.6, 0.6]), SURVEY[:4])
    alone, guided = (
        found.picks(),
        found.picks(ExpectedTimes(torch.tensor([58.0, 58, 41, torch.nan]), 2.0)),
    )
    assert alone.time.tolist() == pytest.approx([40] * 4, abs=0.01)
    assert guided.time.tolist() == pytest.approx([60, 40, 40, 40], abs=0.01)
    assert (guided.error >= alone.error).all()


def test_a_sure_reciprocal_settles_a_close_choice():
    ends = points([0.0, 10], 0)
    picks = two_features(torch.tensor([0.6, 0.02]), tt.Survey(ends, ends.flip(0))).picks()
    assert picks.time.tolist() == pytest.approx([60, 60], abs=0.01)


def test_calibration_finds_known_factors():
    terms = torch.rand(4000, 3, generator=seeded(0), dtype=torch.float64) ** 4
    miss = Calibration(1.5, 0.6, 0.3).error(terms) * torch.randn(4000, generator=seeded(1))
    found = Calibration(1, 1, 0.1).refitted(terms, miss)
    assert [found.noise, found.wrong_feature, found.bandwidth] == pytest.approx(
        [1.5, 0.6, 0.3], rel=0.12
    )
