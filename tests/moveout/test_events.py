"""The paper's examples, and the cases that it leaves out."""

import csv
from dataclasses import replace

import pytest
import torch
from files import seg2
from surveys import crosshole, gathers_for, gradient_error, gradient_times, points, seeded, spaced

import torchtomo as tt
from torchtomo.io.records.load import write_records

LINE = points((2000 * torch.rand(48, generator=seeded(0))).sort().values, 0, 0)
AREA = points(
    *(axis.flatten() for axis in torch.meshgrid(*[spaced(-2800, 2800, 15)] * 2, indexing="ij")), 0
)


def arrival(receivers, source, velocity=3000.0, origin=0.0):
    return origin + (receivers - torch.tensor(source)).norm(dim=-1) / velocity


def records(receivers, times, sigma, *, gains=None, samples=1200, seed=1):
    """Unit Ricker wavelets of 20 Hz at 1 ms, in white noise."""
    traces = sigma * torch.randn(len(receivers), samples, generator=seeded(seed))
    for time, gain in zip(times, gains or [1] * len(times), strict=True):
        square = (torch.pi * 20 * (1e-3 * torch.arange(samples) - time[:, None])) ** 2
        traces += gain * (1 - 2 * square) * (-square.clamp(max=50)).exp()
    return tt.Gather(traces, 1e-3, tt.Survey(0 * receivers, receivers))


def check(gather, times, within=3e-3, **options):
    (found,) = tt.find_events(gather, tt.MoveoutOptions(**options))
    assert len(found.events) == len(times), found
    for event, time in zip(found.events, sorted(times, key=torch.mean), strict=True):
        assert (event.time.cpu() - time).abs().median() < within
    return found


ONE = arrival(LINE, (700.0, 0, -1000))
TWO = [ONE, arrival(LINE, (1500.0, 0, -1500), origin=0.25)]


@pytest.mark.parametrize(
    "options",
    [{}, {"candidates": "global"}, {"model": "conic", "threshold": 0.95, "frequency": 20}],
)
def test_one_event_in_little_noise(options, device):
    found = check(records(LINE, [ONE], 0.178).to(device), [ONE], 5e-4, **options)
    assert found.period == pytest.approx(0.05, rel=0.15)
    assert found.events[0].error == pytest.approx(3.3e-4, rel=0.5)


@pytest.mark.parametrize(
    "options", [{}, {"model": "conic", "threshold": 0.95, "inlier_ratio": 0.1, "max_events": 2}]
)
def test_two_events_in_much_noise(options):
    check(records(LINE, TWO, 0.708), TWO, **options)


def test_crossing_events():
    times = [arrival(LINE, (0.0, 0, -900)), arrival(LINE, (2000.0, 0, -900), origin=0.01)]
    check(records(LINE, times, 0.708), times)


def test_a_weak_p_and_a_strong_reversed_s_down_a_hole():
    hole = points(0, 0, spaced(-500, -1400, 24))
    times = [arrival(hole, (600.0, 0, -1200), velocity) for velocity in (3500, 1900)]
    check(records(hole, times, 0.178, gains=[0.6, -3]), times)


def test_no_noise_gives_no_side_lobe_events():
    check(records(LINE, [ONE], 0.0), [ONE], 2e-4)


def test_noise_gives_no_events():
    found = tt.find_events([records(LINE, [], 1.0, seed=seed) for seed in range(8)])
    assert [len(gather.events) for gather in found] == [0] * 8
    assert "chance" in found[0].reason


def test_gathers_of_different_sizes_share_a_batch():
    gathers = [records(LINE[:n], [ONE[:n]], 0.3, samples=800 + 5 * n) for n in (48, 20, 33)]
    for found in tt.find_events(gathers):
        (event,) = found.events
        assert (event.time - ONE[: len(found.gather)]).abs().max() < 3e-3


def test_missing_traces_delays_and_no_coordinates():
    even = points(spaced(0, 2000, 30), 0, 0)
    time = arrival(even, (2600.0, 0, -800))
    delay = 0.02 * (torch.arange(30) % 3).double()
    gather = records(even, [time - delay], 0.3)
    gather.traces[4], gather.traces[17] = 0, torch.nan
    found = check(replace(gather, survey=None, start=delay), [time], 1e-3)
    assert not found.events[0].inlier[[4, 17]].any()


def test_a_plane_wave_as_a_line_with_a_given_wavelet():
    time = 0.2 + LINE[:, 0] / 4000
    wavelet = records(LINE[:1], [torch.tensor([0.06])], 0, samples=150).traces[0]
    check(records(LINE, [time], 0.708), [time], 1e-3, model="line", wavelet=wavelet)


@pytest.mark.parametrize("decibels", [10, 8, 6, 4])
def test_a_surface_on_the_papers_array(decibels):
    time = arrival(AREA, (0.0, 0, -2000))
    check(
        records(AREA, [time], 10 ** (-decibels / 20), samples=1700), [time], 1e-3, model="surface"
    )


