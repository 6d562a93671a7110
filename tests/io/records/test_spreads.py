"""Positions from other header bytes, from offsets, and from a stated spread."""

import json
import struct

import numpy as np
import pytest
from files import seg2, segy

import torchtomo as tt

X = 3 * np.arange(8)
SHOTS = np.array([-4, 10, 25])
TRACES = np.random.default_rng(0).normal(size=(24, 400))
RECORD = np.arange(3).repeat(8)


def with_bytes(path, byte, kind, values):
    content = bytearray(path.read_bytes())
    for index, value in enumerate(values):
        struct.pack_into(">" + kind, content, 3600 + index * (240 + 1600) + byte - 1, value)
    path.write_bytes(content)
    return path


def places(path, **options):
    survey = tt.Survey.join(
        [each.survey for each in tt.read_records(path, tt.ReadOptions(**options))]
    )
    return survey.sources[::8, 0].tolist(), survey.receivers[:, 0].view(-1, 8).tolist()


def test_positions_are_taken_from_the_bytes_that_the_user_names(tmp_path):
    path = segy(tmp_path / "a.sgy", TRACES, headers={9: RECORD, 71: -100, 69: -10, 73: 7, 81: 9})
    with_bytes(path, 181, "i", 100 * SHOTS.repeat(8))
    with_bytes(path, 189, "f", np.tile(X, 3) + 0.25)
    with_bytes(path, 197, "h", [-15] * 24)
    stated = "Shot X=181, rx=189:f4,receiver_elevation=197:i2,sz=197:i2"
    assert places(path, header_bytes=stated) == (SHOTS.tolist(), [(X + 0.25).tolist()] * 3)
    (first, *_) = tt.read_records(path, tt.ReadOptions(header_bytes=stated))
    assert (first.survey.sensors[:, 2] == -1.5).all()


@pytest.mark.parametrize("form", [np.asarray, np.abs])
def test_offsets_alone_give_a_fixed_spread(tmp_path, form):
    path = segy(tmp_path / "a.sgy", TRACES, headers={9: RECORD})
    with_bytes(path, 37, "i", form(X - SHOTS[:, None]).ravel())
    with pytest.warns(tt.DataWarning, match="made from its offsets"):
        shots, receivers = places(path)
    assert (
        np.abs(np.array(receivers) - np.array(shots)[:, None]).tolist()
        == np.abs(X - SHOTS[:, None]).tolist()
    )
    assert (shots, receivers) == (SHOTS.tolist(), [X.tolist()] * 3)


def test_a_spread_that_rolls_along_takes_its_shots_from_the_user(tmp_path):
    path = with_bytes(
        segy(tmp_path / "a.sgy", TRACES, headers={9: RECORD}), 37, "i", np.tile(X + 2, 3)
    )
    assert places(path, shots=SHOTS)[1] == (SHOTS[:, None] + X + 2).tolist()


def test_a_plain_spread_needs_no_table(tmp_path, cli):
    for number in (2, 10, 1):
        seg2(tmp_path / f"{number}.dat", TRACES[:8])
    assert places(tmp_path, spread=(21, -3), shots=SHOTS) == (
        SHOTS.tolist(),
        [X[::-1].tolist()] * 3,
    )
    found = json.loads(cli("info", tmp_path, "--spread", 0, 3, "--shots", "-4,10,25", "--json").out)
    assert [file["geometry"]["source_x_m"][0] for file in found["files"]] == SHOTS.tolist()
    assert "2 positions for 3 records" in cli.refuses("info", tmp_path, "--shots", "1,2")
    assert "is for SEG-Y" in cli.refuses("info", tmp_path, "--header-bytes", "sx=181")


@pytest.mark.parametrize("text", ["sx", "cdp=21", "sx=238", "sx=0", "sx=181:f8", "sx_ft=181"])
def test_header_bytes_that_make_no_sense_are_refused(text):
    with pytest.raises(tt.InputError, match="header_bytes"):
        tt.ReadOptions(header_bytes=text)
