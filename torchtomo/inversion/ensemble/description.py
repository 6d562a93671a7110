"""What kind of ground a member turned out to be. None of this changes its weight.

An interface that the picks do not need fades until velocity hardly changes there. So members are
described by their distinct boundaries, and not by the interfaces that they were given.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.inversion.blocks.shapes import Contact
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.graded import GRADED
from torchtomo.inversion.grounds.layered import LAYERED
from torchtomo.strata.model import Strata

# The factor by which velocity changes at a distinct boundary. A hole resolves a smaller one.
LEAST_CONTRAST_ON_A_LINE, LEAST_CONTRAST_IN_A_HOLE = 1.25, 1.1
# Only the change within this share of its depth counts, which is how well a depth is known.
NEAR_THE_BOUNDARY = 0.1
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight")


def strata_of(member: Member) -> Strata:
    """The layers of one that has interfaces."""
    if member.kind is Kind.GRADED:
        return member.fit.blocks[GRADED].strata
    return member.fit.terms[LAYERED].traced.strata


def _log_contrasts(member: Member) -> Tensor:
    """(interfaces,): of the velocity below each over that above it."""
    share: Tensor | float = 1.0
    if member.kind is Kind.GRADED:
        widths = member.fit.blocks[GRADED].parts.widths
        share = (NEAR_THE_BOUNDARY / (2 * widths.map(widths.values))).tanh()
    strata = strata_of(member)
    jumps = share * (strata.slowness_at_base / strata.slowness[1:]).log().median(-1).values
    if member.kind in (Kind.HIDDEN, Kind.SLOW):
        return torch.cat([jumps[:-2], jumps[-2:].sum(0, keepdim=True)])
    return jumps


def distinct_boundaries(member: Member, frame: Frame | None) -> int:
    """How many it has. The bottom of any water is always one."""
    if frame is None or not member.interfaces:
        return 0
    jumps = _log_contrasts(member)[frame.has_water :]
    if frame.is_hole:
        return frame.has_water + int((jumps.abs() >= math.log(LEAST_CONTRAST_IN_A_HOLE)).sum())
    return frame.has_water + int((jumps >= math.log(LEAST_CONTRAST_ON_A_LINE)).sum())


def flaw(member: Member, frame: Frame | None) -> str:
    """Why it has more interfaces than it needs, or nothing."""
    is_sound = distinct_boundaries(member, frame) == member.interfaces
    return "" if is_sound else "velocity hardly changes at one of its interfaces"


def in_words(interfaces: int, kind: Kind = Kind.LAYERED) -> str:
    """As a noun in a sentence."""
    if not interfaces:
        return "anisotropic ground" if kind is Kind.ANISOTROPIC else "smooth ground"
    count = f"{_NUMBERS[interfaces]} interface{'s' * (interfaces > 1)}"
    if kind in (Kind.HIDDEN, Kind.SLOW):
        return f"layered ground with {count} and a {kind}"
    return f"{kind} ground with {count}"


def with_its_bodies(member: Member) -> str:
    """Its kind of ground and any bodies, as a noun in a sentence."""
    bodies = sorted(
        body.shape.name
        if type(body.shape) is Contact
        else f"{'slow' if body.contrast > 0 else 'fast'} {body.shape.name}"
        for body in member.bodies
    )
    ground = in_words(member.interfaces, member.kind)
    return f"{ground.removeprefix('smooth ')} with a {' and a '.join(bodies)}" if bodies else ground


def description(member: Member, frame: Frame | None) -> str:
    """The same for all members that show as many boundaries."""
    return in_words(distinct_boundaries(member, frame))


def weight_by_description(
    members: Sequence[Member], weights: Tensor, frame: Frame | None
) -> dict[str, float]:
    """From the heaviest down."""
    totals: dict[str, float] = defaultdict(float)
    for member, weight in zip(members, weights.tolist(), strict=True):
        totals[description(member, frame)] += weight
    return dict(sorted(totals.items(), key=lambda item: -item[1]))
