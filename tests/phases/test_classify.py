import csv
import json
from dataclasses import replace

import pytest
import torch
from flat_layers import OFFSETS, THICKNESSES, VELOCITIES, arrivals
from surveys import points, seeded, spaced

import torchtomo as tt
from torchtomo.io.priors import read_start
from torchtomo.io.records.load import write_records
from torchtomo.phases import em


def as_picks(rows, sigma=0.02, seed=0):
    offset, time = (torch.tensor([row[k] for row in rows], dtype=torch.float64) for k in (0, 1))
    return tt.Picks(
        tt.Survey(points(0 * offset, 0), points(offset, 0)),
        time + sigma * torch.randn(len(rows), generator=seeded(seed)),
    )


def classify(picks, **options):
    return tt.classify_phases(picks, tt.PhaseOptions(**options))


def share_right(result, rows):
    found = zip(result.picks.columns["phase"], result.picks.columns["layer"], strict=True)
    return sum(
        label == (row[2], str(row[3])) for label, row in zip(found, rows, strict=True)
    ) / len(rows)


ROWS = arrivals()
PICKS = as_picks(ROWS)


@pytest.mark.parametrize("velocities", [[*VELOCITIES, 7000], [2000, 1200, 3000, 2500, 3001]])
def test_times_and_existence_match_the_textbook(velocities):
    time, exists = tt.layered_times(
        1 / torch.tensor(velocities).double(), torch.tensor(THICKNESSES).double(), OFFSETS
    )
    wanted = torch.full_like(time, torch.nan)
    for x, t, phase, layer in arrivals(velocities):
        wanted[layer + 5 * (phase == "reflection"), OFFSETS.tolist().index(x)] = t
    assert torch.equal(exists, wanted.isfinite())
    assert torch.allclose(time[exists], wanted[exists], rtol=1e-6)


def test_jacobians_are_right_through_the_ray_parameter_solve():
    model = torch.tensor(
        [*(1 / v for v in [*VELOCITIES, 7000]), *THICKNESSES], dtype=torch.float64
    ).log()
    _, exists, derivative = em.jacobians(model[None], OFFSETS)
    more, less = (
        em.model_times(model + step * torch.eye(9).double(), OFFSETS)[0] for step in (1e-6, -1e-6)
    )
    assert torch.allclose(
        derivative[0][exists[0]], ((more - less) / 2e-6).movedim(0, -1)[exists[0]], atol=1e-5
    )


def test_the_papers_example_with_no_start(device):
    result = classify(PICKS.to(device), thicknesses=THICKNESSES)
    assert result.velocities[:4].tolist() == pytest.approx(VELOCITIES, rel=0.015)
    assert result.velocities[4].isnan()
    assert result.summary["pick_error_s"] == pytest.approx(0.02, rel=0.2)
    assert result.memberships.sum(-1).tolist() == pytest.approx([1] * len(ROWS))
    nearest = [
        min((r for r in ROWS if r[0] == row[0]), key=lambda r: abs(r[1] - t))
        for row, t in zip(ROWS, PICKS.time, strict=True)
    ]
    best_possible = sum(a == b for a, b in zip(nearest, ROWS, strict=True)) / len(ROWS)
    assert share_right(result, ROWS) > best_possible - 0.03


def test_three_iterations_from_a_near_start():
    start = [v * f for v, f in zip(VELOCITIES, (1.04, 0.96, 1.05, 0.95), strict=True)]
    result = classify(PICKS, thicknesses=THICKNESSES, velocities=start, error=0.02, outliers=False)
    assert result.history[0, :4].tolist() == pytest.approx(start)
    assert result.history[3, :4].tolist() == pytest.approx(VELOCITIES, rel=0.015)


@pytest.mark.parametrize("start", [(1600, 1900, 3700, 5600), (1400, 2150, 3200, 6500)])
def test_a_given_start_does_not_lock_onto_the_wrong_curve(start):
    result = classify(PICKS, thicknesses=THICKNESSES, velocities=start, error=0.02)
    assert result.velocities[:4].tolist() == pytest.approx(VELOCITIES, rel=0.015)
    assert result.summary["outlier_share"] < 0.02


def test_missing_and_wild_picks_and_a_half_space_head_wave():
    velocities, thicknesses = [1800.0, 2400, 3900, 5200], [900.0, 600, 1500]
    rows = arrivals(velocities, thicknesses, spaced(100, 11000, 30))
    picks = as_picks(rows)[torch.rand(len(rows), generator=seeded(1)) > 0.3]
    wild = torch.rand(len(picks), generator=seeded(2)) < 0.08
    picks.time[wild] = 6 * torch.rand(int(wild.sum()), generator=seeded(3), dtype=torch.float64)
    result = classify(picks, thicknesses=thicknesses)
    assert result.velocities.tolist() == pytest.approx(velocities, rel=0.02)
    flagged = torch.tensor([phase == "outlier" for phase in result.picks.columns["phase"]])
    assert flagged[wild].float().mean() > 0.6 > 0.02 > flagged[~wild].float().mean()


@pytest.mark.slow
def test_thicknesses_and_their_number_are_found():
    result = classify(as_picks(arrivals([1600.0, 2600, 4000], [700.0, 1300])))
    assert result.summary["suggested_layers"] == 2
    assert result.velocities.tolist() == pytest.approx([1600, 2600, 4000], rel=0.015)
    assert result.thicknesses.tolist() == pytest.approx([700, 1300], rel=0.03)


