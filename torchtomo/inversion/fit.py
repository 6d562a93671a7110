"""The state that both methods carry from step to step."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchtomo.inversion.linearised import Linearised
from torchtomo.inversion.noise import Noise
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.regularisation import Prior
from torchtomo.numerics.random import Draw, seeded
from torchtomo.numerics.sparse import SparseMatrix


@dataclass(frozen=True)
class Fit:
    """Where an inversion stands."""

    problem: Problem
    vector: Tensor
    slowness: Tensor
    rays: SparseMatrix
    residual: Tensor
    noise: Noise
    prior: Prior
    roughness: Tensor | None = None
    damping: float = 0.0
    determined: float = 0.0  # degrees of freedom that the picks have fixed
    history: tuple[float, ...] = ()  # rms residual at the start and after each step, s
    notes: dict[str, object] = field(default_factory=dict)

    @classmethod
    def at_start(cls, problem: Problem) -> "Fit":
        data = problem.data
        vector = data.time.new_zeros(sum(problem.sizes))
        problem.split(vector).shift.fill_(problem.site.time_shift)
        slowness = problem.slowness(vector)
        rays = problem.rays(slowness)
        residual = data.time - rays(slowness.flatten()) - problem.site.time_shift
        noise = Noise.first_guess(data, residual, robust=problem.options.robust)
        return cls(
            problem,
            vector,
            slowness,
            rays,
            residual,
            noise,
            Prior.first_guess(problem),
            history=(rms(residual),),
        )

    def moved(self, vector: Tensor) -> "Fit":
        straight = self.problem.options.rays == "straight"
        return self.retraced(vector, self.problem.slowness(vector), self.rays if straight else None)

    def retraced(self, vector: Tensor, slowness: Tensor, rays: SparseMatrix | None = None) -> "Fit":
        rays = rays or self.problem.rays(slowness)
        times = rays(slowness.flatten()) + self.problem.corrections(self.problem.split(vector))
        return replace(
            self,
            vector=vector,
            slowness=slowness,
            rays=rays,
            residual=self.problem.data.time - times,
        )

    @property
    def linearised(self) -> Linearised:
        weight = self.noise.weight(self.residual)
        return Linearised(
            self.problem, self.vector, self.rays, weight, self.residual, self.roughness
        )

    @property
    def draw(self) -> Draw:
        """The same probes at every step, so that their noise cannot keep the choices moving."""
        return Draw(seeded(self.problem.options.seed, self.vector.device))

    def cost(self, deviation: Tensor) -> float:
        terms = [
            torch.where(deviation > 0, self.vector / deviation, 0),
            *self.linearised.penalties(self.vector[None]),
        ]
        return float(self.noise.cost(self.residual) + sum(term.square().sum() for term in terms))


def rms(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())
