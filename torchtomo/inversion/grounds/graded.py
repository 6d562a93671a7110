"""Ground between the layered and the smooth kind, which starts from a layered fit."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.blocks.graded import Graded, GradedParts, Texture
from torchtomo.inversion.blocks.layers import LogNormal
from torchtomo.inversion.blocks.profiles import USUAL_LENGTH
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import (
    GRADIENTS,
    INTERFACES,
    LAYERED,
    LAYERS,
    SLOWNESS,
    SPACINGS_A_DEPTH_WAVE,
    restarted,
)
from torchtomo.inversion.keys import GROUND
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Key, Parts
from torchtomo.inversion.terms.picked_times import PickedTimes

GRADED = Key[Graded](GROUND.name)

# Of a boundary's log width, about the one that was drawn. It spans the gap to the next.
WIDTH_STD = 0.5
# In depth. Direct waves, crossovers and delay times tell about three parts of the cover apart.
TEXTURE_COSINES = 3


def _texture(frame: Frame, variation: float) -> Texture:
    # As fine as an interface, or every boulder would be drawn as a peak of the rock.
    waves = frame.waves(SPACINGS_A_DEPTH_WAVE)
    each = frame.x.new_ones(TEXTURE_COSINES)
    return Texture(
        values=each.new_zeros(TEXTURE_COSINES * (1 + len(waves.shapes))),
        waves=waves,
        usual_variation=variation,
        level_std=variation * each[:, None],
        variation=variation * each * (not frame.is_hole),
        correlation_length=USUAL_LENGTH * each,
        smoothness=Texture.orders[0] * each,
    )


def graded_fit(
    frame: Frame, layered: Fit, smooth: Fit, width: Tensor, exponent: Tensor, texture: float
) -> Fit:
    """The `layered` fit's unknowns and noise, under the terms of the `smooth` one.

    `width` has a value for each boundary below any water, and `exponent` one for each layer.
    """
    frame = frame.in_detail
    water = (int(frame.has_water), 0)
    width = functional.pad(width, water)
    strata = layered.terms[LAYERED].traced.strata
    parts = GradedParts(
        layered.blocks[INTERFACES],
        layered.blocks[SLOWNESS],
        layered.blocks[GRADIENTS],
        LogNormal(values=torch.zeros_like(width), usual=width, std=WIDTH_STD),
        _texture(frame, texture),
    )
    ground = Graded(
        values=torch.cat([part.values for part in parts]),
        bounds=parts.slowness.bounds,
        parts=parts,
        exponent=functional.pad(exponent, water, value=1),
        has_water=frame.has_water,
        cover=float(strata.thickness.sum(0).amax().clamp(min=frame.grid.spacing[0])),
        x=strata.x,
        grid=frame.grid,
    )
    others = {key: block for key, block in layered.blocks.items() if key not in LAYERS}
    fit = replace(layered, blocks=Parts({GROUND: ground} | others), terms=smooth.terms)
    for key, times in fit.terms.of_kind(PickedTimes).items():
        fit = fit.with_term(key, replace(times, noise=layered.terms[key].noise))
    return restarted(fit)
