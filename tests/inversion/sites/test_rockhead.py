"""Between the lines, the draws of the rock have the mean and the spread that kriging gives."""

import numpy as np
import pytest
import torch
from scipy.special import kv

from torchtomo.inversion.sites.rockhead import MEAN_STD, Measured, Rockhead
from torchtomo.numerics.random import Draw, seeded

STRENGTH, LENGTHS = 0.3, np.array([30.0, 10.0])


def matern(first, second):
    """Of order 3/2, from its general form with a Bessel function."""
    apart = np.linalg.norm((first[:, None] - second) / LENGTHS, axis=-1)
    scaled = np.sqrt(3) * apart.clip(min=1e-9)
    return STRENGTH**2 * np.sqrt(2 / np.pi) * scaled**1.5 * kv(1.5, scaled) + MEAN_STD**2


def test_the_range_widens_between_two_lines_as_the_kriging_variance_does():
    known = np.array([(x, y) for y in (0.0, 20) for x in range(0, 41, 5)])
    depths = np.log(4 + known[:, 0] / 20 + known[:, 1] / 10)
    between = np.array([(20.0, y) for y in (2, 5, 10)])
    weights = np.linalg.solve(matern(known, known), matern(known, between))
    variance = np.diag(matern(between, between) - matern(between, known) @ weights)

    field = Rockhead(torch.tensor(STRENGTH).double(), torch.tensor(1 / LENGTHS).diag())
    exact = torch.full((len(known),), 1e-10).double()
    lines = Measured(torch.tensor(known), torch.tensor(depths).expand(4000, -1), exact)
    on_lines, drawn = field.drawn(lines, torch.tensor(between), Draw(seeded(0)))

    assert on_lines.std(0).max() < 1e-4
    assert drawn.mean(0).numpy() == pytest.approx(depths @ weights, abs=0.02)
    assert drawn.std(0).numpy() == pytest.approx(np.sqrt(variance), rel=0.1)
