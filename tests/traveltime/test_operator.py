import pytest
import torch
from boxes import BACKENDS, box, lumpy, scattered
from surveys import crosshole, gradient_times, points, seeded, spaced

import torchtomo as tt
from torchtomo.numerics import memory
from torchtomo.traveltime import backends, eikonal
from torchtomo.traveltime.models import Models, Sources
from torchtomo.traveltime.tracing import Tracing


def fields_in(slowness, grid, positions, kernels):
    sources = Sources.in_each(positions, 1)
    return eikonal.mean_slowness(Models(slowness[None], None), grid, sources, kernels=kernels)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("ndim", "spacing"), [(2, 1.0), (2, (0.5, 2.0)), (3, 4.0)])
def test_times_match_the_closed_form_in_a_gradient(backend, ndim, spacing):
    grid, survey = (
        box(ndim, spacing),
        tt.Survey.all_pairs(scattered(4, ndim), scattered(30, ndim, 1)),
    )
    times = tt.traveltimes(1 / (1000 - 20 * grid.nodes()[0]).float(), grid, survey, backend=backend)
    assert (times / gradient_times(survey, 1000, 20) - 1).abs().max() < (
        1e-3 if ndim == 2 else 2e-3
    )


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_field_is_exact_in_uniform_ground_for_a_source_between_nodes(ndim, device):
    grid = box(ndim, (5.0,) + (10.0,) * (ndim - 1))
    sources = grid.local(scattered(3, ndim)).to(device)
    tau = fields_in(torch.full(grid.shape, 5e-4, device=device), grid, sources, kernels="tensor")
    assert (tau / 5e-4 - 1).abs().max() < 1e-4


def test_the_field_converges_at_first_order_and_the_rays_at_second():
    survey = tt.Survey.all_pairs(points([50.0], -20), scattered(60, 2)[:, ::2])
    exact, errors = gradient_times(survey, 500, 30), []
    for spacing in (4.0, 2.0, 1.0):
        grid = box(2, spacing)
        slowness = 1 / (500 - 30 * grid.nodes()[0])
        tau = fields_in(slowness, grid, grid.local(survey.sources[:1]), kernels="cpu")[0]
        both = [
            grid.sample(tau, grid.local(survey.receivers)) * survey.offset,
            tt.traveltimes(slowness, grid, survey),
        ]
        errors.append((torch.stack(both) - exact).abs().mean(-1))
    orders = (errors[0] / errors[2]).log2() / 2
    assert orders[0] > 0.85
    assert orders[1] > 1.6


def test_a_head_wave_arrives_when_the_layer_formula_says():
    grid = tt.Grid.spanning(x=(0, 100), z=(-15, 0), spacing=(0.1, 0.25))
    slowness = torch.where(grid.nodes()[0] > -5.05, 1 / 800, 1 / 2400)
    survey = tt.Survey.all_pairs(points([1.0], 0), points(spaced(4, 99, 20), 0))
    head = survey.offset / 2400 + 2 * 5.05 * (800**-2 - 2400**-2) ** 0.5
    assert (
        tt.traveltimes(slowness, grid, survey) / head.minimum(survey.offset / 800) - 1
    ).abs().max() < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_rays_go_around_a_v_shaped_valley(backend):
    grid = tt.Grid.spanning(x=(-30, 30), z=(-30, 0), spacing=0.5)
    grid = grid.with_surface((grid.axes()[1].abs() - 20).clamp(max=0))
    left, right = spaced(-20, -6, 4), spaced(6, 20, 5)
    survey = tt.Survey.all_pairs(points(left, left.abs() - 20), points(right, right - 20))
    around = 2**0.5 * (survey.receivers[:, 0] - survey.sources[:, 0]) / 1000
    times = tt.traveltimes(torch.full(grid.shape, 1e-3), grid, survey, backend=backend)
    assert (times / around - 1).abs().max() < 0.015


def test_reciprocity():
    grid, a, b = box(2, 1.0), scattered(12, 2), scattered(12, 2, 1)
    there, back = (tt.traveltimes(lumpy(grid), grid, tt.Survey(*ends)) for ends in ((a, b), (b, a)))
    assert not torch.equal(there, back)
    assert (there / back - 1).abs().max() < 1e-3


