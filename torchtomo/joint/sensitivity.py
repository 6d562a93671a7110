"""The smallest change that a repeat could have shown, place by place."""

import math

from torch import Tensor

from torchtomo.joint.inversion import Joint
from torchtomo.joint.parts import REPEATS
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.smoothing import blurred

# The change is a Gaussian patch. Its whole width at half height is this share of the median offset.
PATCH_SHARE = 0.25
WIDTH_PER_STD = 2.355
# In standard errors of the delays, all rays together.
CLEAR = 3
PROBES = 128


def patch_width(joint: Joint) -> float:
    """In metres."""
    return PATCH_SHARE * float(joint.problem.data.survey.offset.median())


def detectable_changes(joint: Joint) -> list[Tensor]:
    """For each repeat, (nodes,): the least change of velocity at a patch's centre, as a share."""
    grid = joint.problem.grid
    term = joint.fit.terms[REPEATS]
    widths = [patch_width(joint) / WIDTH_PER_STD / spacing for spacing in grid.spacing]
    nodes_in_a_patch = math.prod(math.sqrt(2 * math.pi) * width for width in widths)
    maps = []
    for visit, weight in zip(term.visits[1:], term.by_visit(term.weight), strict=True):
        data = visit.arrivals.data
        # The scatter of random residuals, projected back, is each patch's signal over the noise.
        probes = joint.fit.draw().sign(PROBES, len(data)).to(weight)
        # What a whole shot has in common could be its trigger.
        sums = probes.new_zeros(PROBES, len(data.shots)).index_add(1, data.shot, probes * weight)
        totals = weight.new_zeros(len(data.shots)).index_add(0, data.shot, weight**2)
        probes = probes - weight * (sums / totals.clamp(min=TINY))[:, data.shot]
        projected = visit.arrivals.sensitivity.transposed(probes * weight)
        signal = nodes_in_a_patch * blurred(projected, grid.shape, widths).square().mean(0).sqrt()
        maps.append((CLEAR / signal).clamp(max=1))
    return maps
