"""Layered ground with one more layer, on its deepest refractor, that gives no first arrival.

A head wave gives the time down through the cover, but only the cover's upper part gives a velocity.
Its base may be slower or faster, and the refractor's depth goes with that.
"""

import math
from dataclasses import fields, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.blocks.layers import (
    Gradients,
    Interfaces,
    InterfacesWithBase,
    LayerSlowness,
)
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import GRADIENTS, INTERFACES, LAYERED, SLOWNESS
from torchtomo.inversion.solver.fit import Fit
from torchtomo.strata.hidden import hidden_layer
from torchtomo.strata.intercept_times import FlatLayers

# The prior deviations of the hidden layer's log slowness and of its share's log odds, about those
# that were drawn. Each spans the gap to the next family's.
HIDDEN_STD, SHARE_STD = 0.15, 0.3


def _inserted(rows: Tensor, row: Tensor | float) -> Tensor:
    """With one more row before the last."""
    return torch.cat([rows[:-1], torch.zeros_like(rows[:1]) + row, rows[-1:]])


def flat_with_hidden_layer(flat: FlatLayers) -> FlatLayers | None:
    """With the thickest one of a middling velocity, and the same first arrivals."""
    hidden = hidden_layer(flat.slowness, flat.depth.diff(prepend=flat.depth.new_zeros(1)))
    if hidden is None:
        return None
    depth = flat.depth.clone()
    depth[-1] += hidden.deepening
    top = depth[-1] - hidden.thickness
    return FlatLayers(_inserted(depth, top), _inserted(flat.slowness, 1 / hidden.velocity))


def _with_base(interfaces: Interfaces, deepening: Tensor, share: float) -> Interfaces:
    """The deepest is lowered by the share `deepening`, under a base that has that `share`."""
    depth = interfaces.depth.clone()
    depth[-1] *= 1 + deepening
    interfaces = replace(interfaces, values=functional.pad(interfaces.values, (0, 1)), depth=depth)
    kept = {field.name: getattr(interfaces, field.name) for field in fields(interfaces)}
    return InterfacesWithBase(**kept, usual_share=depth.new_tensor(share), share_std=SHARE_STD)


def _with_slowness(block: LayerSlowness, slowness: float) -> LayerSlowness:
    """The new layer varies along the line as freely as any other."""
    return replace(
        block,
        values=_inserted(block.values.view(len(block.start), -1), 0).flatten(),
        level_std=_inserted(block.level_std, HIDDEN_STD),
        variation=_inserted(block.variation, block.usual_variation),
        correlation_length=_inserted(block.correlation_length, block.correlation_length[-2]),
        smoothness=_inserted(block.smoothness, block.smoothness[-2]),
        start=_inserted(block.start, slowness),
    )


def _with_no_gradient(block: Gradients, thickness: float) -> Gradients:
    return replace(
        block,
        values=_inserted(block.values, 0),
        usual=_inserted(block.usual, 0),
        thickness=_inserted(block.thickness, thickness),
    )


def _with_layer(fit: Fit, slowness: float, share: float, deepening: float) -> Fit:
    """The refractor is lowered by `deepening`, m, and the new layer takes a `share` above it."""
    strata = fit.terms[LAYERED].traced.strata
    depth = strata.thickness.sum(0).median()
    thickness = share * (float(strata.thickness[-1].median()) + deepening)
    fit = fit.with_block(INTERFACES, _with_base(fit.blocks[INTERFACES], deepening / depth, share))
    fit = fit.with_block(SLOWNESS, _with_slowness(fit.blocks[SLOWNESS], slowness))
    fit = fit.with_block(GRADIENTS, _with_no_gradient(fit.blocks[GRADIENTS], thickness))
    # Its residuals are nearly the same, so the noise stands.
    return replace(fit, damping=0.0, history=()).evaluated().recorded()


def with_hidden_layer(
    fit: Fit, frame: Frame, speed_share: float, thickness_share: float
) -> Fit | None:
    """From a layered `fit`, with the same delay times. None if no layer could hide in it.

    `speed_share` puts its log velocity between those at the cover's base and the refractor's top.
    `thickness_share` is of the most that could hide.
    """
    strata = fit.terms[LAYERED].traced.strata
    above = strata.slowness_at_base[-1].median()
    below = strata.slowness[-1].median()
    hidden = hidden_layer(*strata.flattened(), above * (below / above) ** speed_share)
    if hidden is None or not frame.can_hide_a_layer(strata.layers):
        return None
    thickness = thickness_share * hidden.thickness
    deepening = thickness_share * hidden.deepening
    cover = float(strata.thickness[-1].median())
    if min(thickness, cover) <= 0:
        return None

    share = thickness / (cover + deepening)
    return _with_layer(fit, 1 / hidden.velocity, share, deepening)


def with_any_base(fit: Fit, frame: Frame, factor: float, share: float) -> tuple[Fit, float] | None:
    """With the refractor's depth multiplied by a `factor`, and the same delay times.

    The lowest `share` of the layer above it takes the slowness that this needs, and its log
    contrast is returned too. None if no slowness would do.
    """
    strata = fit.terms[LAYERED].traced.strata
    if not frame.can_hide_a_layer(strata.layers):
        return None
    slowness, thickness = strata.flattened()
    above, below = slowness[-2:].tolist()
    cover = float(thickness[-1])
    deepening = (factor - 1) * float(strata.thickness.sum(0).median())
    if min(cover, cover + deepening, above - below) <= 0:
        return None
    # A head wave's delay is the sum of each layer's thickness times its vertical slowness.
    in_cover = math.sqrt(above**2 - below**2)
    in_base = in_cover * (cover / (cover + deepening) - (1 - share)) / share
    if in_base <= 0:
        return None
    of_base = math.hypot(in_base, below)
    # Layers that had to imitate such a base may have learned to vary far too freely.
    block = fit.blocks[SLOWNESS]
    block = replace(block, variation=block.variation.clamp(max=block.usual_variation))
    start = _with_layer(fit.with_block(SLOWNESS, block), of_base, share, deepening)
    return start, math.log(of_base / above)