@pytest.mark.parametrize("rays", ["curved", "straight"])
@pytest.mark.parametrize(("ndim", "spacing"), [(2, 1.0), (3, 3.0)])
def test_gradients_match_finite_differences(ndim, spacing, rays, device):
    grid, survey = (
        box(ndim, spacing),
        tt.Survey.all_pairs(scattered(4, ndim), scattered(15, ndim, 1)),
    )
    z, *_, x = grid.nodes(device)
    slowness = lumpy(grid).to(device).requires_grad_()
    bump = slowness.detach() * torch.exp(-((x - 45) ** 2 + (z + 40) ** 2) / 25**2)
    (gradient,) = torch.autograd.grad(
        tt.traveltimes(slowness, grid, survey, rays=rays).sum(), slowness
    )
    more, less = (
        tt.traveltimes(slowness.detach() + step * bump, grid, survey, rays=rays).sum()
        for step in (0.01, -0.01)
    )
    assert float((gradient * bump).sum()) == pytest.approx(float(more - less) / 0.02, rel=0.02)


def test_the_ray_matrix_passes_the_dot_test():
    grid = box(2, 2.0)
    survey = tt.Survey.all_pairs(scattered(3, 2), scattered(9, 2, 1))
    matrix = Tracing.of(lumpy(grid), grid, survey, "curved").rays().lengths
    model, data = (
        torch.randn(3, n, dtype=torch.float64, generator=seeded(n)) for n in reversed(matrix.shape)
    )
    assert float((matrix(model) * data).sum()) == pytest.approx(
        float((model * matrix.transposed(data)).sum())
    )


@pytest.mark.parametrize(("ndim", "spacing"), [(2, 2.0), (3, 6.0)])
def test_the_fused_kernels_agree_with_the_tensor_code(ndim, spacing):
    grid = box(ndim, spacing)
    grid = grid.with_surface(-3 - 3 * torch.sin(grid.nodes()[-1][0] / 9))
    survey = tt.Survey.all_pairs(
        *(scattered(n, ndim, n) - torch.tensor([0, 0, 7]) for n in (18, 20))
    )
    tensor, fused = (
        tt.traveltimes(lumpy(grid).float(), grid, survey, backend=backend) for backend in BACKENDS
    )
    assert (fused / tensor - 1).abs().max() < 2e-4


def test_chunks_do_not_change_the_times(monkeypatch):
    grid, survey = box(2, 2.0), tt.Survey(scattered(30, 2), scattered(3, 2, 1).repeat(10, 1))
    whole = tt.traveltimes(lumpy(grid), grid, survey)
    monkeypatch.setattr(memory, "CPU_CHUNK_BYTES", 100_000)
    assert torch.allclose(tt.traveltimes(lumpy(grid), grid, survey), whole, rtol=1e-4)


def test_a_shot_beside_the_line_travels_the_true_distance():
    grid, survey = (
        box(2, 2.0),
        tt.Survey.all_pairs(points([50.0], 3, -1), points([50.0, 54, 90], 0, -1)),
    )
    assert torch.allclose(
        tt.traveltimes(torch.full(grid.shape, 1e-3).double(), grid, survey), survey.offset / 1000
    )


def test_a_sensor_outside_the_grid_is_named():
    survey = tt.Survey(points([0.0], 0), points([130.0], -5))
    with pytest.raises(
        tt.InputError, match=r"receiver of pair 0 at x = 130 m is outside the grid \(0 to 100 m\)"
    ):
        tt.traveltimes(torch.ones(11, 11), box(2, 10.0), survey)


def test_adam_fits_a_neural_field_through_the_operator():
    grid, survey = tt.Grid.spanning(x=(0, 14), z=(-24, 0), spacing=1.0), crosshole(8)
    observed, forward = gradient_times(survey).float(), tt.Traveltimes(grid, survey)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(
            torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
        )
    inputs = (torch.stack(grid.nodes(), -1).float() - torch.tensor([-12, 7])) / 12
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(150):
        velocity = 1800 * torch.exp(0.3 * network(inputs)[..., 0])
        optimiser.zero_grad()
        (forward(1 / velocity) / observed - 1).square().mean().backward()
        optimiser.step()
    assert (velocity / (1500 - 25 * grid.nodes()[0]) - 1).abs().mean() < 0.015


