"""The maps that the rays make by themselves. Each is (nodes,)."""

import torch
from torch import Tensor

from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.uncertainty.smooth import total_coverage


def _of_one(fit: Fit) -> dict[str, Tensor]:
    arrivals = fit.terms[TIMES]
    projector = BackProjector.of(arrivals.rays)
    quality = arrivals.data.quality
    ones = torch.ones_like(quality)
    mean_quality = projector.crossings.transposed(quality) / projector.crossings.transposed(ones)
    correction = projector.correction(arrivals.residual, quality * arrivals.robust_weight)
    return {
        "coverage": total_coverage(fit),
        "quality": mean_quality.clamp(max=1),
        "residual": correction / arrivals.slowness.flatten(),
    }


def ray_maps(ensemble: Ensemble) -> dict[str, Tensor]:
    """Coverage, and Mackens' maps of the main picks' quality and relative slowness residual.

    Each is the weighted mean over the members that have a value at the node.
    """
    counted = ensemble.counted
    each = [_of_one(member.fit) for member in counted]
    weights = each[0]["coverage"].new_tensor(list(counted.values()))
    stacks = {name: torch.stack([maps[name] for maps in each]) for name in each[0]}
    return {
        name: weights @ values.nan_to_num() / (weights @ values.isfinite().to(weights))
        for name, values in stacks.items()
    }
