"""Raw vibrator records, made by delaying a sweep that is written out here."""

import numpy as np
import pytest
import torch
from files import seg2, segy

import torchtomo as tt

X = 8.0 + 2 * np.arange(16)
TIME = 0.01 + X / 1500
CLOCK = 5e-4 * np.arange(2500)
SWEEP = [(3233, "h", 25), (3235, "h", 150), (3237, "h", 1000)]
RAW, CORRELATED = (3249, "h", 1), (3249, "h", 2)


def linear(age):
    return np.sin(2 * np.pi * age * (25 + 62.5 * age)) * (age > 0) * (age < 1)


def falling(age):
    return np.cos(2 * np.pi * 150 / 1.8 * (1 - np.exp(-1.8 * age))) * (age > 0) * (age < 1)


def traces(sweep):
    waves = sweep(CLOCK - TIME[:, None]) + 2 * sweep(CLOCK - X[:, None] / 200)
    return np.vstack([sweep(CLOCK), np.random.default_rng(0).normal(waves, 0.5)])


def records(folder, sweep=linear, binary=(), pilot_code=1, first=0):
    headers = {29: [pilot_code, *[1] * 16][first:], 81: [0, *X][first:]}
    return segy(
        folder / "raw.sgy", traces(sweep)[first:], interval=500, headers=headers, binary=binary
    )


def miss(path, **options):
    picks = tt.pick(tt.read_records(path, tt.ReadOptions(**options)))
    assert picks.usable.sum() == 16
    return (picks.time[picks.usable] - torch.from_numpy(TIME)).abs().max()


@pytest.mark.parametrize("sweep", [linear, falling])
@pytest.mark.parametrize("binary", [(), (*SWEEP, RAW)])
def test_the_headers_pilot_is_used_and_the_peak_is_picked(tmp_path, sweep, binary):
    assert miss(records(tmp_path, sweep, binary, pilot_code=6)) < 3e-4


def test_a_sweep_is_made_from_the_headers_or_from_the_user(tmp_path):
    with pytest.warns(tt.DataWarning, match="has no pilot"):
        assert miss(records(tmp_path, binary=(*SWEEP, RAW), first=1)) < 3e-4
    assert miss(records(tmp_path, first=1), sweep=(25, 150, 1)) < 3e-4


def test_a_pilot_in_seg2_takes_no_place_in_the_spread(tmp_path):
    path = seg2(tmp_path / "raw.dat", traces(falling), each={"SAMPLE_INTERVAL": 5e-4})
    assert miss(path, pilot=0, spread=(8, 2), shots=[0]) < 3e-4


def test_records_that_are_correlated_already_are_picked_at_their_peak(tmp_path):
    pilot, *raw = traces(linear)
    short = [np.correlate(trace, pilot[:2000] * np.hanning(2000), "valid") for trace in raw]
    path = segy(
        tmp_path / "a.sgy", short, interval=500, headers={81: X}, binary=(*SWEEP, CORRELATED)
    )
    assert miss(path) < 3e-4


@pytest.mark.parametrize("sweep", [linear, falling])
def test_a_sweep_that_no_header_declares_is_named(tmp_path, sweep):
    with pytest.warns(tt.DataWarning, match="uncorrelated vibrator"):
        tt.pick(tt.read_records(records(tmp_path, sweep, first=1)))


@pytest.mark.parametrize(
    ("binary", "options", "message"),
    [
        ((*SWEEP, RAW, (3239, "h", 3)), {}, "not linear"),
        ((), {"sweep": (25, 150, 1000)}, "hertz and seconds"),
        ((), {"pilot": 40}, "only 16 traces"),
    ],
)
def test_what_cannot_be_correlated_is_refused(tmp_path, binary, options, message):
    with pytest.raises(tt.InputError, match=message):
        tt.read_records(records(tmp_path, binary=binary, first=1), tt.ReadOptions(**options))