@pytest.mark.parametrize("shape", [(4, 5), (2, 3, 2)])
def test_a_sweep_compiles_with_no_graph_break(shape):
    grid, graphs = tt.Grid((0,) * len(shape), (1,) * len(shape), shape), []
    start = (
        torch.full((grid.size,), eikonal.UNREACHED)
        .index_fill(0, torch.tensor(0), 1.0)
        .view(1, *shape)
    )
    slowness = 1 + torch.rand(shape, generator=seeded(0))
    stencil = eikonal.stencil_for(grid, None, slowness)
    source = Sources.in_each(torch.zeros(1, grid.ndim), 1)
    plain, steps = eikonal.node_table(start, slowness[None], grid, source, stencil)
    compiled, planes = plain.clone(), eikonal.sweep_planes(shape, torch.device("cpu"))[0]
    planes = planes.nodes.split(planes.sizes)
    eikonal.sweep_once(plain, planes, steps)
    torch.compile(
        eikonal.sweep_once, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )(compiled, planes, steps)
    assert len(graphs) == 1
    assert torch.equal(compiled, plain)
    assert (plain.chunk(1 + 2 * grid.ndim)[0] < 2).sum() == grid.size


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("fused", [False, True])
def test_paths_in_a_gradient_are_arcs_of_circles(ndim, fused, monkeypatch):
    monkeypatch.setattr(backends, "HAS_NUMBA", fused)
    grid = box(ndim, 2.0 if ndim == 2 else 4.0)
    survey = tt.Survey(scattered(5, ndim) * 0.3 + torch.tensor([0, 0, -5]), scattered(5, ndim, 1))
    paths = tt.ray_paths((1 / (1500 - 15 * grid.nodes()[0])).float(), grid, survey)
    for path, *ends in zip(
        paths, grid.coordinates(survey.sources), grid.coordinates(survey.receivers), strict=True
    ):
        assert (torch.stack(ends) - path[[0, -1]]).abs().max() < 1e-3
        # The centre lies at the height where the velocity would be zero.
        along, height = (path[:, :-1] - path[0, :-1]).norm(dim=-1), path[:, -1] - 100
        centre = (along[-1] ** 2 + height[-1] ** 2 - height[0] ** 2) / (2 * along[-1])
        radius = torch.hypot(along - centre, height)
        assert (radius - radius[0]).abs().max() < 0.2 * grid.spacing[0]


def test_the_ray_matrix_is_the_jacobian_of_the_times():
    grid = box(2, 2.0)
    survey = tt.Survey.all_pairs(scattered(2, 2), scattered(3, 2, 1))
    matrix = tt.ray_matrix(lumpy(grid), grid, survey)
    change = 1e-3 * lumpy(grid) * torch.sin(grid.nodes()[1] / 20)
    later, earlier = (tt.traveltimes(lumpy(grid) + c, grid, survey) for c in (change, -change))
    assert matrix.is_sparse
    assert (matrix @ change.flatten()).tolist() == pytest.approx(
        ((later - earlier) / 2).tolist(), rel=0.02, abs=1e-7
    )


@pytest.mark.parametrize("ndim", [2, 3])
def test_time_fields_match_the_closed_form_at_every_node(ndim):
    grid = box(ndim, 2.0 if ndim == 2 else 4.0)
    sources = scattered(2, ndim) * 0.5
    fields = tt.time_fields((1 / (1500 - 15 * grid.nodes()[0])).numpy(), grid, sources.tolist())
    exact = gradient_times(tt.Survey.all_pairs(sources, grid.map_points()), 1500, 15)
    assert fields.shape == (2, *grid.shape)
    assert (fields.flatten() - exact).abs().max() < 0.01 * exact.max()


@pytest.mark.parametrize("towards", [-torch.inf, torch.inf])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_last_bit_of_a_source_on_a_node_does_not_matter(ndim, towards, monkeypatch):
    grid = box(ndim, 10.0)
    slowness = lumpy(grid).float()
    sources = torch.full((1, ndim), 30.0)
    usual = fields_in(slowness, grid, sources, kernels="tensor")
    # CUDA divides by a number by multiplying with its reciprocal, so its cells may be one bit off.
    cells_from = eikonal._cells_from_sources
    nudged = sources.nextafter(torch.tensor(towards))
    monkeypatch.setattr(eikonal, "_cells_from_sources", lambda grid, _: cells_from(grid, nudged))
    tau = fields_in(slowness, grid, sources, kernels="tensor")
    assert (tau / usual - 1).abs().max() < 1e-4


@pytest.mark.parametrize("kernels", ["tensor", "cpu"])
@pytest.mark.parametrize("place", [30.0, 35.0], ids=["on a node", "halfway"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_moving_a_source_by_one_bit_does_not_move_its_field(ndim, place, kernels):
    grid = box(ndim, 10.0)
    source = torch.full((1, ndim), place)
    sources = torch.cat([source, *(source.nextafter(torch.tensor(to)) for to in (0.0, 99.0))])
    tau = fields_in(lumpy(grid).float(), grid, sources, kernels=kernels)
    assert (tau[1:] / tau[0] - 1).abs().max() < 1e-4


@pytest.mark.parametrize("ratio", [None, 1.1])
def test_a_survey_with_no_pairs_has_no_times(ratio):
    grid = box(2, 10.0)
    nothing = tt.Survey(scattered(1, 2), scattered(1, 2, 1))[:0]
    assert tt.traveltimes(lumpy(grid), grid, nothing, ratio=ratio).shape == (0,)
    assert tt.ray_matrix(lumpy(grid), grid, nothing, ratio=ratio).shape == (0, grid.size)
