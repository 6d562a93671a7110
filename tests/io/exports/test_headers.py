"""Each output is in the format that its name says, as other programs read it."""

import numpy as np
import openpyxl
import pytest
import segyio
import torch
from files import seg2, segy
from surveys import gathers_for, gradient_times, noisy_picks, surface_line

import torchtomo as tt

LINE = surface_line()
TIME = gradient_times(LINE, 500, 80)


def write_line(path, shots=slice(None)):
    gathers = gathers_for(LINE, TIME, shots=6, period=8e-3, interval=4e-4, samples=300)[shots]
    ends = tt.Survey.join([gather.survey for gather in gathers])
    traces = torch.cat([gather.traces for gather in gathers]).numpy()
    traces[3] = 0
    x = {73: (100 * ends.sources[:, 0]).round(), 81: (100 * ends.receivers[:, 0]).round()}
    return segy(path, traces, interval=400, headers={9: x[73], 71: -100, **x})


def fields(path, *bytes):
    with segyio.open(path, ignore_geometry=True) as file:
        return [file.attributes(byte)[:] for byte in bytes]


def but_for(path, *spans):
    """The file's traces, without these bytes of each header."""
    rows = np.frombuffer(path.read_bytes()[3600:], np.uint8).reshape(-1, 240 + 1200)
    return np.delete(rows, np.concatenate([np.arange(a - 1, b) for a, b in spans]), 1)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line") / "result"
    tomogram = tt.invert(noisy_picks(LINE, TIME, 2e-4), tt.InvertOptions(rivals=False))
    tt.write_result(tomogram, folder, report=False)
    return folder


def test_picks_go_into_a_copy_of_the_records(tmp_path, cli):
    parts = write_line(tmp_path / "a.sgy", slice(2)), write_line(tmp_path / "b.sgy", slice(2, 6))
    before = parts[0].read_bytes()
    cli("pick", *parts, "-o", tmp_path / "picks.sgy")
    time, error = fields(tmp_path / "picks.sgy", 233, 237)
    is_picked = error > 0
    assert np.flatnonzero(~is_picked).tolist() == [3, 43]
    assert np.median(np.abs(1e-6 * time - TIME.numpy())[is_picked]) < 8e-4
    originals = np.vstack([but_for(part, (233, 240)) for part in parts])
    assert (but_for(tmp_path / "picks.sgy", (233, 240)) == originals).all()
    assert "also an input" in cli.refuses("pick", *parts, "-o", parts[0])
    assert parts[0].read_bytes() == before
    other = seg2(tmp_path / "c.dat", np.ones((4, 50)))
    spread = ("--spread", 1, 1, "--shots", "0")
    assert "not SEG-Y" in cli.refuses("pick", other, *spread, "-o", tmp_path / "c.sgy")


def test_statics_go_into_a_copy_of_any_records_at_the_same_places(tmp_path, result, cli):
    records = write_line(tmp_path / "a.sgy", slice(3, 5))
    copy = tmp_path / "statics.sgy"
    cli("statics", result, "--records", records, "--datum", -20, "-o", copy)
    found = tt.statics(tt.read_result(result), datum=-20)
    total = found.table["total_static_s"].numpy()
    source, receiver = total[3:5].repeat(20), np.tile(total[6:], 2)
    assert np.abs(source).min() > 5e-3
    expected = [1e3 * source, 1e3 * receiver, 1e6 * source, 1e6 * receiver]
    np.testing.assert_allclose(fields(copy, 99, 101, 233, 237), expected, atol=0.501)
    spans = (99, 102), (233, 240)
    assert (but_for(copy, *spans) == but_for(records, *spans)).all()
    assert "--records" in cli.refuses("statics", result, "-o", copy)


def test_a_workbook_holds_numbers_as_numbers_and_text_as_text(tmp_path):
    notes = ["=1+1", "007", "a\x07b", "12.5"]
    picks = tt.Picks(LINE[:4], [0.01, 0.02, np.nan, 0.04], columns={"=note": notes})
    tt.write_picks(picks, tmp_path / "picks.xlsx")
    *_, time, _, note = openpyxl.load_workbook(tmp_path / "picks.xlsx").active.columns
    assert [cell.value for cell in time] == ["time_s", 0.01, 0.02, None, 0.04]
    assert [cell.value for cell in note] == ["=note", "=1+1", "007", "a b", 12.5]
    assert "f" not in [cell.data_type for cell in note]
    again = tt.read_picks(tmp_path / "picks.xlsx")
    torch.testing.assert_close(again.time, picks.time, equal_nan=True)


def test_each_name_gets_its_format_or_is_refused(tmp_path, result, cli):
    starts = {
        "a.xlsx": b"PK",
        "a.png": b"\x89PNG",
        "a.PDF": b"%PDF",
        "a.dat": b"kind,",
        "a.tsv": b"kind\t",
    }
    for name, start in starts.items():
        cli("statics", result, "-o", tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    cli("profile", result, "-o", tmp_path / "b.png")
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")
    cli("predict", result, result / "picks.csv", "-o", tmp_path / "times.sgt")
    assert (tmp_path / "times.sgt").read_text().startswith("26 # sensors")
    assert (tt.read_picks(tmp_path / "times.sgt").time - TIME).abs().max() < 1e-3
    for command, name in (
        (["predict", result, result / "picks.csv"], "c.pdf"),
        (["profile", result], "c.sgy"),
        (["statics", result], "c.xls"),
        (["pick", "unread.sgy"], "c.json"),
        (["moveout", "unread.sgy"], "c.nc"),
    ):
        assert "cannot be written as" in cli.refuses(*command, "-o", tmp_path / name)
        assert not (tmp_path / name).exists()
