"""`velocity_std` and `constraint` that hold whichever of the likely models is the right one."""

import torch
from torch import Tensor

from torchtomo.inversion.appraisal import uncertainty_maps
from torchtomo.inversion.candidates import Candidate
from torchtomo.inversion.choice import Choice
from torchtomo.inversion.layered_appraisal import LayeredAppraisal
from torchtomo.inversion.problem import TIMES, Outcome

# From this chance on, a rival fits about as well. Nothing below its rays is then constrained.
ABOUT_AS_GOOD = 0.1


def layered_appraisal(choice: Choice, candidate: Candidate | None) -> LayeredAppraisal | None:
    """None for the smooth model."""
    if candidate is None or not candidate.interfaces:
        return None
    assert choice.frame is not None
    return LayeredAppraisal(candidate.outcome.fit, choice.frame)


def trust_maps(choice: Choice, layered: LayeredAppraisal | None) -> dict[str, Tensor]:
    """Each is (nodes,). `layered` is the appraisal of the winner, if that has layers."""
    maps = uncertainty_maps(choice.smooth.appraised) if layered is None else layered.maps()
    if not choice.rivals:
        return maps

    def velocity(outcome: Outcome) -> Tensor:
        return 1 / outcome.fit.terms[TIMES].slowness.flatten()

    spreads = []
    for rival, chance in choice.rivals:
        difference = (velocity(rival.outcome) - velocity(choice.outcome)).abs()
        spreads.append(min(chance, 1 / 2) ** 0.5 * difference)
        appraisal = layered_appraisal(choice, rival)
        if appraisal is not None and chance >= ABOUT_AS_GOOD and not appraisal.frame.is_hole:
            maps["constraint"] = maps["constraint"].minimum(appraisal.reach.flatten())
    maps["velocity_std"] = maps["velocity_std"].hypot(torch.stack(spreads).amax(0))
    return maps | {"velocity_runner_up": velocity(choice.rivals[0][0].outcome)}
