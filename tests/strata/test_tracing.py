"""Times in layered ground, against closed forms and another solver."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull
from solvers import marched_times

import torchtomo as tt
from torchtomo.strata.detours import detours
from torchtomo.strata.legs import as_table
from torchtomo.strata.model import MOST_NODES, Strata, line_nodes
from torchtomo.strata.on_grid import mean_slowness, ray_lengths
from torchtomo.strata.tracing import Spread, Tracer, first_arrivals, first_rays
from torchtomo.traveltime import backends

GRID = tt.Grid.spanning(x=(0, 100), z=(-40, 0), spacing=0.5)
X = torch.linspace(0, 100, 401)


def layers(depths, velocities, gradients=None):
    def rows(values):
        return torch.stack([value(X) if callable(value) else 0 * X + value for value in values])

    gradients = torch.tensor(gradients or [0.0] * len(velocities))
    return Strata(X, 40 - rows([0, *depths]), 1 / rows(velocities), gradients)


def pairs(shots, stations, *, shot_z=0.0, station_z=0.0):
    def points(x, z):
        return np.stack(np.broadcast_arrays(np.asarray(x, float), z), -1)

    return tt.Survey.all_pairs(points(shots, shot_z), points(stations, station_z))


def valley(x):
    return 5 + 5 * np.e ** (-(((x - 45) / 12) ** 2))


def ridge(x):
    return 22 - 6 * np.e ** (-(((x - 60) / 15) ** 2))


def soil(x):
    return 500 + 1.5 * x


CURVED = layers([valley, ridge], [soil, 1700, 4000], [0.03, 0.0, 0.0])


def curved_velocity(x, z):
    in_soil = soil(x) * (1 + 0.03 * np.maximum(-z, 0))
    return np.where(-z < valley(x), in_soil, np.where(-z < ridge(x), 1700.0, 4000.0))


def test_every_phase_in_flat_layers_matches_the_closed_form():
    offset = np.arange(2.0, 100, 2)
    tracer = Tracer(layers([4, 13], [500, 1500, 3500]), Spread.on(GRID, pairs([0], offset)))
    expected, exists = tt.layered_times([1 / 500, 1 / 1500, 1 / 3500], [4, 9], offset)
    found, is_found = tracer.all_times()
    assert (is_found != exists).sum() <= 1
    assert torch.allclose(found[exists].double(), expected[exists], rtol=1e-3)


def test_no_first_arrival_dives_on_through_its_layers_base():
    """The soil's gradient would make it faster than the uniform ground that really lies below."""
    survey = pairs([0], np.arange(10.0, 100, 10))
    times, _ = first_arrivals(layers([8], [600, 1020], [1 / 12, 0.0]), GRID, survey)
    true = marched_times(survey, lambda x, z: np.where(z > -8, 600 - 50 * z, 1020), below=12)
    assert torch.allclose(times.double(), true, rtol=5e-3)


def test_a_gradient_gives_the_diving_waves_time():
    offset = np.arange(2.0, 60, 2)
    times, layer = first_arrivals(layers([39], [400, 100], [0.1, 0.0]), GRID, pairs([0], offset))
    assert not layer.any()
    assert np.allclose(times, 2 / 40 * np.arcsinh(40 * offset / 800), rtol=1e-5)


def test_curved_layers_match_another_solver():
    survey = pairs([1, 44, 99], np.arange(2.5, 100, 3))
    expected = marched_times(survey, curved_velocity, below=30)
    times, layer = first_arrivals(CURVED, GRID, survey)
    assert set(layer.tolist()) == {0, 1, 2}
    assert (times - expected).abs().max() < 3e-4


@pytest.mark.parametrize("shot_z", [0.0, -7.0])
def test_sensors_may_lie_in_any_layer_even_a_slow_one(shot_z):
    survey = pairs([48], [50], shot_z=shot_z, station_z=-np.arange(1.0, 30))

    def velocity(x, z):
        return np.array([300.0, 600, 200, 900])[np.digitize(-z, [3.01, 9.01, 14.01])]

    expected = marched_times(survey, velocity, spacing=0.02)
    times, _ = first_arrivals(layers([3, 9, 14], [300, 600, 200, 900]), GRID, survey)
    assert np.allclose(times, expected, rtol=0.005)


def test_a_layer_that_pinches_out_costs_no_time():
    wedge = layers([lambda x: (6 - x / 8).clamp(min=0)], [400, 2000])
    times, _ = first_arrivals(wedge, GRID, pairs([60.1], [70.1, 95.3]))
    assert np.allclose(times, np.array([10, 35.2]) / 2000, rtol=0.01)


def test_times_are_reciprocal():
    times, _ = first_arrivals(CURVED, GRID, pairs(np.arange(0, 100, 9), np.arange(0, 100, 9)))
    assert torch.allclose(times.view(12, 12), times.view(12, 12).T, atol=1e-6)


