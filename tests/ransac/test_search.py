"""Minimal samples, and how many of them RANSAC needs."""

import pytest
import torch
from surveys import spaced

from torchtomo.ransac.curves import Curves, is_wavefront
from torchtomo.ransac.search import iterations_needed


def test_the_papers_iteration_count():
    assert iterations_needed(torch.tensor(0.6), 5) == 57


@pytest.mark.parametrize(("model", "count"), [("conic", 5), ("hyperbola", 4)])
def test_a_minimal_sample_gives_the_right_branch_even_through_the_origin(model, count):
    x = spaced(-1, 1, 21)
    time = 400 * (torch.hypot(x, torch.tensor(0.5)) - 0.5) + 60 * x * (model == "conic")
    chosen = torch.tensor([10, 1, 6, 15, 19])[:count]
    assert torch.allclose(
        Curves.through(model, x[chosen, None], time[chosen])(x[:, None]), time, atol=1e-3
    )


def test_shapes_that_no_wavefront_has_are_discarded():
    x = spaced(-1, 1, 21)
    shapes = torch.stack([100 * x**2, 100 * x, -100 * x**2, 100 * (0.5 - x**2).sqrt()])
    assert is_wavefront(shapes, x[:, None], x < 9, 1.0, concave=False).tolist() == [
        True,
        True,
        False,
        False,
    ]