def test_first_arrivals_alone_at_hammer_scale():
    rows = arrivals([400.0, 1300, 3200], [2.5, 7.0], spaced(1, 80, 48))
    first = [
        min((r for r in rows if r[0] == x), key=lambda r: r[1])
        for x in sorted({r[0] for r in rows})
    ]
    result = classify(as_picks(first, 1e-4), layers=2)
    assert result.velocities.tolist() == pytest.approx([400, 1300, 3200], rel=0.04)
    assert result.thicknesses.tolist() == pytest.approx([2.5, 7], rel=0.06)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_over_repeated_noise():
    rows, known = (
        arrivals([1500.0, 2200, 1000], [600.0, 900]),
        {"thicknesses": [600, 900], "velocities": [1500, 2200]},
    )
    results = [classify(as_picks(rows, 0.05, seed), **known) for seed in range(20)]
    misses = torch.stack(
        [(r.velocities - torch.tensor([1500, 2200, 0])) / r.velocity_errors for r in results]
    )[:, :2]
    assert 0.7 < misses.square().mean().sqrt() < 1.4


def test_sure_labels_are_held_and_shrink_the_errors():
    picks = as_picks(ROWS, 0.1)
    labelled = picks.with_columns(
        phase=[row[2] for row in ROWS], layer=[str(row[3]) for row in ROWS]
    )
    doubtful, sure = (classify(p, thicknesses=THICKNESSES, error=0.1) for p in (picks, labelled))
    assert share_right(sure, ROWS) == 1 > share_right(doubtful, ROWS)
    assert (sure.velocity_errors < doubtful.velocity_errors)[:4].all()


def test_a_low_velocity_layer_is_found_from_its_reflection_and_stated():
    with pytest.warns(tt.DataWarning, match="layer 1 is slower.*no head wave"):
        result = classify(
            as_picks(arrivals([2000.0, 1400, 3500], [600.0, 500])), thicknesses=[600, 500]
        )
    assert result.velocities.tolist() == pytest.approx([2000, 1400, 3500], rel=0.015)


def test_a_layer_with_no_picks_is_called_unconstrained():
    with pytest.warns(tt.DataWarning, match="do not constrain layer 1"):
        result = classify(
            as_picks([row for row in ROWS if row[3] == 0]), thicknesses=THICKNESSES[:2]
        )
    assert result.summary["unconstrained_layers"] == [1, 2]


def test_the_command_keeps_the_rows_and_can_start_an_inversion(tmp_path, cli):
    lines = [
        f"{k},{x * (-1) ** k},{1000 * t}"
        for k, (x, t) in enumerate(
            zip(PICKS.survey.offset.tolist(), PICKS.time.tolist(), strict=True)
        )
    ]
    (table := tmp_path / "in.csv").write_text("\n".join(["id,offset_m,time_ms", *lines, "last,5,"]))
    cli("phases", table, "--thicknesses", *THICKNESSES, "-o", tmp_path / "out")
    speeds = json.loads((tmp_path / "out" / "summary.json").read_text())["velocities_m_s"]
    assert (speeds[:4], speeds[4]) == (pytest.approx(VELOCITIES, rel=0.015), None)
    with (tmp_path / "out" / "picks.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == [*map(str, range(len(ROWS))), "last"]
    assert (rows[0]["phase"], rows[0]["layer"], rows[-1]["phase"]) == ("direct", "0", "")
    assert read_start(str(tmp_path / "out"))(
        torch.tensor([499.0, 501, 9000])
    ).tolist() == pytest.approx([*speeds[:2], speeds[3]])
    assert "above zero" in cli.refuses(
        "phases", table, "--thicknesses", 500, -1, "-o", tmp_path / "bad"
    )
    table.write_text("offset_m,time_s\n1,1\n2,2\n")
    assert "cannot fix 4 unknowns" in cli.refuses(
        "phases", table, "--thicknesses", 1, 2, 3, "-o", tmp_path / "bad"
    )


def test_first_arrivals_of_several_shots_feed_an_inversion():
    offsets = spaced(2, 60, 30)
    one = as_picks(arrivals([500.0, 2000], [5.0], offsets), 1e-4)
    back = replace(
        one, survey=tt.Survey(points(60 + 0 * one.time, 0), points(60 - one.survey.offset, 0))
    )
    picks = tt.Picks(tt.Survey.join([one.survey, back.survey]), one.time.repeat(2))
    result = classify(picks, thicknesses=[5])
    tomogram = tt.invert(
        result.picks, tt.InvertOptions(start=result.velocity_at, cell_size=(2.0, 0.5), iterations=4)
    )
    assert tomogram.summary["picks"]["used"] == pytest.approx(60, abs=4)
    assert tomogram.to_xarray()["velocity"].interp(x=30, z=[-1, -7]).values == pytest.approx(
        [500, 2000], rel=0.15
    )


def test_from_records_through_moveout(tmp_path, cli):
    offsets = spaced(50, 1200, 40)
    traces = 0.1 * torch.randn(40, 1500, generator=seeded(0))
    for x, t, _, _ in arrivals([1500.0, 2400, 1000], [400.0, 500], offsets):
        square = (torch.pi * 35 * (1e-3 * torch.arange(1500) - t)) ** 2
        traces[offsets.tolist().index(x)] += (1 - 2 * square) * (-square.clamp(max=50)).exp()
    write_records(
        [tt.Gather(traces, 1e-3, tt.Survey.all_pairs(points([0.0], 0), points(offsets, 0)))],
        tmp_path / "a.sgy",
    )
    cli("moveout", tmp_path / "a.sgy", "-o", tmp_path / "events.csv")
    cli("phases", tmp_path / "events.csv", "--thicknesses", 400, 500, "-o", tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["velocities_m_s"][
        :2
    ] == pytest.approx([1500, 2400], rel=0.01)