def test_sorting_locates_the_source_of_a_turned_array():
    turned = AREA @ torch.tensor(
        [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]
    ).double() + torch.tensor([5e5, 5e6, 0])
    source = (5e5 + 300, 5e6 - 500, -2000)
    time = arrival(turned, source)
    (event,) = check(records(turned, [time], 0.562, samples=1900), [time], model="sorted").events
    assert event.source[:2].tolist() == pytest.approx(source[:2], abs=30)
    assert float(event.source[2]) == pytest.approx(-2000, rel=0.15)


@pytest.mark.parametrize("depth", [-1000.0, -3000.0])
def test_sorting_survives_a_depth_error_of_half(depth):
    time = arrival(AREA, (0.0, 0, -2000))
    check(
        records(AREA, [time], 0.562, samples=1700),
        [time],
        1e-3,
        model="sorted",
        source=(0, 0, depth),
    )


@pytest.mark.parametrize(
    ("gather", "model", "cause"),
    [
        (records(LINE[:4], [ONE[:4]], 0.1), "auto", "4 traces are too few"),
        (records(LINE[:1], [ONE[:1]], 0.1), "line", "too few"),
        (records(LINE, [ONE], 0.1), "surface", "collinear"),
        (records(LINE, [], 0.0), "auto", "candidate"),
    ],
)
def test_an_empty_result_has_a_reason(gather, model, cause):
    (found,) = tt.find_events(gather, tt.MoveoutOptions(model=model))
    assert found.events == []
    assert cause in found.reason


def test_events_become_picks_that_invert_to_the_model():
    survey = crosshole(12)
    time = gradient_times(survey)
    gathers = gathers_for(survey, time, shots=12, second=1.8 * time, samples=700)
    picks = tt.events_to_picks(tt.find_events(gathers), onsets=True)
    tomogram = tt.invert(picks, tt.InvertOptions(cell_size=1.0))
    assert gradient_error(tomogram) < 0.02
    assert tomogram.picks.columns["flag"].count("later arrival") > 120


def test_the_network_and_the_fit_help_each_other():
    survey = crosshole(24)[:24]
    time = gradient_times(survey)
    (gather,) = gathers_for(survey, time, shots=1, noise=0.2)
    (found,) = tt.find_events(gather, tt.MoveoutOptions(candidates=tt.network_candidates()))
    assert (found.events[0].time - time).abs().max() < 1.5e-4
    assert (tt.pick(gather, tt.PickOptions(moveout=True)).time - time).abs().max() < 2e-4


def test_the_command_takes_each_field_record_as_a_gather(tmp_path, cli):
    write_records(
        [records(LINE, TWO, 0.3), records(LINE, [], 0.3), records(LINE, [ONE], 0.3)],
        tmp_path / "a.sgy",
    )
    printed = cli(
        "moveout", tmp_path / "a.sgy", "-o", tmp_path / "events.csv", "--plots", tmp_path / "plots"
    )
    with (tmp_path / "events.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["gather"], row["event"], row["trace"]) for row in rows[::48]] == [
        ("1", "0", "0"),
        ("1", "1", "0"),
        ("3", "0", "96"),
    ]
    assert [float(row["time_s"]) for row in rows[96:]] == pytest.approx(ONE.tolist(), abs=2e-3)
    assert "gather 2: no event" in printed.err
    assert len(list((tmp_path / "plots").iterdir())) == 3


def test_the_command_writes_only_headings_when_nothing_is_found(tmp_path, cli):
    cli("moveout", seg2(tmp_path / "a", torch.zeros(8, 50).numpy()), "-o", tmp_path / "events.csv")
    assert len((tmp_path / "events.csv").read_text().splitlines()) == 1


@pytest.mark.parametrize(
    "other",
    [arrival(LINE, (880.0, 0, -1000)), arrival(LINE, (700.0, 0, -1400), origin=-0.105)],
    ids=["cross", "touch"],
)
def test_events_within_a_period_of_each_other_are_pulled_apart(other):
    assert (other - ONE).abs().max() < 0.055
    check(records(LINE, [ONE, other], 0.5), [ONE, other])


@pytest.mark.parametrize("change", ["polarity", "amplitude", "statics"])
def test_one_event_that_changes_across_the_array_is_not_split(change):
    along = LINE[:, :1].float() / 2000
    gain = {
        "polarity": torch.tanh(8 * (along - 0.45)),
        "amplitude": 3 * (-2 * along).exp(),
        "statics": 1,
    }[change]
    statics = 3e-3 * torch.randn(48, generator=seeded(4)) * (change == "statics")
    check(records(LINE, [ONE + statics], 0.3, gains=[gain]), [ONE])
