"""Shear waves from opposite blows.

Striking the other way reverses the shear wave, and leaves the P wave and most noise as they were.
So the difference of two blows is the shear wave. What is left of P, where the blows were unequal,
is weighed down wherever the two traces move together.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.gather import Gather, LazyGathers
from torchtomo.errors import InputError, warn
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import dominant_period, normalised
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.stacks import beside, blows_by_source
from torchtomo.picking.traces.triggers import OPPOSITE

LEAST_OPPOSED = 0.5
# Whether two traces move together is judged over this share of a period.
TOGETHER_WIDTH = 0.25


def _beside(gather: Gather, other: Gather) -> Tensor:
    """The `other` blow's normalised traces at this one's receivers and times, or else NaN."""
    return beside(gather, replace(other, traces=normalised(other.traces)))


def _correlation(gather: Gather, other: Gather) -> float:
    """The median over the traces that both have live; NaN if there are none."""
    pair = (normalised(gather.traces), _beside(gather, other))
    first, second = (functional.normalize(traces.nan_to_num(), dim=-1) for traces in pair)
    correlation = (first * second).sum(-1)
    return float(correlation[correlation != 0].nanmedian())


def opposite_blows(gathers: Sequence[Gather], only: int | None = None) -> dict[int, int]:
    """For each gather that has one, or `only` for that one, the index of its most opposite blow."""
    opposites = {}
    for indices in blows_by_source(gathers):
        wanted = [index for index in indices if only in (None, index)]
        blows = {index: gathers[index] for index in indices if wanted}
        for index in wanted:
            each = {
                other: _correlation(blows[index], blows[other]) for other in blows if other != index
            }
            if opposed := {other: value for other, value in each.items() if value < OPPOSITE}:
                opposites[index] = min(opposed, key=opposed.__getitem__)
    return opposites


def opposite_traces(gathers: Sequence[Gather], index: int) -> Tensor | None:
    """Those of a gather's opposite blow, on its own clock, if it has one."""
    other = opposite_blows(gathers, only=index).get(index)
    return None if other is None else _beside(gathers[index], gathers[other])


def _shear_part(gather: Gather, other: Gather) -> Tensor:
    first = normalised(gather.traces)
    second = _beside(gather, other).nan_to_num()
    live = first.nan_to_num()
    balance = live.norm(dim=-1) / second.norm(dim=-1).clamp(min=TINY)
    second = second * balance[:, None]
    width = TOGETHER_WIDTH * dominant_period(live, gather.interval) / gather.interval
    together = smooth(2 * live * second, width) / smooth(live**2 + second**2, width).clamp(min=TINY)
    return (first - second) * (1 - together.clamp(0, 1)) * second.any(-1, keepdim=True)


class ShearGathers(LazyGathers):
    """Each blow with only its shear wave left. One that has no opposite is silent."""

    def __init__(self, gathers: Sequence[Gather], opposites: dict[int, int]) -> None:
        super().__init__(gathers, range(len(gathers)))
        self.opposites = opposites

    def read(self, index: int) -> Gather:
        gather = self.gathers[index]
        other = self.opposites.get(index)
        if other is None:
            return replace(gather, traces=torch.zeros_like(gather.traces))
        return replace(gather, traces=_shear_part(gather, self.gathers[other]))

    def is_unopposed(self, device: torch.device) -> Tensor:
        """(traces,): whether each belongs to a blow that has no opposite."""
        is_alone = [index not in self.opposites for index in range(len(self))]
        counts = torch.tensor([traces for traces, _ in self.shapes], device=device)
        return torch.tensor(is_alone, device=device).repeat_interleave(counts)


def for_the_wave(gathers: Sequence[Gather], options: PickOptions) -> Sequence[Gather]:
    """The gathers whose first arrival is the wave that is to be picked."""
    if options.wave == "p" or (options.wave == "auto" and options.velocity_range is not None):
        return gathers
    opposites = opposite_blows(gathers)
    if options.wave == "auto":
        if len(opposites) < LEAST_OPPOSED * len(gathers):
            return gathers
        warn('the records hold opposite blows, so the shear wave is picked; for P give `wave="p"`')
    elif not opposites:
        raise InputError(
            "no two blows at one source position are opposite; check that both have the same "
            "position and are not stacked, or select the shear wave with `velocity_range`"
        )
    return ShearGathers(gathers, opposites)
