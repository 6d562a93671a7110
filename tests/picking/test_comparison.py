"""Our picks beside a user's."""

import pytest
import torch
from surveys import gathers_for, gradient_times, points, seeded, spaced

import torchtomo as tt
from torchtomo.io.records.load import write_records

PERIOD = 1.2e-3
FAN = tt.Survey.all_pairs(points([0.0], -9), points(14, spaced(-1, -24, 24)))
TIME = gradient_times(FAN)
GATHERS = gathers_for(FAN, TIME, shots=1)


def test_a_few_picks_set_the_shift_and_compare_measures_it(tmp_path, cli):
    records, mine, every, ours = (tmp_path / n for n in ("a.sgy", "a.csv", "b.csv", "c.csv"))
    write_records(GATHERS, records)
    theirs = tt.Picks(FAN, TIME + 0.3 * PERIOD)
    tt.write_picks(theirs[3::5], mine)
    tt.write_picks(theirs, every)
    cli("pick", records, "--match", mine, "-o", ours)
    assert (tt.read_picks(ours).time - theirs.time).abs().max() < 0.05 * PERIOD
    assert "Hits: 100.0%" in cli("compare", ours, every, "-o", tmp_path / "plot.png").out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

    for wrong, cause in ((theirs[:2], "only 2 picks"), (tt.Picks(FAN, 1e3 * TIME), "their unit")):
        with pytest.raises(tt.InputError, match=cause):
            tt.pick(GATHERS, tt.PickOptions(match=wrong))


def test_compare_counts_hits_blunders_and_reciprocity():
    stations = points(spaced(0, 18, 10), 0)
    line = tt.Survey.all_pairs(stations, stations)
    true = line.offset / 500
    time = true + 1e-3 + 2e-4 * (line.sources[:, 0] < line.receivers[:, 0])
    time[:4] += 0.02
    time[4:7] += 1.5e-3
    order = torch.randperm(100, generator=seeded(0))
    ours = tt.Picks(line, time, accepted=torch.arange(100) < 90)[order]
    found = tt.compare(ours, tt.Picks(line, true), tolerance=1e-3)
    assert found.shift == pytest.approx(1.1e-3, abs=1.01e-4)
    assert (found.kept, found.hits, found.blunders) == pytest.approx((0.9, 0.83, 4 / 90))
    assert found.reciprocity == pytest.approx((2e-4, 0))
    with pytest.raises(tt.InputError, match="no usable pick on the same trace"):
        tt.compare(ours, tt.Picks(FAN, TIME))
