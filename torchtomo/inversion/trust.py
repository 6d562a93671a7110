"""`velocity_std` and `constraint` that hold whichever of the two best models is the right one."""

from torch import Tensor

from torchtomo.inversion.appraisal import uncertainty_maps
from torchtomo.inversion.candidates import Candidate
from torchtomo.inversion.choice import Choice
from torchtomo.inversion.layered_appraisal import LayeredAppraisal
from torchtomo.inversion.problem import TIMES

# From this chance on, the runner-up fits about as well. Nothing below its rays is then constrained.
ABOUT_AS_GOOD = 0.1


def layered_appraisal(choice: Choice, candidate: Candidate | None) -> LayeredAppraisal | None:
    """None for the smooth model."""
    if candidate is None or not candidate.interfaces:
        return None
    assert choice.frame is not None
    sees_through = choice.frame.is_hole or choice.has_reflections
    return LayeredAppraisal(candidate.outcome.fit, choice.frame, sees_through=sees_through)


def trust_maps(choice: Choice, layered: LayeredAppraisal | None) -> dict[str, Tensor]:
    """Each is (nodes,). `layered` is the appraisal of the winner, if that has layers."""
    maps = uncertainty_maps(choice.smooth.appraised) if layered is None else layered.maps()
    if choice.runner_up is None:
        return maps
    own, other = (
        1 / outcome.fit.terms[TIMES].slowness.flatten()
        for outcome in (choice.outcome, choice.runner_up.outcome)
    )
    maps["velocity_runner_up"] = other
    maps["velocity_std"] = maps["velocity_std"].hypot(choice.doubt**0.5 * (other - own))
    rival = layered_appraisal(choice, choice.runner_up)
    if rival is not None and choice.doubt >= ABOUT_AS_GOOD and not rival.frame.is_hole:
        maps["constraint"] = maps["constraint"].minimum(rival.reach.flatten())
    return maps
