"""Jacobian products, the preconditioner and conjugate gradients, against dense algebra."""

import pytest
import torch
from surveys import (
    seeded,
)

from torchtomo.inversion.solver.matrix_free import (
    Jacobian,
    conjugate_gradients,
    low_rank_inverse,
    sketch,
)
from torchtomo.numerics.random import Draw


def test_jacobian_products_match_dense_algebra():
    matrix, point = (
        torch.randn(9, 4, generator=seeded(0)).double(),
        torch.rand(4, generator=seeded(1)).double(),
    )
    dense, jacobian = (
        matrix * point.exp(),
        Jacobian(lambda x: x.exp() @ matrix.T, point.expand(4, -1)),
    )
    assert torch.allclose(jacobian(torch.eye(4).double()), dense.T)
    assert torch.allclose(jacobian.transposed(dense.T), dense.T @ dense)


@pytest.mark.parametrize(("rounds", "batch"), [(1, 32), (4, 8), (1, 100)])
def test_the_sketch_lets_a_few_iterations_solve_a_stiff_system(rounds, batch):
    left, right = (
        torch.linalg.qr(torch.randn(n, 60, generator=seeded(n)).double()).Q for n in (60, 200)
    )
    dense = left * (300 * 0.75 ** torch.arange(60)) @ right.T
    ridge, target = (
        torch.tensor([[1.0], [5.0]]).double(),
        torch.randn(2, 200, generator=seeded(1)).double(),
    )
    exact = torch.linalg.solve(dense.T @ dense + ridge[..., None] * torch.eye(200), target)
    rows = sketch(
        lambda x: x @ dense.T + 7, 0.01 * Draw(seeded(2), torch.float64).sign(rounds, batch, 200)
    )
    assert torch.linalg.eigvalsh(dense.T @ dense - rows.T @ rows).min() > -1e-6

    def miss(inverse):
        found = conjugate_gradients(
            lambda x: x @ dense.T @ dense + ridge * x, target, inverse, iterations=6, tolerance=0
        )
        return (found - exact).norm() / exact.norm()

    assert miss(low_rank_inverse(rows[None], ridge[None])) < 1e-6
    assert miss(torch.clone) > 0.5
