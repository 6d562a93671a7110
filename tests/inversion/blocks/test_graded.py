"""Graded ground's tangent, against finite differences of the ground itself."""

import torch
from lines import layered_start, soil_on_rock
from surveys import seeded

from torchtomo.inversion.grounds.graded import GRADED, graded_fit


def test_the_map_and_its_slopes_are_the_tangent_of_the_drawn_ground():
    problem, frame, layered = layered_start(soil_on_rock())
    shape = (torch.tensor([0.15]), torch.tensor([0.3, 0.6]), 0.1)
    ground = graded_fit(frame, layered, problem.start, *shape).blocks[GRADED]

    change = 0.01 * ground.prior_std() * torch.randn(len(ground.values), generator=seeded(0))
    both = torch.stack([ground.values - change, ground.values + change])
    exact = ground.drawn(both).diff(dim=0)[0] / 2
    assert exact.abs().max() > 5e-3
    for tangent in (ground.map_change(change), change @ ground.slopes()):
        assert (tangent - exact).norm() < 0.02 * exact.norm()
