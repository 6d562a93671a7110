"""The problem linearised about one model: its steps, its resolution and its posterior.

With residuals over their deviations and unknowns over theirs, the Hessian is  I + JᵀJ.  Only products with J are
ever taken, and traces of its inverse come from random probes.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchtomo.inversion.linear import Jacobian, conjugate_gradients, low_rank_inverse, sketch
from torchtomo.inversion.problem import Problem
from torchtomo.numerics import ranks
from torchtomo.numerics.random import Draw, seeded
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.traveltime.operator import memory_budget

PROBES = 2
MOST_ITERATIONS = 120
# The preconditioner takes out this many of the Hessian's strongest directions.
RANK = 64
BYTES_PER_NODE = 32  # for each vector of a batch


@dataclass(frozen=True)
class Step:
    """The solution for each of several priors."""

    change: Tensor  # (priors, unknowns)
    resolution: (
        Tensor  # (priors, unknowns): the resolution matrix's diagonal; only its sums are accurate
    )
    misfit: Tensor  # (priors,): the picks' χ² after the step


def differences(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(batch, nodes) to the forward differences along each axis, (batch, ndim, nodes), zero at the far edges."""
    values = values.view(-1, *shape)
    steps = [
        values.diff(dim=axis, append=values.narrow(axis, -1, 1))
        for axis in range(1, len(shape) + 1)
    ]
    return torch.stack(steps, 1).flatten(2)


def _solved(
    jacobian: Jacobian, rows: Tensor, target: Tensor, tolerance: float, ridge: Tensor | None = None
) -> Tensor:
    """(ridge + JᵀJ)⁻¹ `target`, with a ridge of one unless given.

    `rows` : (priors, rank, unknowns) sketch J under each prior, and the batch holds as many vectors for each.
    """
    ridge = target.new_ones(1, len(target), 1) if ridge is None else ridge

    def hessian(x: Tensor) -> Tensor:
        return torch.addcmul(jacobian.transposed(jacobian(x)), ridge.flatten(0, 1), x)

    inverse = low_rank_inverse(rows, ridge)
    return conjugate_gradients(
        hessian, target, inverse, iterations=MOST_ITERATIONS, tolerance=tolerance
    )


