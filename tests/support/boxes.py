"""Grids, grounds and scattered sensors for the tests of the forward operator."""

import torch
from surveys import seeded

import torchtomo as tt

BACKENDS = ["torch", "numba"]


def scattered(count, ndim, seed=0):
    unit = torch.rand(count, 3, generator=seeded(seed), dtype=torch.float64)
    return unit * torch.tensor([100, 100 * (ndim == 3), -70])


def box(ndim, spacing):
    return tt.Grid.spanning(
        x=(0, 100), y=(0, 100) if ndim == 3 else None, z=(-100, 0), spacing=spacing
    )


def lumpy(grid):
    z, *_, x = grid.nodes()
    return 1 / (1500 - 10 * z + 250 * torch.sin(x / 11) * torch.cos(z / 8))
