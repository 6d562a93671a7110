"""Trace some of a finished model's rays again on the CPU.

A card that passed its small trial may still fail on a large problem, or on a bad day.
"""

import math

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, muted_warnings
from torchtomo.traveltime.tracing import Ends, RayShape, Tracing

# These take the CPU's kernel no longer than one source does.
SOURCES = 16
# Where two paths take almost the same time, rounding decides between them. So this share of the
# rays may differ by more than that share of their time.
STRAY_SHARE, MOST_DIFFERENCE = 0.01, 0.01


def require_agreement(
    times: Tensor,
    slowness: Tensor,
    elongation: Tensor | None,
    grid: Grid,
    survey: Survey,
    rays: RayShape,
) -> None:
    """Refuse a model whose `times` for the survey's pairs are not what the CPU finds."""
    ends = Ends.of(survey, grid, slowness)
    rows = ends.pairs[ends.origin % math.ceil(len(ends.origins.position) / SOURCES) == 0]
    slowness = slowness.cpu()
    elongation = None if elongation is None else elongation.cpu()
    with muted_warnings():
        expected = Tracing.of(slowness, grid, survey[rows], rays, "auto", elongation).times()
    agrees = torch.isclose(times[rows].cpu(), expected, rtol=MOST_DIFFERENCE, atol=0)
    if (share := float((~agrees).float().mean())) > STRAY_SHARE:
        raise InputError(
            f"{share:.0%} of the times that {times.device} gave for the final model differ from "
            'the CPU\'s, so the model is not kept; give `device="cpu"`, and report this with the '
            "output of `torchtomo doctor`"
        )