@dataclass(frozen=True)
class Linearised:
    problem: Problem
    vector: Tensor  # the unknowns
    rays: SparseMatrix
    weight: Tensor  # (picks,), 1/s
    residual: Tensor  # (picks,), s
    roughness: Tensor | None = (
        None  # (ndim, nodes): weights on the model's differences, for total variation
    )

    def _common_part(self, present: Tensor, delays: Tensor) -> Tensor:
        """A delay that all shots share would pass for slow topsoil, so their robust mean is held at zero."""
        weight = 1 / (1 + (present / (3 * present.abs().median() + 1e-30)) ** 2)
        return delays @ (weight / weight.sum())[:, None] * (3 * self.weight.norm())

    def penalties(self, vectors: Tensor) -> list[Tensor]:
        """Terms other than the picks that should be near zero, each over its deviation."""
        problem = self.problem
        now, trial = problem.split(self.vector), problem.split(vectors)
        terms = [
            self._common_part(now.sources, trial.sources),
            self._common_part(now.receivers, trial.receivers),
        ]
        if problem.anchors is not None or self.roughness is not None:
            log_slowness = problem.model.log_slowness(problem.split(vectors).model)
            if problem.anchors is not None:
                terms.append(problem.anchors.misfit(log_slowness))
            if self.roughness is not None:
                terms.append(
                    (differences(log_slowness, problem.grid.shape) * self.roughness).flatten(1)
                )
        return terms

    @cached_property
    def sensitivity(self) -> SparseMatrix:
        """The times' derivatives with respect to log slowness. A node that is held at a bound has none."""
        model = self.problem.model
        log_slowness = model.log_slowness(self.problem.split(self.vector).model[None])[0]
        slope = torch.where(
            log_slowness == log_slowness.clamp(*model.limits), log_slowness.exp(), 0
        )
        return self.rays.with_values(self.rays.values * slope.index_select(0, self.rays.columns))

    def _outputs(self, deviation: Tensor, change: Tensor) -> Tensor:
        """Every term of the cost but the prior's, after a `change` in units of `deviation`. The times are linear."""
        vectors = self.vector + change * deviation
        unknowns = self.problem.split(vectors)
        times = self.sensitivity(
            self.problem.model.log_slowness(unknowns.model)
        ) + self.problem.corrections(unknowns)
        return torch.cat([times * self.weight, *self.penalties(vectors)], -1)

    def jacobian(self, deviation: Tensor, batch: int) -> Jacobian:
        return Jacobian(
            partial(self._outputs, deviation), self.vector.new_zeros(batch, len(self.vector))
        )

    def _batches(self, count: int) -> tuple[int, int]:
        """Rounds, and vectors in each, that make at least `count` within the memory budget."""
        # Every rank must make the same products, whatever memory it has.
        budget = min(ranks.joined([memory_budget(self.vector.device)]))
        rounds = -(-count * self.problem.grid.size * BYTES_PER_NODE // budget)
        return min(rounds, count), -(-count // rounds)

    def _sketch(self, deviation: Tensor) -> Tensor:
        rounds, batch = self._batches(min(RANK, len(deviation)))
        draw = Draw(seeded(self.problem.options.seed + 1, deviation.device))
        return sketch(
            partial(self._outputs, deviation), 0.01 * draw.sign(rounds, batch, len(deviation))
        )

    def solve(
        self, deviations: Tensor, draw: Draw, *, damping: float = 0.0, probes: int = PROBES
    ) -> Step:
        """The Gauss-Newton step under each prior in `deviations` : (priors, unknowns), all in one batch."""
        priors, picks = len(deviations), len(self.residual)
        jacobian = self.jacobian(deviations.repeat_interleave(1 + probes, 0), priors * (1 + probes))
        # An unknown whose prior is zero must return to zero; the rest of the step then makes up for it.
        dropped = -self.vector * (deviations == 0)
        wanted = jacobian.values.new_zeros(priors, 1 + probes, jacobian.values.shape[1])
        wanted[:, 0, :picks] = self.weight * (
            self.residual - self.problem.corrections(self.problem.split(dropped))
        )
        wanted[:, 0, picks:] = -jacobian.values[0, picks:]
        wanted[:, 1:, :picks] = draw.sign(probes, picks)
        pulled = jacobian.transposed(wanted.flatten(0, 1)).view(priors, 1 + probes, -1)
        pulled[:, 0] -= torch.where(deviations > 0, self.vector / deviations, 0)
        ridge = torch.ones_like(pulled[..., :1])
        ridge[:, 0] += damping
        widest = deviations.amax(0)
        rows = self._sketch(widest) * (deviations / widest).nan_to_num()[:, None]
        solution = _solved(jacobian, rows, pulled.flatten(0, 1), 1e-2, ridge)
        left = (wanted - jacobian(solution).view_as(wanted))[:, 0, :picks]
        solution = solution.view_as(pulled)
        resolution = (pulled * solution)[:, 1:].sum(1) / max(probes, 1)
        return Step(solution[:, 0] * deviations + dropped, resolution, left.square().sum(-1))

    def regress(self, pattern: Tensor, deviation: Tensor) -> tuple[float, float]:
        """How much of `pattern` : (picks,), s, the picks hold beside the model; and that amount's standard error."""
        jacobian, picks = self.jacobian(deviation, 1), len(pattern)
        wanted = torch.zeros_like(jacobian.values)
        wanted[0, :picks] = pattern * self.weight
        absorbed = _solved(
            jacobian, self._sketch(deviation)[None], jacobian.transposed(wanted), 1e-7
        )
        # The part of the pattern that the model cannot imitate, with the prior's price for the part that it can.
        left = (wanted - jacobian(absorbed))[0, :picks]
        information = (left.square().sum() + absorbed.square().sum()).clamp(min=1e-30)
        held = (absorbed[0] * torch.where(deviation > 0, self.vector / deviation, 0)).sum()
        return float((left @ (self.weight * self.residual) + held) / information), float(
            information**-0.5
        )

    def log_deviation(self, deviation: Tensor, draw: Draw, samples: int) -> tuple[Tensor, Tensor]:
        """The prior and the posterior standard deviation of log slowness, each (nodes,).

        Each sample is a model drawn from the prior, less what an inversion of its own noisy times recovers.
        """
        problem = self.problem
        rows, (rounds, batch) = self._sketch(deviation)[None], self._batches(samples)
        jacobian = self.jacobian(deviation, batch)
        model = Jacobian(
            lambda v: problem.model.log_slowness(problem.split(v).model),
            self.vector.expand(batch, -1),
        )
        totals = self.vector.new_zeros(2, problem.grid.size)
        for _ in range(rounds):
            # One by one, so that the samples do not depend on the size of the batch.
            sizes = [len(deviation), jacobian.values.shape[1]]
            drawn, noise = torch.stack([draw.normal(sum(sizes)) for _ in range(batch)]).split(
                sizes, -1
            )
            seen = jacobian.transposed(jacobian(drawn) + noise)
            # What is left is a small part of the whole, so this solve must be closer than a step's.
            found = _solved(jacobian, rows, seen, 2e-5)
            totals += torch.stack(
                [model(x * deviation).square().sum(0) for x in (drawn, drawn - found)]
            )
        prior, posterior = (totals / (rounds * batch)).sqrt()
        return prior, posterior
