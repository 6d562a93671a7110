"""The forward operator in anisotropic ground."""

import math

import numpy as np
import pytest
import torch
from boxes import BACKENDS, box, lumpy, scattered
from ellipses import exact_times
from solvers import ellipse, graph_times
from surveys import crosshole, points

import torchtomo as tt


def pairs(ndim, sources=4, receivers=25):
    """Away from the grid's sides, since rays bulge."""
    ends = (scattered(sources, ndim), scattered(receivers, ndim, 1))
    middle = torch.tensor([15, 15 * (ndim == 3), -12])
    return tt.Survey.all_pairs(*(0.7 * end + middle for end in ends))


def fabric(grid):
    """A ratio and, in a section, a dip that both vary."""
    z, *_, x = grid.nodes()
    dip = 20 + 40 * torch.sin(x / 25) if grid.ndim == 2 else torch.zeros_like(z)
    return {"ratio": 1.2 + 0.15 * torch.sin(z / 13), "dip": dip}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("gradient", [0.0, 20.0])
@pytest.mark.parametrize(
    ("ndim", "spacing", "ratio", "dip"),
    [
        (2, 2.0, 1.3, 0),
        (2, 2.0, 1.3, 25),
        (2, 2.0, 1.6, -45),
        (2, 2.0, 1.15, 90),
        (2, (1.0, 2.0), 1.3, -70),
        (3, 4.0, 1.3, 0),
        (3, 4.0, 0.8, 0),
    ],
)
def test_times_match_the_closed_form(ndim, spacing, ratio, dip, gradient, backend):
    grid, survey = box(ndim, spacing), pairs(ndim)
    slowness = 1 / (1000 - gradient * grid.nodes()[0]).float()
    times = tt.traveltimes(slowness, grid, survey, ratio=ratio, dip=dip, backend=backend)
    exact = exact_times(survey, ratio, dip, gradient=gradient)
    assert (times / exact - 1).abs().max() < 2e-3


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dip", [0, 30, -60])
def test_the_time_field_is_exact_in_uniform_ground(dip, backend):
    grid, sources = box(2, 2.0), scattered(3, 2)
    slowness = torch.full(grid.shape, 1e-3)
    fields = tt.time_fields(slowness, grid, sources, ratio=1.4, dip=dip, backend=backend)
    exact = exact_times(tt.Survey.all_pairs(sources, grid.map_points()), 1.4, dip)
    assert (fields.flatten() / exact - 1).abs().max() < 2e-3


def test_rays_follow_the_group_velocity_and_so_are_straight_in_uniform_ground():
    grid, survey = box(2, 2.0), tt.Survey(points([10.0], -10), points([90.0], -70))
    (path,) = tt.ray_paths(torch.full(grid.shape, 1e-3), grid, survey, ratio=1.5, dip=10)
    assert (path[:, 1] - (-10 - 0.75 * (path[:, 0] - 10))).abs().max() < 0.1


@pytest.mark.slow
def test_times_through_a_fold_match_shortest_paths():
    def ground(x, z):
        return 2000 - 20 * z + 200 * np.sin(x / 3), 1.2 + 0.1 * np.cos(z / 4), 5 * (x - 7)

    def speed(x, z, angle):
        mean, ratio, dip = ground(x, z)
        return ellipse(mean * ratio**0.5, mean / ratio**0.5, dip, angle)

    grid, survey = tt.Grid.spanning(x=(-1, 15), z=(-24, 0), spacing=0.25), crosshole()
    z, x = grid.nodes()
    mean, ratio, dip = ground(x.numpy(), z.numpy())
    times = tt.traveltimes(1 / mean, grid, survey, ratio=ratio, dip=dip)
    assert (times / graph_times(survey, speed, spacing=0.25) - 1).abs().max() < 2e-3


@pytest.mark.parametrize(("ndim", "spacing"), [(2, 1.0), (3, 3.0)])
def test_reciprocity(ndim, spacing):
    grid, a, b = box(ndim, spacing), scattered(12, ndim), scattered(12, ndim, 1)
    there, back = (
        tt.traveltimes(lumpy(grid), grid, tt.Survey(*ends), **fabric(grid))
        for ends in ((a, b), (b, a))
    )
    assert not torch.equal(there, back)
    assert (there / back - 1).abs().max() < (1e-3 if ndim == 2 else 3e-3)


