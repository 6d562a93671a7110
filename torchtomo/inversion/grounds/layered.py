"""A layered fit at its start: its blocks and its terms."""

from dataclasses import fields, replace
from functools import singledispatch

import torch
from torch import Tensor

from torchtomo.inversion.blocks.layers import Gradients, Interfaces, LayerSlowness
from torchtomo.inversion.blocks.profiles import USUAL_LENGTH
from torchtomo.inversion.callback import after_step
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.smooth import INSIDE_BOUNDS
from torchtomo.inversion.keys import GROUND, TIMES
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Block, Key, Parts, Term
from torchtomo.inversion.terms.layered_arrivals import LayeredArrivals
from torchtomo.inversion.terms.layered_log import LayeredLog
from torchtomo.inversion.terms.layered_term import GriddedLayers, LayeredTerm, LayerKeys
from torchtomo.inversion.terms.logged_velocities import LoggedVelocities
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.strata.intercept_times import FlatLayers
from torchtomo.strata.tracing import Spread

INTERFACES = Key[Interfaces]("interfaces")
SLOWNESS = Key[LayerSlowness]("layer slowness")
GRADIENTS = Key[Gradients]("gradients")
LAYERS = LayerKeys(INTERFACES, SLOWNESS, GRADIENTS)
LAYERED = Key[LayeredArrivals](TIMES.name)

# In sensor spacings a cosine. Delay times resolve a depth more finely than slopes do a slowness.
SPACINGS_A_DEPTH_WAVE = 1.5
SPACINGS_A_SLOWNESS_WAVE = 3
# The prior deviations of the logarithms of a mean depth and a mean slowness, about the start's.
MEAN_DEPTH_STD = 0.7
MEAN_SLOWNESS_STD = 0.5
# Rock may or may not follow the ground's bumps, which are narrower than its depth. It follows
# hills more closely. These are the prior deviations of the shares that it does not follow.
BUMPS_STD, HILLS_STD = 0.7, 0.3
# For its gradient's prior, the half-space counts as this share of the longest offset thick.
HALF_SPACE = 0.25


def _relief(frame: Frame, depth: Tensor) -> Tensor:
    """(interfaces, 2, nodes), m: the bumps and the hills of the solid ground, from each depth."""
    solid = frame.ground - frame.water_depth
    width = depth.clamp(min=frame.site.spacing)[:, None, None]
    weight = (-(((frame.x[:, None] - frame.x) / width) ** 2) / 2).exp()
    hills = weight @ solid / weight.sum(-1)
    return torch.stack([solid - hills, hills - solid.mean()], 1)


def _interfaces(frame: Frame, depth: Tensor) -> Interfaces:
    if frame.has_water:
        depth = torch.cat([depth.new_zeros(1), depth])
    is_free = (depth > 0).float()
    varies = is_free * (not frame.is_hole)
    waves = frame.waves(SPACINGS_A_DEPTH_WAVE)
    level_std = torch.stack([MEAN_DEPTH_STD * is_free, BUMPS_STD * varies, HILLS_STD * varies], -1)
    return Interfaces(
        values=depth.new_zeros(level_std.numel() + len(depth) * len(waves.shapes)),
        waves=waves,
        level_std=level_std,
        variation=Interfaces.usual_variation * varies,
        correlation_length=torch.full_like(depth, USUAL_LENGTH),
        ground=frame.ground,
        water_depth=frame.water_depth,
        depth=depth[:, None],
        relief=_relief(frame, depth),
    )


def _slowness(frame: Frame, start: Tensor, bounds: tuple[float, float]) -> LayerSlowness:
    if frame.water_velocity is not None:
        start = torch.cat([start.new_tensor([1 / frame.water_velocity]), start])
    level_std = torch.full_like(start, MEAN_SLOWNESS_STD)
    level_std[0] *= frame.options.water_velocity is None
    variation = torch.full_like(start, LayerSlowness.usual_variation * (not frame.is_hole))
    variation[0] *= not frame.has_water
    waves = frame.waves(SPACINGS_A_SLOWNESS_WAVE)
    return LayerSlowness(
        values=start.new_zeros(len(start) * (1 + len(waves.shapes))),
        waves=waves,
        level_std=level_std[:, None],
        variation=variation,
        correlation_length=torch.full_like(start, USUAL_LENGTH),
        start=start[:, None],
        bounds=bounds,
    )


