"""MALÅ crosshole radar: samples, depths along the holes, and time zero from air shots."""

import numpy as np
import pytest
import torch
from surveys import pulse

import torchtomo as tt

MEGAHERTZ, SAMPLES, PERIOD = 2000.0, 300, 1e-8
SPEED, APART, FIRING = 1e8, 4.0, 12e-9
# One sweep down and one up. The wheel has slipped a centimetre by the end.
SWEEPS = "#First trace  Last trace  First pos  Last pos  Fixed pos\n"
SWEEPS += " 0 4 0.00 4.00 1.00\n 5 9 4.00 -0.01 2.00\n"
FIXED = np.repeat([1.0, 2.0], 5)
MOVING = np.r_[np.linspace(0, 4, 5), np.linspace(4, -0.01, 5)]


def write_radar(path, arrivals):
    clock = torch.arange(SAMPLES) / (1e6 * MEGAHERTZ)
    traces = 8000 * pulse(clock - torch.tensor(arrivals)[:, None], PERIOD).numpy()
    traces = (traces + np.random.default_rng(0).normal(300, 60, traces.shape)).round()
    traces.astype("<i2" if path.suffix.lower() == ".rd3" else "<i4").tofile(path)
    header = f"SAMPLES:{SAMPLES}\r\nFREQUENCY:{MEGAHERTZ}\r\nFREQUENCY STEPS:21\r\n"
    header += f"LAST TRACE:{len(traces)}\r\n"
    path.with_suffix(".rad" if path.suffix.islower() else ".RAD").write_text(header)
    return traces


@pytest.fixture
def holes(tmp_path):
    (tmp_path / "fixed.csv").write_text(f"x,y,z\n{APART},0,100.2\n")
    (tmp_path / "moving.csv").write_text("x,y,z\n0,0,100\n")
    (tmp_path / "panel.tlf").write_text(SWEEPS)
    return {"source_hole": tmp_path / "fixed.csv", "receiver_hole": tmp_path / "moving.csv"}


@pytest.mark.parametrize("name", ["panel.rd3", "panel.rd7", "panel.RD3"])
def test_samples_and_positions(tmp_path, holes, name):
    traces = write_radar(tmp_path / name, np.full(10, 5e-8))
    with pytest.warns(tt.DataWarning, match="no time zero.*`air_shots`"):
        gathers = list(tt.read_records(tmp_path, tt.ReadOptions(antenna_offset=0.665, **holes)))
    survey = tt.Survey.join([gather.survey for gather in gathers])
    assert torch.cat([gather.traces for gather in gathers]).tolist() == traces.tolist()
    assert gathers[0].interval == pytest.approx(5e-10)
    assert survey.sources[:, 2].numpy() == pytest.approx(100.2 - 0.665 - FIXED)
    assert survey.receivers[:, 2].numpy() == pytest.approx(100 - 0.665 - MOVING)


@pytest.mark.parametrize("drift", [0, 6e-9])
def test_air_shots_set_time_zero_and_its_drift(tmp_path, holes, drift):
    true = np.hypot(APART, MOVING - FIXED + 0.2) / SPEED
    write_radar(tmp_path / "panel.rd3", FIRING + np.linspace(0, drift, 10) + true)
    for name, late in (("before.rd3", 0), ("after.rd3", drift)):
        write_radar(tmp_path / name, np.full(6, FIRING + late + 3.0 / 2.997e8))
    air = [tmp_path / "before.rd3", tmp_path / "after.rd3"] if drift else tmp_path / "before.rd3"
    picks = tt.pick(
        tt.read_records(
            tmp_path / "panel.rd3", tt.ReadOptions(air_shots=air, air_distance=3.0, **holes)
        )
    )
    assert picks.time.numpy() == pytest.approx(true, abs=PERIOD / 20)


def test_air_shots_at_several_distances_are_refused(tmp_path, holes):
    write_radar(tmp_path / "panel.rd3", np.full(10, 5e-8))
    write_radar(tmp_path / "air.rd3", FIRING + np.arange(1, 7) / 2.997e8)
    with pytest.raises(tt.InputError, match="not all at `air_distance`"):
        tt.read_records(
            tmp_path / "panel.rd3",
            tt.ReadOptions(air_shots=tmp_path / "air.rd3", air_distance=3.0, **holes),
        )


def test_a_table_that_numbers_each_sweep_from_the_top_is_noticed(tmp_path, holes):
    write_radar(tmp_path / "panel.rd3", np.full(10, 5e-8))
    rows = "".join(f"{k},{APART},{-FIXED[k]},0,{-(k % 5)}\n" for k in range(10))
    (table := tmp_path / "g.csv").write_text(
        "trace,source_x,source_z,receiver_x,receiver_z\n" + rows
    )
    with pytest.warns(
        tt.DataWarning, match="in 1 sweeps of panel.rd3 the depths run the other way"
    ):
        tt.read_records(tmp_path / "panel.rd3", tt.ReadOptions(geometry=table, first_sample_time=0))


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda folder: (folder / "panel.rad").unlink(), "needs its .rad"),
        (lambda folder: (folder / "panel.rad").write_text("SAMPLES:300\n"), "no FREQUENCY"),
        (lambda folder: (folder / "panel.rd3").write_bytes(bytes(600 * 9)), "truncated"),
        (
            lambda folder: (folder / "panel.tlf").write_text(SWEEPS.replace(" 5 9", " 5 10")),
            "line 3: traces 5 to 10",
        ),
        (lambda folder: None, "need `source_hole` and `receiver_hole`"),
    ],
)
def test_what_is_missing_is_named(tmp_path, holes, spoil, cause):
    write_radar(tmp_path / "panel.rd3", np.full(10, 5e-8))
    spoil(tmp_path)
    with pytest.raises(tt.InputError, match=cause):
        tt.read_records(tmp_path / "panel.rd3")
