"""`velocity_std` and `constraint` that hold whichever of the likely models is the right one."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.grounds.layered import LAYERED
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.problem import Outcome
from torchtomo.inversion.selection.candidates import Candidate
from torchtomo.inversion.selection.choice import Choice
from torchtomo.inversion.uncertainty.layered import LayeredAppraisal
from torchtomo.inversion.uncertainty.smooth import uncertainty_maps
from torchtomo.numerics.interpolation import interpolate
from torchtomo.tomogram.layers import Layers

# From this chance on, a rival fits about as well. Nothing below its rays is then constrained.
ABOUT_AS_GOOD = 0.1


def layered_appraisal(choice: Choice, candidate: Candidate | None) -> LayeredAppraisal | None:
    """None for the smooth model."""
    if candidate is None or not candidate.interfaces:
        return None
    assert choice.frame is not None
    return LayeredAppraisal(candidate.outcome.fit, choice.frame)


def _spread(difference: Tensor, chance: float) -> Tensor:
    """The deviation that a rival adds, if it is right with this `chance`."""
    return min(chance, 1 / 2) ** 0.5 * difference.abs()


def trust_maps(choice: Choice, layered: LayeredAppraisal | None) -> dict[str, Tensor]:
    """Each is (nodes,). `layered` is the appraisal of the winner, if that has layers."""
    maps = uncertainty_maps(choice.smooth.appraised) if layered is None else layered.maps()
    if not choice.rivals:
        return maps

    def velocity(outcome: Outcome) -> Tensor:
        return 1 / outcome.fit.terms[TIMES].slowness.flatten()

    def vertical_time(outcome: Outcome) -> Tensor:
        times = outcome.fit.terms[TIMES]
        return times.grid.summed_down(times.slowness).flatten()

    spreads = []
    time_spreads = []
    for rival, chance in choice.rivals:
        spreads.append(_spread(velocity(rival.outcome) - velocity(choice.outcome), chance))
        delay = vertical_time(rival.outcome) - vertical_time(choice.outcome)
        time_spreads.append(_spread(delay, chance))
        appraisal = layered_appraisal(choice, rival)
        if appraisal is not None and chance >= ABOUT_AS_GOOD and not appraisal.frame.is_hole:
            maps["constraint"] = maps["constraint"].minimum(appraisal.reach.flatten())
    maps["velocity_std"] = maps["velocity_std"].hypot(torch.stack(spreads).amax(0))
    maps["vertical_time_std"] = maps["vertical_time_std"].hypot(torch.stack(time_spreads).amax(0))
    return maps | {"velocity_runner_up": velocity(choice.rivals[0][0].outcome)}


def trusted_layers(choice: Choice, layered: LayeredAppraisal) -> Layers:
    """The winner's, with a `top_std` that covers each rival that has as many interfaces."""
    layers = layered.layers()
    ours = layered.strata
    std = layers.top_std
    for rival, chance in choice.rivals:
        if rival.interfaces == choice.interfaces:
            theirs = rival.outcome.fit.terms[LAYERED].traced.strata
            thickness = interpolate(ours.x, theirs.x, theirs.thickness) - ours.thickness
            difference = functional.pad(thickness.cumsum(0), (0, 0, 1, 0))
            std = std.hypot(_spread(difference, chance).to(std))
    return replace(layers, top_std=std)
