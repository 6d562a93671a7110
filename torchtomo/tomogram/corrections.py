"""What an inversion found about the instruments, as opposed to the ground."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.survey import Survey
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.neighbours import distinct, nearest


def looked_up(points: Tensor, known: Tensor, values: Tensor, tolerance: float) -> Tensor:
    """The row of `values` at each of the `points` that is among the `known`; zero elsewhere."""
    places, place = distinct(points)
    distance, index = nearest(places, known.to(points))
    return (values.to(points)[index] * (distance <= tolerance)[:, None])[place]


@dataclass(frozen=True)
class Corrections:
    """Delays and misplacements that were fitted beside the model.

    Attributes
    ----------
    sources : Tensor, shape (sources, 3)
        The stated positions, m.
    source_delays : Tensor, shape (sources,)
        Each one's trigger delay, s.
    source_moves : Tensor, shape (sources, 3)
        From each stated position to the one that fits, m.
    receivers : Tensor, shape (receivers, 3)
        Their positions, m.
    receiver_statics : Tensor, shape (receivers,)
        The delay at each, s.
    shift : float
        The error in time zero, which delays every pick, s.
    shared_error : Tensor, shape (knots, 2), or None
        The error that the picks were found to share, as rows of offset, m, and delay, s.
    receiver_moves : Tensor, shape (receivers, 3), or None
        The same as `source_moves`, if the holes' positions were fitted.
    """

    sources: Tensor
    source_delays: Tensor
    source_moves: Tensor
    receivers: Tensor
    receiver_statics: Tensor
    shift: float = 0.0
    shared_error: Tensor | None = None
    receiver_moves: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence["Corrections"]) -> "Corrections":
        """Those of several lines. Each one's shift is added to its own shots' delays."""
        return cls(
            torch.cat([part.sources for part in parts]),
            torch.cat([part.source_delays + part.shift for part in parts]),
            torch.cat([part.source_moves for part in parts]),
            torch.cat([part.receivers for part in parts]),
            torch.cat([part.receiver_statics for part in parts]),
        )

    def applied(self, survey: Survey, tolerance: float) -> tuple[Survey, Tensor]:
        """The survey with its sensors moved, and each pair's delay, s.

        A position is one of the known ones if it is within `tolerance` of it, m.
        """
        of_sources = torch.cat([self.source_moves, self.source_delays[:, None]], -1)
        found = looked_up(survey.sources, self.sources, of_sources, tolerance)
        move, delay = found.split([3, 1], -1)
        static = looked_up(
            survey.receivers, self.receivers, self.receiver_statics[:, None], tolerance
        )
        delay = (delay + static)[:, 0] + self.shift
        if self.shared_error is not None:
            delay = delay + interpolate(survey.offset, *self.shared_error.to(delay).T)
        receivers = survey.receivers
        if self.receiver_moves is not None:
            receivers = receivers + looked_up(
                receivers, self.receivers, self.receiver_moves, tolerance
            )
        return Survey(survey.sources + move, receivers), delay
