"""Graded ground's tangent, against finite differences of the ground itself."""

import torch
from surveys import noisy_picks, seeded, surface_line

import torchtomo as tt
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.graded import GRADED, graded_fit
from torchtomo.inversion.grounds.layered import in_detail, layered_fit
from torchtomo.inversion.problem import set_up
from torchtomo.strata.tracing import Spread


def test_the_map_and_its_slopes_are_the_tangent_of_the_drawn_ground():
    line = surface_line()
    picks = noisy_picks(line, (line.offset / 500).minimum(0.015 + line.offset / 2500), 2e-4)
    problem = set_up(picks, tt.InvertOptions(cell_size=1.5))
    spread = Spread.on(problem.grid, problem.data.survey)
    frame = Frame(problem.site, problem.grid, problem.data, spread, None, problem.options)
    layered = layered_fit(frame, frame.flat_start(1), problem.start, torch.tensor([0.5, 0.2]))
    layered = in_detail(layered, frame.in_detail)
    shape = (torch.tensor([0.15]), torch.tensor([0.3, 0.6]), 0.1)
    ground = graded_fit(frame, layered, problem.start, *shape).blocks[GRADED]

    change = 0.01 * ground.prior_std() * torch.randn(len(ground.values), generator=seeded(0))
    both = torch.stack([ground.values - change, ground.values + change])
    exact = ground.drawn(both).diff(dim=0)[0] / 2
    assert exact.abs().max() > 5e-3
    for tangent in (ground.map_change(change), change @ ground.slopes()):
        assert (tangent - exact).norm() < 0.02 * exact.norm()