def _gradients(frame: Frame, depth: Tensor) -> Gradients:
    half_space = depth.new_tensor([HALF_SPACE * float(frame.data.survey.offset.max())])
    thickness = torch.cat([depth.diff(prepend=0 * half_space), half_space])
    per_metre = 1 / thickness.clamp(min=frame.site.spacing / 2)
    if frame.has_water:
        per_metre = torch.cat([0 * half_space, per_metre])
    return Gradients(values=torch.zeros_like(per_metre), per_metre=per_metre)


def layer_blocks(
    frame: Frame, start: FlatLayers, bounds: tuple[float, float]
) -> dict[Key[Block], Block]:
    """The three blocks of the ground. `start` lies below any water."""
    slowest, fastest = bounds
    slowness = start.slowness.clamp((1 + INSIDE_BOUNDS) / fastest, (1 - INSIDE_BOUNDS) / slowest)
    return {
        INTERFACES: _interfaces(frame, start.depth),
        SLOWNESS: _slowness(frame, slowness, bounds),
        GRADIENTS: _gradients(frame, start.depth),
    }


@singledispatch
def on_layers(term: Term, frame: Frame) -> Term:
    """A smooth fit's `term`, as data on layers. A kind that can see them directly registers how."""
    return GriddedLayers(
        residual=term.residual, keys=LAYERS, x=frame.x, term=term, ground=GROUND, grid=frame.grid
    )


@on_layers.register
def _arrivals_on_layers(term: PickedTimes, frame: Frame) -> Term:
    kept = {field.name: getattr(term, field.name) for field in fields(PickedTimes)}
    spread = Spread.on(frame.grid, term.survey)
    return LayeredArrivals(**kept, keys=LAYERS, x=frame.x, spread=spread)


@on_layers.register
def _log_on_layers(term: LoggedVelocities, frame: Frame) -> Term:
    return LayeredLog(residual=term.residual, keys=LAYERS, x=frame.x, log=term)


def layered_fit(frame: Frame, start: FlatLayers, smooth: Fit, *, is_compacting: bool) -> Fit:
    """At `start`. It keeps the `smooth` fit's terms with their noise, and all its other blocks."""
    bounds = smooth.terms[TIMES].bounds
    assert bounds is not None
    others = dict(smooth.blocks.without(GROUND).items())
    blocks = Parts(layer_blocks(frame, start, bounds) | others)
    blocks = blocks.replacing(GRADIENTS, replace(blocks[GRADIENTS], is_compacting=is_compacting))
    terms = smooth.terms.each(lambda term: on_layers(term, frame))
    call_back = after_step(frame.options, len(start.depth) + frame.has_water)
    fit = Fit(blocks, terms, smooth.seed, is_small=True, after_step=call_back)
    fit = fit.evaluated().recorded()
    for key, times in fit.terms.of_kind(PickedTimes).items():
        fit = fit.with_term(key, replace(times, noise=times.noise.widened_to(times.residual)))
    return fit


def on_other_nodes(fit: Fit, frame: Frame) -> Fit:
    """The same model, on the nodes of `frame`."""
    interfaces = fit.blocks[INTERFACES]
    interfaces = replace(
        interfaces,
        waves=frame.waves(SPACINGS_A_DEPTH_WAVE),
        ground=frame.ground,
        water_depth=frame.water_depth,
        relief=_relief(frame, interfaces.depth[:, 0]),
    )
    slowness = replace(fit.blocks[SLOWNESS], waves=frame.waves(SPACINGS_A_SLOWNESS_WAVE))
    fit = fit.with_block(INTERFACES, interfaces).with_block(SLOWNESS, slowness)
    for key, term in fit.terms.of_kind(LayeredTerm).items():
        fit = fit.with_term(key, replace(term, x=frame.x))
    return fit.evaluated()
