"""A fit linearised about its present model: its steps, its resolution and its posterior.

With residuals over their deviations and unknowns over theirs, the Hessian is  I + JᵀJ.  Only
products with J are ever taken, and traces of the Hessian's inverse come from random probes.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.solver.fit import PROBES, Fit
from torchtomo.inversion.solver.matrix_free import (
    Jacobian,
    conjugate_gradients,
    log_determinant,
    low_rank_inverse,
    sketch,
)
from torchtomo.inversion.solver.parts import Key
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.memory import halving_batches, memory_budget

MOST_ITERATIONS = 120
# The preconditioner takes out this many of the Hessian's strongest directions. It finds them by
# steps of this many prior deviations, over which the maps are nearly linear.
RANK = 64
SKETCH_STEP = 0.01
# For each value of a map, in each vector of a batch.
BYTES_PER_VALUE = 32
# A step need only go most of the way, and a draw must have its variance right. A regression is a
# small remainder of its pattern, so it is solved far more closely.
STEP_TOLERANCE = 1e-2
POSTERIOR_TOLERANCE = 1e-3
EXACT_TOLERANCE = 1e-7
# Draws must reach this share of their χ², less what chance may take. A deviation can then be about
# a seventh too small, which is near the scatter of so few draws.
LEAST_SOLVED, CHANCE_DEVIATIONS = 0.9, 3
# Otherwise the errors are multiplied by this, which divides the iterations that are needed by it.
WEAKENING = 3
# Of random numbers. It lies far from those that the members' draws count up through.
EXCESS_STREAM = 1000
# These put a log-determinant within a few units, which hardly moves a weight.
DETERMINANT_PROBES, LANCZOS_STEPS = 16, 20


class Step(NamedTuple):
    """The Gauss-Newton step under each of several priors."""

    change: Tensor  # (priors, unknowns)
    resolution: Tensor  # (priors, unknowns): the resolution matrix's diagonal, good only in sums
    freedom: Tensor  # (priors, terms): the trace of the hat matrix over each term's measurements
    misfit: Tensor  # (priors,): the measurements' χ² after the step
    decrement: Tensor  # (priors,): Newton's, squared, which is the predicted fall of the cost


def _solve_normal_equations(
    jacobian: Jacobian, rows: Tensor, target: Tensor, tolerance: float, ridge: Tensor | None = None
) -> Tensor:
    """(ridge + JᵀJ)⁻¹ `target`, with a ridge of one unless given.

    `rows` : (priors, rank, unknowns) sketch J under each prior. The batch holds equally many
    vectors for each.
    """
    ridge = target.new_ones(1, len(target), 1) if ridge is None else ridge

    def hessian(vectors: Tensor) -> Tensor:
        return torch.addcmul(jacobian.transposed(jacobian(vectors)), ridge.flatten(0, 1), vectors)

    inverse = low_rank_inverse(rows, ridge)
    return conjugate_gradients(
        hessian, target, inverse, iterations=MOST_ITERATIONS, tolerance=tolerance
    )


class Linearised:
    """Its rows are those of the terms, over their deviations, and then the blocks' penalties."""

    def __init__(self, fit: Fit) -> None:
        # The terms are copied, so that the large matrices that they cache go when this does.
        self.fit = replace(fit, terms=fit.terms.each(replace))
        self.vector = fit.vector
        self._weights = [term.weight for term in fit.terms]

    def _rows(self, vectors: Tensor, held: Collection[Key[Any]] = ()) -> Tensor:
        """Autograd passes over the blocks that are `held`, which spares it their operations."""
        maps = {}
        penalties = []
        for key, block, values in self.fit.split(vectors):
            values = values.detach() if key in held else values
            maps[key] = block.map(values)
            penalty = block.penalty(values)
            penalties += [penalty] if penalty.numel() else []
        weighted = zip(self.fit.terms, self._weights, strict=True)
        predictions = [term.prediction(maps) * weight for term, weight in weighted]
        return torch.cat([*predictions, *penalties], -1)

    def _rows_after(self, prior_std: Tensor, change: Tensor) -> Tensor:
        """After a `change` in units of the prior's deviation."""
        held = [key for key, _, stds in self.fit.split(prior_std) if not stds.any()]
        return self._rows(self.vector + change * prior_std, held)

    def jacobian(self, prior_std: Tensor, batch: int) -> Jacobian:
        """Of the rows, with respect to the unknowns over their prior deviations."""
        no_change = self.vector.new_zeros(batch, len(self.vector))
        return Jacobian(partial(self._rows_after, prior_std), no_change)

    @cached_property
    def residual(self) -> Tensor:
        """(rows,): what a step should add to each row."""
        weighted = zip(self.fit.terms, self._weights, strict=True)
        residuals = [term.residual * weight for term, weight in weighted]
        penalties = [-block.penalty(block.values[None])[0] for block in self.fit.blocks]
        return torch.cat([*residuals, *penalties])

    @cached_property
    def is_measured(self) -> Tensor:
        """(terms, rows): which rows are each term's measurements. A constraint has none."""
        flags = [torch.full_like(term.residual, term.count > 0)[None] for term in self.fit.terms]
        by_term = torch.block_diag(*flags).bool()
        return functional.pad(by_term, (0, len(self.residual) - by_term.shape[1]))

    @cached_property
    def measured(self) -> Tensor:
        """The indices of all those rows."""
        return self.is_measured.any(0).nonzero()[:, 0]

    def as_rows(self, key: Key[Any], values: Tensor) -> Tensor:
        """(rows,): `values` in the units of one term's data, weighted, and zero for the others."""
        weighted = zip(self.fit.terms.items(), self._weights, strict=True)
        parts = [weight * (values if other == key else 0) for (other, _), weight in weighted]
        rows = torch.cat(parts)
        return functional.pad(rows, (0, len(self.residual) - len(rows)))

    @cached_property
    def _excess_std(self) -> Tensor:
        """(unknowns,), in units of the prior: the part of the doubt that a firm prior leaves out.

        It is an error e in the prior's centre, which moves the fit by H⁻¹e.
        """
        firmness = [torch.full_like(block.values, block.firmness) for block in self.fit.blocks]
        excess_variance = torch.cat(firmness) ** 2 - 1
        is_free = self.fit.prior_std() > 0
        return excess_variance.sqrt() * is_free

    def _excess(self, count: int) -> Tensor:
        """(count, unknowns): random errors of that kind."""
        draw = self.fit.draw(stream=EXCESS_STREAM)
        return draw.normal(count, len(self.vector)) * self._excess_std

    def _batches(self, count: int) -> tuple[int, int]:
        """Rounds, and vectors in each, that make exactly `count` within the memory budget."""
        room = memory_budget(self.vector.device) // (self._largest_map * BYTES_PER_VALUE)
        batch = max(size for size in range(1, max(min(room, count), 1) + 1) if count % size == 0)
        return count // batch, batch

    @cached_property
    def _largest_map(self) -> int:
        return max(values.numel() for values in self.fit.maps(self.vector[None]).values())

    @halving_batches
    def _sketch(self, prior_std: Tensor, *, is_exact: bool = False) -> Tensor:
        rounds, batch = self._batches(min(RANK, len(prior_std)))
        steps = SKETCH_STEP * self.fit.draw(stream=1).sign(rounds, batch, len(prior_std))
        rows = partial(self._rows_after, prior_std)
        return sketch(rows, steps.to(self.vector.dtype), is_exact=is_exact)

    def _in_prior_units(self, prior_stds: Tensor) -> Tensor:
        return torch.where(prior_stds > 0, self.vector / prior_stds, 0)

    def solve(
        self,
        prior_stds: Tensor,
        *,
        damping: float = 0.0,
        probes: int = PROBES,
        residual: Tensor | None = None,
    ) -> Step:
        """The step under each of the `prior_stds` : (priors, unknowns), all in one batch.

        Each term has `probes` of its own, so that a large one does not drown a small one's trace.
        `residual` : (rows,) stands in for the fit's own.
        """
        priors = len(prior_stds)
        is_probed = self.is_measured.any(1)
        signs = self.fit.draw().sign(probes, len(self.residual)).to(self.vector)
        probe_rows = self.is_measured[is_probed, None] * signs  # (probed terms, probes, rows)
        columns = 1 + len(probe_rows) * probes  # the step's right-hand side, and then the probes'
        jacobian = self.jacobian(prior_stds.repeat_interleave(columns, 0), priors * columns)
        wanted = self.vector.new_zeros(priors, columns, len(self.residual))
        wanted[:, 0] = self.residual if residual is None else residual
        wanted[:, 1:] = probe_rows.flatten(0, 1)
        # An unknown whose prior is zero returns to zero, and the rest of the step makes up for it.
        dropped = -self.vector * (prior_stds == 0)
        if dropped.any():
            wanted[:, 0] -= self._rows(self.vector + dropped) - jacobian.values[0]

        target = jacobian.transposed(wanted.flatten(0, 1)).view(priors, columns, -1)
        target[:, 0] -= self._in_prior_units(prior_stds)
        ridge = torch.ones_like(target[..., :1])
        ridge[:, 0] += damping
        widest = prior_stds.amax(0)
        rows = self._sketch(widest) * (prior_stds / widest).nan_to_num()[:, None]
        solution = _solve_normal_equations(
            jacobian, rows, target.flatten(0, 1), STEP_TOLERANCE, ridge
        )

        left = (wanted - jacobian(solution).view_as(wanted))[:, 0, self.measured]
        solution = solution.view_as(target)
        products = target * solution
        resolution = products[:, 1:] / max(probes, 1)
        freedom = prior_stds.new_zeros(priors, len(is_probed))
        freedom[:, is_probed] = resolution.sum(-1).view(priors, len(probe_rows), probes).sum(-1)
        return Step(
            change=solution[:, 0] * prior_stds + dropped,
            resolution=resolution.sum(1),
            freedom=freedom,
            misfit=left.square().sum(-1),
            decrement=products[:, 0].sum(-1),
        )

    @halving_batches
    def log_determinant(self) -> float:
        """Of the Hessian. Its strongest directions are counted exactly, and the rest by probes."""
        prior_std = self.fit.prior_std()
        # The estimate depends on the sketch, and the members' weights must not depend on rounding.
        rows = self._sketch(prior_std, is_exact=True)
        of_strongest = torch.linalg.eigvalsh(rows.double() @ rows.double().T).log1p().sum()
        rounds, batch = self._batches(DETERMINANT_PROBES)
        jacobian = self.jacobian(prior_std, batch)
        whiten = low_rank_inverse(rows[None], rows.new_ones(1, batch, 1), power=1 / 2)

        def rest(vectors: Tensor) -> Tensor:
            vectors = whiten(vectors)
            return whiten(vectors + jacobian.transposed(jacobian(vectors)))

        probes = self.fit.draw().sign(rounds, batch, len(prior_std)).to(prior_std)
        estimates = torch.cat([log_determinant(rest, some, LANCZOS_STEPS) for some in probes])
        return float(of_strongest + estimates.mean())

    @halving_batches
    def imitable(self, picked: Tensor) -> Tensor:
        """B, for which the unknowns can take up |B p|² of the χ² of a pattern p in `picked` rows.

        It holds only the Hessian's strongest directions.
        """
        prior_std = self.fit.prior_std()
        directions = torch.linalg.qr(self._sketch(prior_std).T).Q.T
        rounds, batch = self._batches(len(directions))
        jacobian = self.jacobian(prior_std, batch)
        patterns = torch.cat([jacobian(some)[:, picked] for some in directions.chunk(rounds)])
        _, strength, shapes = torch.linalg.svd(patterns, full_matrices=False)
        return (strength * (1 + strength**2).rsqrt())[:, None] * shapes

    def regress(self, pattern: Tensor) -> tuple[float, float]:
        """How much of `pattern` : (rows,) the data hold beside the model, and its error."""
        prior_std = self.fit.prior_std()
        jacobian = self.jacobian(prior_std, 1)
        target = jacobian.transposed(pattern[None])
        imitation = _solve_normal_equations(
            jacobian, self._sketch(prior_std)[None], target, EXACT_TOLERANCE
        )
        # The pattern shows in what the model cannot imitate, and in the prior's price for the rest.
        left = (pattern - jacobian(imitation)[0])[self.measured]
        information = (left.square().sum() + imitation.square().sum()).clamp(min=TINY)
        in_residual = left @ self.residual[self.measured]
        in_model = imitation[0] @ self._in_prior_units(prior_std)
        of_excess = (imitation[0] * self._excess_std).square().sum() / information**2
        variance = 1 / information + of_excess
        return float((in_residual + in_model) / information), float(variance.sqrt())

    @halving_batches
    def _departures(self, count: int, weight: float) -> tuple[Tensor, Tensor, Tensor]:
        """With this `weight` on every row. The last is (count,): each draw's χ².

        For a model m and noise n, what is missed is  m - H⁻¹Jᵀ(Jm + n) = H⁻¹(m - Jᵀn).  The right
        side is solved for, since on a large survey the left is the difference of two near equals.
        """
        prior_std = self.fit.prior_std()
        held_std = torch.cat([block.held_std() for block in self.fit.blocks])
        draw = self.fit.draw()
        rows = weight * self._sketch(prior_std)[None]
        rounds, batch = self._batches(count)
        jacobian = self.jacobian(weight * prior_std, batch)
        of_held = self.jacobian(weight * held_std, batch) if held_std.any() else None
        sizes = [len(prior_std), len(self.residual)]
        prior = []
        posterior = []
        chi2 = []
        for excess in self._excess(count).chunk(rounds):
            # One by one, so that the samples do not depend on the size of the batch.
            drawn = torch.stack([draw.normal(sum(sizes)) for _ in range(batch)]).to(prior_std)
            model, noise = drawn.split(sizes, -1)
            if of_held is not None:
                noise = noise + of_held(model)
            target = model * (prior_std > 0) - jacobian.transposed(noise)
            missed = _solve_normal_equations(jacobian, rows, target + excess, POSTERIOR_TOLERANCE)
            prior.append(model * (prior_std + held_std) + excess * prior_std)
            posterior.append(missed * prior_std + model * held_std)
            chi2.append((missed * target).sum(-1))
        return torch.cat(prior), torch.cat(posterior), torch.cat(chi2)

    def departures(self, count: int) -> tuple[Tensor, Tensor]:
        """Random departures of the unknowns under the prior, and then under the posterior.

        Each is (count, unknowns). One of the second kind is a model drawn from the prior, less what
        an inversion of its own noisy data recovers of it. An unknown that is held is drawn too, but
        is never recovered.

        An unfinished solve would leave them too small where no datum sees. That shows, since a
        solution times its target is a χ² with one degree for each free unknown. The data then
        count for less, which lets the solve finish and errs on the side of caution.
        """
        unknowns = int((self.fit.prior_std() > 0).sum())
        standard_error = math.sqrt(2 * unknowns / count)  # of the draws' mean χ²
        least_chi2 = LEAST_SOLVED * unknowns - CHANCE_DEVIATIONS * standard_error
        weight = 1.0
        while True:
            prior, posterior, chi2 = self._departures(count, weight)
            is_unfinished = chi2.mean() < least_chi2  # false for a NaN, which no retry would mend
            if not is_unfinished:
                return prior, posterior
            weight /= WEAKENING

    def _inverse_hessian(self, vectors: Tensor) -> Tensor:
        """Times `vectors` : (batch, unknowns), in units of the prior."""
        prior_std = self.fit.prior_std()
        jacobian = self.jacobian(prior_std, len(vectors))
        rows = self._sketch(prior_std)[None]
        return _solve_normal_equations(jacobian, rows, vectors, EXACT_TOLERANCE)

    def covariance_of(self, slopes: Tensor) -> Tensor:
        """The posterior covariance of figures with these `slopes` : (figures, unknowns)."""
        scaled = slopes * self.fit.prior_std()
        solved = self._inverse_hessian(scaled)
        by_excess = solved * self._excess_std
        return solved @ scaled.T + by_excess @ by_excess.T

    def covariance(self, key: Key[Any]) -> Tensor:
        """The posterior covariance of one block's values, by one solve for each of them."""
        index = self.fit.part(key, torch.arange(len(self.vector), device=self.vector.device))
        units = self.vector.new_zeros(len(index), len(self.vector)).scatter_(1, index[:, None], 1)
        return self.covariance_of(units)
