"""One refraction line over soil on rock, and layered fits of it at their starts."""

import torch
from surveys import noisy_picks, surface_line

import torchtomo as tt
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import in_detail, layered_fit
from torchtomo.inversion.problem import set_up
from torchtomo.strata.tracing import Spread


def soil_on_rock(shots=6, stations=20):
    line = surface_line(shots, stations)
    return noisy_picks(line, (line.offset / 500).minimum(0.015 + line.offset / 2500), 2e-4)


def layered_start(picks, interfaces=1):
    """The smooth problem, its frame, and the fit."""
    problem = set_up(picks, tt.InvertOptions(cell_size=1.5))
    spread = Spread.on(problem.grid, problem.data.survey)
    frame = Frame(problem.site, problem.grid, problem.data, spread, None, problem.options)
    rise = torch.tensor([0.5] * interfaces + [0.2])
    fit = layered_fit(frame, frame.flat_start(interfaces), problem.start, rise)
    return problem, frame, in_detail(fit, frame.in_detail)