def test_a_shot_beside_the_line_is_that_much_farther():
    survey = tt.Survey([[10.0, 3, 0]] * 2, [[10.0, 0, 0], [14, 0, 0]])
    times, _ = first_arrivals(layers([20], [500, 2000]), GRID, survey)
    assert np.allclose(times, np.array([3, 5]) / 500, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_finds_the_first_arrivals_of_the_tensor_code(seed):
    """Under hills, with layers that pinch out, and with sensors buried in any of them."""
    random = np.random.default_rng(seed)
    count = 2 + seed % 3
    x = torch.tensor(np.sort(random.uniform(0, 100, 90))).float()

    def wavy(*shape):
        length, phase = torch.tensor(random.uniform(3, 20, (2, *shape, 1))).float()
        return (x / length + phase).sin()

    thickness = (3 + 4 * wavy(count - 1)).clamp(min=0)
    tops = 35 + 2 * wavy() - torch.cat([0 * x[None], thickness]).cumsum(0)
    velocity = 400 * 2.0 ** torch.arange(count)[:, None] * (1 + 0.2 * wavy(count))
    strata = Strata(x, tops, 1 / velocity, torch.tensor(random.uniform(0, 0.1, count)).float())
    buried = torch.tensor(random.uniform(0, 12, 30) * (random.random(30) < 0.3)).float()
    source, receiver = torch.cartesian_prod(torch.arange(0, 30, 4), torch.arange(30)).T
    across = torch.tensor(random.uniform(0, 2, len(source))).float()
    spread = Spread(x[::3], tops[0, ::3] - buried, source, receiver, across)

    tracer = Tracer(strata, spread, only_first=True)
    expected, _ = tracer.rays(tracer.first_phase()).linearised(strata)
    phase, rays = first_rays(strata, spread)
    assert len(phase.unique()) > 1
    assert (phase == tracer.first_phase()).float().mean() > 0.98
    torch.testing.assert_close(rays.linearised(strata)[0], expected, rtol=1e-4, atol=1e-7)


def test_a_detour_is_the_lower_convex_hull():
    z = np.random.default_rng(0).normal(size=40).cumsum()
    points = np.stack([np.arange(40.0), z], -1)
    found = detours(*torch.from_numpy(points).T)
    for a, b in [(0, 39), (5, 17), (20, 22)]:
        lid = [[a, 1e3], [b, 1e3]]
        perimeter = ConvexHull(np.vstack([points[a : b + 1], lid])).area
        taut = perimeter - (b - a) - (2e3 - z[a] - z[b])
        assert found[a, b] == found[b, a]
        assert found[a, b] == pytest.approx(taut - np.hypot(b - a, z[b] - z[a]), abs=1e-8)


@pytest.mark.parametrize("name", ["tops", "slowness", "gradient"])
def test_the_derivatives_match_finite_differences(name):
    spread = Spread.on(GRID, pairs([1, 44, 99], np.arange(2.5, 100, 3)))
    tracer = Tracer(CURVED, spread)
    phase = torch.arange(len(spread.source)) % 2 * 3  # direct waves and reflections in turn
    phase = torch.where(phase == 0, tracer.first_phase(), phase)
    before, sensitivity = tracer.rays(phase).linearised(CURVED)
    change = {
        "tops": torch.tensor([[0], [0.1], [0.2]]) * (1 + 0.3 * (X / 40).sin()),
        "slowness": 0.01 * CURVED.slowness * (X / 20).cos(),
        "gradient": torch.tensor([2e-3, 1e-3, 0]),
    }[name]
    moved = replace(CURVED, **{name: getattr(CURVED, name) + change})
    after, _ = Tracer(moved, spread).rays(phase).linearised(moved)
    tables = [as_table(X, each.tops, each.slowness, each.gradient) for each in (moved, CURVED)]
    miss = sensitivity(tables[0] - tables[1]) - (after - before)
    assert miss.norm() < 0.05 * (after - before).norm()


def test_on_a_grid_an_upright_ray_keeps_its_time_and_its_length():
    strata = layers([3.1, 9.4], [300, 600, 900])
    survey = pairs([50], [50], station_z=-20.0)
    tracer = Tracer(strata, Spread.on(GRID, survey))
    lengths = ray_lengths(tracer.rays(tracer.first_phase()), strata, GRID)
    assert float(lengths.values.sum()) == pytest.approx(20, rel=1e-4)
    time = float(lengths(mean_slowness(strata, GRID).flatten()))
    assert time == pytest.approx(3.1 / 300 + 6.3 / 600 + 10.6 / 900, rel=0.003)


def test_the_kernel_draws_the_lengths_of_the_tensor_code(monkeypatch):
    spread = Spread.on(GRID, pairs([1, 44, 99], np.arange(2.5, 100, 7), station_z=-3.0))
    # Every phase in turn, so that a ray's legs are not together.
    rays = Tracer(CURVED, spread).rays(torch.arange(len(spread.source)) % 5)
    found = ray_lengths(rays, CURVED, GRID).as_torch().to_dense()
    monkeypatch.setattr(backends, "HAS_NUMBA", False)
    expected = ray_lengths(rays, CURVED, GRID).as_torch().to_dense()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


def test_each_sensor_gets_a_node_unless_there_are_too_many():
    few = torch.tensor([0, 1.3, 2, 9, 30])
    nodes = line_nodes(few, 0.5, 1.0)
    assert (nodes[:, None] - few).abs().amin(0).max() < 1e-6
    assert nodes.diff().min() > 0 and nodes.diff().max() < 0.75
    assert len(line_nodes(torch.arange(5000.0), 0.25, 1.0)) <= MOST_NODES