@pytest.mark.parametrize("rays", ["curved", "straight"])
@pytest.mark.parametrize(
    ("ndim", "name"), [(2, "fast"), (2, "slow"), (2, "dip"), (3, "fast"), (3, "slow")]
)
def test_gradients_match_finite_differences(ndim, name, rays, device):
    grid, survey = box(ndim, 1.0 if ndim == 2 else 4.0), pairs(ndim, 3, 15)
    z, *_, x = grid.nodes(device)
    ratio, dip = (values.to(device) for values in fabric(grid).values())
    slow = 1 / lumpy(grid).to(device)
    ground = {"fast": slow * ratio, "slow": slow, "dip": dip}

    def times(fast, slow, dip):
        forward = tt.Traveltimes(grid, survey, rays=rays)
        return forward((fast * slow).rsqrt(), fast / slow, dip)

    bump = torch.exp(-((x - 45) ** 2 + (z + 40) ** 2) / 25**2) * (2 if name == "dip" else 20)
    more, less = (times(**ground | {name: ground[name] + step * bump}) for step in (1, -1))
    change = (more - less) / 2
    varied = ground[name].clone().requires_grad_()
    # Weighted by the change itself, so that rays on either side of the dip do not cancel.
    (gradient,) = torch.autograd.grad(times(**ground | {name: varied}) @ change, varied)
    assert float((gradient * bump).sum()) == pytest.approx(float(change @ change), rel=0.02)


def test_the_ray_matrix_gives_the_times():
    grid, survey = box(2, 2.0), pairs(2)
    slowness = torch.full(grid.shape, 1e-3).double()
    matrix = tt.ray_matrix(slowness, grid, survey, ratio=1.3, dip=25, rays="straight")
    assert torch.allclose(matrix @ slowness.flatten(), exact_times(survey, 1.3, 25))


@pytest.mark.parametrize(("ndim", "spacing"), [(2, 2.0), (3, 6.0)])
def test_the_fused_kernels_agree_with_the_tensor_code(ndim, spacing):
    grid = box(ndim, spacing)
    grid = grid.with_surface(-3 - 3 * torch.sin(grid.nodes()[-1][0] / 9))
    tensor, fused = (
        tt.traveltimes(lumpy(grid).float(), grid, pairs(ndim, 18), **fabric(grid), backend=backend)
        for backend in BACKENDS
    )
    assert (fused / tensor - 1).abs().max() < 2e-4


def test_a_ratio_of_one_is_isotropic():
    grid, survey = box(2, 2.0), pairs(2)
    times = tt.traveltimes(lumpy(grid), grid, survey, ratio=1, dip=30)
    assert torch.allclose(times, tt.traveltimes(lumpy(grid), grid, survey), rtol=1e-5)


def test_cells_that_are_too_flat_for_the_anisotropy_draw_a_warning():
    grid = box(2, (1.0, 8.0))
    with pytest.warns(tt.DataWarning, match="too strong for cells of this shape"):
        tt.traveltimes(torch.ones(grid.shape), grid, pairs(2), ratio=1.5, dip=45)


@pytest.mark.parametrize(
    ("ndim", "given", "message"),
    [
        (2, {"dip": 10}, "needs a `ratio`"),
        (2, {"ratio": 0}, "above zero"),
        (2, {"ratio": math.nan}, "`ratio` must be finite"),
        (2, {"ratio": [1.0] * 11}, r"`ratio` has the shape \(11,\)"),
        (3, {"ratio": 1.2, "dip": 30}, "vertical axis"),
    ],
)
def test_anisotropy_that_cannot_be_is_refused(ndim, given, message):
    grid = box(ndim, 10.0)
    with pytest.raises(tt.InputError, match=message):
        tt.traveltimes(torch.ones(grid.shape), grid, pairs(ndim), **given)
