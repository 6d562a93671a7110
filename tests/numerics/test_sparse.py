"""Sparse matrices against dense ones."""

import pytest
import torch
from surveys import seeded

from torchtomo.numerics.sparse import FEWEST_VECTORS_FOR_BAGS, SparseMatrix


@pytest.mark.parametrize("batch", [1, 2, FEWEST_VECTORS_FOR_BAGS])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products_and_their_gradients_are_the_dense_ones(batch, dtype, device):
    generator = seeded(0)
    # Many entries coincide, and the last row and the last column have none.
    rows, columns = (torch.randint(most, (200,), generator=generator) for most in (8, 12))
    values, vectors, duals = (
        torch.randn(shape, generator=generator, dtype=dtype).to(device)
        for shape in ((200,), (batch, 13), (batch, 9))
    )
    rows, columns = rows.to(device), columns.to(device)
    dense = values.new_zeros(9, 13).index_put_((rows, columns), values, accumulate=True)
    matrix = SparseMatrix.summing(rows, columns, values, (9, 13))
    assert len(matrix.values) == dense.count_nonzero()
    product = matrix(vectors.requires_grad_())
    torch.testing.assert_close(product, vectors @ dense.T)
    torch.testing.assert_close(torch.autograd.grad(product, vectors, duals)[0], duals @ dense)
