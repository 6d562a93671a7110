"""Each fault of geometry or timing is named with its remedy, and sound data draw no warning."""

import re

import numpy as np
import pytest
import torch
from files import segy, shot
from surveys import (
    crosshole,
    gradient_error,
    gradient_times,
    noisy_picks,
    points,
    spaced,
    surface_line,
)

import torchtomo as tt
from torchtomo.inversion.problem import set_up
from torchtomo.traveltime import eikonal, rays
from torchtomo.traveltime.kernels import cpu_rays

LINE = tt.Survey.all_pairs(points(spaced(-1, 47, 7), 0), points(spaced(0, 46, 24), 0))
TIME = gradient_times(LINE, 500, 60)
HOLES = crosshole()
SAMPLES = np.random.default_rng(0).normal(size=(12, 400))
STATIONS = list(range(0, 24, 2))


def with_positions(survey, source=None, receiver=None):
    """`source` and `receiver` each change that end's positions."""
    same = torch.clone
    return tt.Survey((source or same)(survey.sources), (receiver or same)(survey.receivers))


def raised(by):
    return lambda p: p + points(0, 0, by + 0.02 * p[:, 0])


def depth_as_x(p):
    return points(-p[:, 2], 0, 0)


FAULTS = {
    "depths as distances": (
        with_positions(HOLES, depth_as_x, depth_as_x),
        gradient_times(HOLES),
        "`source_hole`",
    ),
    "late time zero": (
        LINE,
        TIME + 0.01,
        r"(9\.9\d|10\.?0?) ms at the shot.*late.*`first_sample_time`",
    ),
    "unset shots": (
        with_positions(LINE, torch.zeros_like),
        TIME,
        "`geometry` or `source_stations`",
    ),
    "three components": (
        tt.Survey.join([LINE] * 3),
        torch.cat([TIME, 1.7 * TIME, 1.7 * TIME]),
        "`component`",
    ),
    "shots with no elevations": (
        with_positions(LINE, None, raised(187)),
        TIME,
        "all shots have z = 0",
    ),
    "receivers with no elevations": (
        with_positions(LINE, raised(187)),
        TIME,
        "all receivers have z = 0",
    ),
    "shots with no elevations, below the sea": (
        with_positions(LINE, None, raised(-30)),
        TIME,
        "all shots have z = 0",
    ),
    "channels reversed": (
        with_positions(LINE, None, lambda p: p.flip(0)),
        TIME,
        "channels are out of order",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_the_times_is_named_before_the_inversion(name):
    survey, time, message = FAULTS[name]
    with pytest.warns(tt.DataWarning) as caught:
        problem = set_up(noisy_picks(survey, time, 1e-4), tt.InvertOptions(cell_size=4.0))
    assert re.search(message, str(caught[-1].message))
    assert problem.site.fault


@pytest.mark.slow
def test_such_a_fault_condemns_the_model_even_if_it_fits():
    with pytest.warns(tt.DataWarning, match="time zero"):
        tomogram = tt.invert(noisy_picks(LINE, TIME + 0.01, 3e-4), tt.InvertOptions(cell_size=1.0))
    assert "do not rely on this model: time zero is wrong" in tomogram.verdict()[0]


@pytest.mark.filterwarnings("error::torchtomo.DataWarning")
def test_the_remedy_for_a_late_time_zero_works():
    tomogram = tt.invert(
        noisy_picks(LINE, TIME + 0.01, 1e-4), tt.InvertOptions(cell_size=1.0, time_shift=True)
    )
    assert tomogram.corrections.shift == pytest.approx(0.01, abs=5e-4)
    assert gradient_error(tomogram, 500, 60) < 0.04


def test_a_wrong_time_zero_between_holes_is_named():
    with pytest.warns(tt.DataWarning, match="time zero"):
        set_up(noisy_picks(HOLES, gradient_times(HOLES) + 0.02, 3e-5), tt.InvertOptions())


def layered_times(velocities, thickness):
    direct = LINE.offset / velocities[0]
    delay = 2 * thickness * (velocities[0] ** -2 - velocities[1] ** -2) ** 0.5
    return direct.minimum(LINE.offset / velocities[1] + delay)


@pytest.mark.filterwarnings("error::torchtomo.DataWarning")
@pytest.mark.parametrize(
    "time",
    [
        TIME,
        gradient_times(LINE, 80, 15),
        gradient_times(LINE, 120, 150),
        layered_times((150, 3000), 0.6),
        LINE.offset / 1500,
    ],
    ids=["soil", "shear waves in peat", "steep gradient", "thin soil on rock", "uniform"],
)
def test_slow_or_sharp_ground_is_no_fault(time):
    set_up(noisy_picks(LINE, time, 1e-4), tt.InvertOptions())


@pytest.mark.parametrize("relocate", [True, False])
@pytest.mark.slow
def test_a_shot_that_kept_its_predecessors_position_does_not_condemn_the_model(relocate):
    sources = LINE.sources.clone()
    sources[4 * 24 : 5 * 24, 0] = 23
    picks = noisy_picks(tt.Survey(sources, LINE.receivers), TIME, 2e-4)
    with pytest.warns(tt.DataWarning) as caught:
        tomogram = tt.invert(picks, tt.InvertOptions(cell_size=1.0, relocate=relocate))
    assert "two records have their shot at x = 23" in str(caught[0].message)
    assert "but fits at x = 31," in str(caught[1].message)
    assert gradient_error(tomogram, 500, 60) < 0.03
    assert "do not rely" not in tomogram.verdict()[0]
    sound = slice(3 * 24, 4 * 24)
    assert (tomogram.predict(LINE[sound]) - TIME[sound]).abs().max() < 4e-4
    assert (tomogram.picks.numbers("residual_s").abs().max() < 1e-3) == relocate


def test_unset_shots_show_in_the_headers(tmp_path):
    for k in range(3):
        shot(tmp_path / f"{k}.sg2", SAMPLES, 0, STATIONS)
    with pytest.warns(
        tt.DataWarning, match="all 3 records have their shot at 0, 0, 0.*`source_stations`"
    ):
        tt.read_records(tmp_path)


def test_unnamed_components_show_in_the_headers_and_can_be_chosen(tmp_path, recwarn):
    path = shot(tmp_path / "a.sg2", SAMPLES, -1, np.repeat([0, 2, 4, 6], 3))
    (gather,) = tt.read_records(path, tt.ReadOptions(component="2"))
    assert (gather.traces.numpy(), len(recwarn)) == (pytest.approx(SAMPLES[1::3], rel=1e-6), 0)
    with pytest.warns(tt.DataWarning, match="3 traces at every receiver.*`component`"):
        tt.read_records(path)


@pytest.mark.parametrize(("headers", "end"), [({41: 187}, "shots"), ({45: 187}, "receivers")])
def test_elevations_at_one_end_only_show_in_the_headers(tmp_path, headers, end):
    path = segy(tmp_path / "a.sgy", SAMPLES, headers={73: 5, 81: STATIONS} | headers)
    with pytest.warns(tt.DataWarning, match=f"all {end} have z = 0"):
        tt.read_records(path)


@pytest.mark.parametrize("step", [2e-5, 0], ids=["each geophone", "the recorder alone"])
def test_degrees_are_named_and_make_no_model(tmp_path, cli, step):
    places = [
        f"{5.641766 + step * k:.7f} {50.597818 + step * k:.7f} {238 + 0.1 * k * (step > 0)}"
        for k in range(12)
    ]
    path = shot(tmp_path / "a.sg2", SAMPLES, "5.6417 50.5978 238", places)
    assert "longitude and latitude" in cli("info", path).err
    assert "longitude and latitude" in cli.refuses("run", path, "-o", tmp_path / "out")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("places", "interval"),
    [
        ([f"12.3456 45.6789 {-k}" for k in range(12)], 2.5e-4),
        ([f"{12.3456 + 0.004 * k} 45.6789 {-k}" for k in range(12)], 2.5e-4),
        ([f"{12.3456 + 0.01 * k} 45.6789 0" for k in range(12)], 1e-6),
    ],
    ids=["a hole", "a deviated hole", "a laboratory bench"],
)
def test_a_narrow_survey_in_metres_is_not_taken_for_degrees(tmp_path, places, interval):
    tt.read_records(
        shot(tmp_path / "a.sg2", SAMPLES, "12.2 45.6789 0", places, SAMPLE_INTERVAL=interval)
    )


def test_offsets_that_no_wave_could_cross_are_named(tmp_path):
    centimetres = [100 * (x + 10) for x in STATIONS]
    with pytest.warns(tt.DataWarning, match="no wave could cross the offsets of 11 of 12 traces"):
        tt.read_records(segy(tmp_path / "a.sgy", SAMPLES, headers={73: 5, 81: centimetres}))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_sweeps_and_rays_that_reach_their_limits_say_so(monkeypatch, recwarn, backend):
    grid = tt.Grid.spanning(x=(0, 60), z=(-20, 0), spacing=1)
    slowness = 1 / (500 - 100 * grid.nodes()[0]).float()
    tt.traveltimes(slowness, grid, surface_line()[20:40], backend=backend)
    assert not recwarn.list

    with monkeypatch.context() as patch:
        patch.setattr(eikonal, "MAX_ROUNDS", 1)
        with pytest.warns(tt.DataWarning, match="had not settled after 1 rounds"):
            tt.traveltimes(slowness, grid, surface_line()[20:40], backend=backend)
    for module in (rays, cpu_rays):
        monkeypatch.setattr(module, "most_steps", lambda grid: 20)
    with pytest.warns(tt.DataWarning, match="of 20 rays ran out of steps"):
        tt.traveltimes(slowness, grid, surface_line()[20:40], backend=backend)


def test_depths_as_distances_are_named_with_few_levels_and_no_far_picks():
    holes = tt.Survey.all_pairs(*(points(x, spaced(-1, -23, 12)) for x in (0, 11)))
    time = gradient_times(holes, 1650, 33)
    flat = tt.Survey(*(points(-end[:, 2], 0) for end in (holes.sources, holes.receivers)))
    with pytest.warns(tt.DataWarning, match="as between two boreholes"):
        set_up(tt.Picks(flat, time, accepted=flat.offset < 19), tt.InvertOptions(cell_size=4.0))
