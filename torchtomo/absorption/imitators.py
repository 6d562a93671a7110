"""The unknowns that change a wave as absorption does. Each adds nepers to a level or to a tilt."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtomo.absorption.parts import Losses, Patterns
from torchtomo.data.survey import Survey
from torchtomo.inversion.blocks.delays import FEWEST_PICKS_EACH, Delays
from torchtomo.inversion.solver.parts import Block, Key
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct, nearest

# The prior deviations, in nepers. The unit of amplitude and the source's spectrum are unknown.
UNKNOWN = 10.0
FIRST_GROUP_STD = 0.5
# Waves spread as 1/r from a point, and as 1/√r if they are guided. This is of that power.
SPREADING_STD = 0.5
# Sensors respond as a power of the cosine of the angle from their broadside: one for a force or a
# short dipole, and zero for a pressure. Beyond the least cosine, other waves take over.
POWER_STD, LEAST_COSINE = 1.0, 0.2
# What is left of their pattern, as Chebyshev polynomials of these orders, of falling size.
ORDERS, PATTERN_STD = (2, 4, 6), 0.3
# A small sensor has the same pattern at all frequencies, to about the first. An antenna has not.
SEISMIC_TILT_STD, RADAR_TILT_STD = 0.02, 1.0


@dataclass(frozen=True)
class Paths:
    """All that is known of each measured wave but its absorption."""

    survey: Survey
    blow: Tensor
    log_slowness: Tensor  # (2, rows): at its source and at its receiver
    focusing: Tensor  # (shapes, 2, rows): what may focus its level and its tilt, with unit priors
    is_radar: bool


def _sines(survey: Survey) -> Tensor:
    """(2, rows): of the angle from the broadside of the row of sensors at each end."""
    direction = (survey.receivers - survey.sources) / survey.offset[:, None]
    sines = []
    for end in (survey.sources, survey.receivers):
        sensors, sensor = distinct(end)
        along = end.new_tensor([[0, 0, 1]])
        if len(sensors) > 1:
            along = (sensors[nearest(sensors, sensors, skip=1)[1]] - sensors)[sensor]
        sines.append((direction * along).sum(-1) / along.norm(dim=-1).clamp(min=TINY))
    return torch.stack(sines).clamp(-1, 1).float()


def _cosines(survey: Survey) -> Tensor:
    return (1 - _sines(survey) ** 2).sqrt().clamp(min=LEAST_COSINE)


def _radiation(survey: Survey, std: float) -> Patterns:
    angle = _sines(survey).acos()
    shapes = torch.cat([(order * angle).cos() for order in ORDERS])
    stds = shapes.new_tensor([std * ORDERS[0] / order for order in ORDERS]).repeat_interleave(2)
    return Patterns.of(shapes - shapes.mean(-1, keepdim=True), stds)


def _geometry(paths: Paths) -> Patterns:
    """Spreading, each end's cosine, and the impedance of the ground at each end."""
    cosines = _cosines(paths.survey)
    shapes = torch.cat([paths.survey.offset.log().float()[None], cosines.log(), paths.log_slowness])
    stds = shapes.new_tensor([SPREADING_STD, *[POWER_STD] * 4])
    return Patterns.of(shapes - shapes.mean(-1, keepdim=True), stds)


def expected_level(paths: Paths) -> Tensor:
    """(rows,): of a wave from a point, which an antenna sends and receives as a dipole."""
    offset = paths.survey.offset.float()
    return paths.is_radar * _cosines(paths.survey).log().sum(0) - (offset / offset.median()).log()


def _by_group(term: Key[Losses], group: Tensor, *, is_by_shot: bool) -> Delays:
    values = group.new_zeros(int(group.max()) + 1, dtype=torch.float32)
    # A sensor with only a trace or two adds to the scatter instead.
    scale = FIRST_GROUP_STD * (len(values) > 1 and len(group) >= FEWEST_PICKS_EACH * len(values))
    return Delays(
        values=values, term=term, group=group, is_by_shot=is_by_shot, wanted=None, scale=scale
    )


def imitators(term: Key[Losses], paths: Paths, *, is_tilt: bool) -> dict[Key[Any], Block]:
    """The blocks of one measure."""
    survey = paths.survey
    tilt_std = RADAR_TILT_STD if paths.is_radar else SEISMIC_TILT_STD
    blocks: dict[str, Block] = {
        "source": Patterns.of(paths.log_slowness.new_ones(1, len(survey)), UNKNOWN),
        "blows": _by_group(term, paths.blow, is_by_shot=True),
        "coupling": _by_group(term, distinct(survey.receivers)[1], is_by_shot=False),
        "radiation": _radiation(survey, tilt_std if is_tilt else PATTERN_STD),
    }
    if not is_tilt:
        blocks["geometry"] = _geometry(paths)
    return {Key(f"{term.name}: {name}"): block for name, block in blocks.items()}
