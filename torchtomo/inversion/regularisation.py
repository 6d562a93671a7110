"""The prior on every unknown, and how the data choose it."""

import math
from dataclasses import asdict, dataclass, replace

import torch
from torch import Tensor

from torchtomo.inversion.field import Covariance, Field
from torchtomo.inversion.problem import Problem, Unknowns

# Delays are heavy-tailed: most triggers are good, and a few are far off. These are Student's degrees of freedom.
DELAY_FREEDOM = 3.0


@dataclass(frozen=True)
class Prior:
    """Independent normal priors about zero. A spread of zero switches that kind of delay off."""

    problem: Problem
    covariance: Covariance | None  # None for the user's own parameterisation
    source_spread: float = 0.0  # s
    receiver_spread: float = 0.0
    looseness: float = 1.0  # factor on the model's deviations
    doubt: Tensor | float = (
        1.0  # factor on each source's spread: a shot that misfits may be mistimed too
    )

    @classmethod
    def first_guess(cls, problem: Problem) -> "Prior":
        if not isinstance(problem.model, Field):
            return cls(problem, None)
        given = {name: getattr(problem.options, name) for name in asdict(problem.model.usual)}
        return cls(
            problem,
            replace(problem.model.usual, **{k: v for k, v in given.items() if v is not None}),
        )

    def with_delays(self, spread: float) -> "Prior":
        """Let in each kind of delay that the user has not refused, and that enough picks share."""
        options, picks = self.problem.options, len(self.problem.data)
        wanted = zip(
            (options.source_delays, options.receiver_statics), self.problem.sizes[1:3], strict=True
        )
        sources, receivers = (
            spread * (count > 1 and picks >= 4 * count if on is None else on)
            for on, count in wanted
        )
        return replace(self, source_spread=sources, receiver_spread=receivers)

    def deviation(self, vector: Tensor) -> Tensor:
        """Each unknown's prior standard deviation. The delays' depend on their present size."""
        problem, model = self.problem, self.problem.model
        now = problem.split(vector)
        if isinstance(model, Field):
            assert self.covariance is not None
            body = model.deviation(self.covariance)
        else:
            body = (
                torch.as_tensor(model.given.deviation, device=vector.device)
                .to(vector)
                .expand(model.given.initial.shape)
            )
        delays = [
            ((DELAY_FREEDOM * spread**2 + values**2) / (DELAY_FREEDOM + 1)).sqrt() * (spread > 0)
            for spread, values in (
                (self.source_spread * self.doubt, now.sources),
                (self.receiver_spread, now.receivers),
            )
        ]
        shift = problem.data.time.median()[None] * problem.options.time_shift
        return torch.cat([self.looseness * body.flatten(), *delays, shift])

    def refitted(self, vector: Tensor, resolution: Tensor) -> "Prior":
        """Move every free choice towards the value under which the data are most probable."""
        problem, covariance = self.problem, self.covariance
        now, determined, deviation = (
            problem.split(v) for v in (vector, resolution, self.deviation(vector))
        )
        if isinstance(problem.model, Field) and covariance is not None:
            fixed = {
                name for name in asdict(covariance) if getattr(problem.options, name) is not None
            }
            covariance = problem.model.refitted(covariance, now.model, determined.model, fixed)

        def spread(old: float, part: int) -> float:
            if old == 0:
                return 0.0
            ratio = (now[part] / deviation[part]).square().sum() / determined[part].sum().clamp(
                min=0.1
            )
            return old * min(max(math.sqrt(ratio), 0.5), 2.0)

        return replace(
            self,
            covariance=covariance,
            source_spread=spread(self.source_spread, Unknowns._fields.index("sources")),
            receiver_spread=spread(self.receiver_spread, Unknowns._fields.index("receivers")),
        )
