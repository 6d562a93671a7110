"""The maps that the rays make by themselves. Each is (nodes,)."""

import torch
from torch import Tensor

from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.uncertainty.smooth import total_coverage


def ray_maps(fit: Fit) -> dict[str, Tensor]:
    """Coverage, and Mackens' maps of the main picks' quality and relative slowness residual."""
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
