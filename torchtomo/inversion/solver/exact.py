"""A fit with so few unknowns that its Jacobian is held, and its Hessian is factored."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchtomo.inversion.solver.fit import PROBES, Fit
from torchtomo.inversion.solver.linearised import Linearised, Step
from torchtomo.inversion.solver.matrix_free import Jacobian, conjugate_gradients
from torchtomo.inversion.solver.parts import Key
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.random import scattered
from torchtomo.numerics.sparse import ALL_ROWS, Rows
from torchtomo.numerics.triangles import inverse_diagonal, lower_gram

# A Hessian from this many rows for each unknown overstates a deviation by at most 7 % on average.
# The least number keeps enough of the rare rows, such as direct waves, in a fit with few unknowns.
ROWS_AN_UNKNOWN, FEWEST_SAMPLED = 8, 8000
# Such a Hessian is a close preconditioner, so a step needs few iterations.
MOST_ITERATIONS, STEP_TOLERANCE = 20, 1e-3


class Exact(Linearised):
    """Its steps, its resolution and its posterior need no iterations and no random probes.

    Its matrices are in double precision, or JᵀJ would drown the prior. They leave out the blocks
    that are held.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._prior_std = fit.prior_std()
        self._is_free = {key: bool(std.any()) for key, _, std in fit.split(self._prior_std)}
        each = fit.split(torch.arange(len(self.vector), device=self.vector.device))
        self._free = torch.cat([own if self._is_free[key] else own[:0] for key, _, own in each])
        # Each term's rows in the matrix, and their weights.
        self._held_rows: list[tuple[Rows, Tensor]] = [(ALL_ROWS, own) for own in self._weights]

    def _slopes(self) -> dict[Key[Any], Tensor]:
        """Of each free block's map, by its values."""
        return {key: block.slopes() for key, block in self.fit.blocks.items() if self._is_free[key]}

    def _fill_with_terms(self, matrix: Tensor) -> None:
        """Terms are linear in the maps. So one block's slopes, beside zeros, give its columns."""
        slopes = self._slopes()
        zeros = {
            key: torch.zeros_like(slopes[key][:1] if key in slopes else block.present_map())
            for key, block in self.fit.blocks.items()
        }
        by_term = matrix.split([len(weight) for _, weight in self._held_rows])
        for term, (rows, weight), own in zip(self.fit.terms, self._held_rows, by_term, strict=True):
            by_block = own.split([len(each) for each in slopes.values()], 1)
            for key, entries in zip(slopes, by_block, strict=True):
                entries.copy_(term.derivatives(key, {**zeros, key: slopes[key]}, rows).T)
            own.mul_(weight.double()[:, None])

    def _penalties(self) -> Tensor:
        """(penalties, free unknowns). A held block's rows stay, since the residual has them."""
        parts = []
        for key, block in self.fit.blocks.items():
            count = block.penalty(block.values[None]).shape[1]
            part = block.values.new_zeros(count, len(block.values) * self._is_free[key])
            if part.numel():
                part = block.penalty(torch.ones_like(block.values).diag()).T
            parts.append(part)
        return torch.block_diag(*parts)

    @cached_property
    def _matrix(self) -> Tensor:
        """(rows, free unknowns): the Jacobian. It is filled in place, since it may be large."""
        penalties = self._penalties()
        of_terms = sum(len(weight) for _, weight in self._held_rows)
        matrix = penalties.new_empty(
            of_terms + len(penalties), len(self._free), dtype=torch.float64
        )
        self._fill_with_terms(matrix[:of_terms])
        matrix[of_terms:] = penalties
        return matrix

    @cached_property
    def _normal(self) -> Tensor:
        return lower_gram(self._matrix)

    def _precision(self, prior_std: Tensor) -> Tensor:
        """Of the free unknowns. That of one which this prior holds is so large that it stays."""
        return prior_std[self._free].double().clamp(min=TINY) ** -2

    def _factor(self, precision: Tensor) -> Tensor:
        """Cholesky's, of JᵀJ with this `precision` on its diagonal."""
        hessian = self._normal.clone()
        hessian.diagonal().add_(precision)
        return torch.linalg.cholesky(hessian, out=hessian)

    def _of_all(self, free: Tensor) -> Tensor:
        """From (..., free unknowns), with zeros for the others."""
        zeros = self.vector.new_zeros(*free.shape[:-1], len(self.vector))
        return zeros.index_copy_(-1, self._free, free.to(zeros))

    def _forward(self, changes: Tensor) -> Tensor:
        """Jv, from (1, free unknowns) to (1, rows)."""
        return changes @ self._matrix.T

    def _backward(self, rows: Tensor) -> Tensor:
        """Jᵀu."""
        return rows @ self._matrix

    def _solved(self, target: Tensor, precision: Tensor, factor: Tensor) -> Tensor:
        """(JᵀJ + `precision`)⁻¹ `target`."""
        return _through(factor, target)

    def _freedom(self, factor: Tensor, determined: Tensor) -> Tensor:
        """(terms,): the hat matrix's trace. The first term has what the other rows leave of it."""
        others = self._matrix[len(self._held_rows[0][1]) :]
        leverage = torch.linalg.solve_triangular(factor, others.T, upper=False).square().sum(0)
        sizes = [len(weight) for weight in self._weights[1:]]
        traces = [each.sum() for each in leverage[: sum(sizes)].split(sizes)] if sizes else []
        return torch.stack([determined - leverage.sum(), *traces]) * self.is_measured.any(1)

    def _step(self, prior_std: Tensor, damping: float, residual: Tensor, resolves: bool) -> Step:
        """Under one prior. An unknown that it holds returns to zero, and the others adapt."""
        is_held = prior_std == 0
        precision = self._precision(prior_std)
        dropped = -self.vector * is_held
        wanted = residual.double()[None]
        if dropped.any():
            wanted = wanted - self._forward(dropped[None, self._free].double())
        target = self._backward(wanted) - precision * (self.vector + dropped)[self._free]
        damped = (1 + damping) * precision
        factor = self._factor(damped)
        change = self._solved(target, damped, factor)
        left = (wanted - self._forward(change))[:, self.measured]

        resolution = torch.zeros_like(precision)
        freedom = precision.new_zeros(len(self._weights))
        if resolves:
            factor = self._factor(precision) if damping else factor
            resolution = 1 - precision * inverse_diagonal(factor)
            freedom = self._freedom(factor, resolution.sum())
        return Step(
            change=self._of_all(change).where(~is_held, dropped),
            resolution=self._of_all(resolution[None]),
            freedom=freedom[None].float(),
            misfit=left.square().sum(-1).float(),
            decrement=(target * change).sum(-1).float(),
        )

    def solve(
        self,
        prior_stds: Tensor,
        *,
        damping: float = 0.0,
        probes: int = PROBES,
        residual: Tensor | None = None,
    ) -> Step:
        residual = self.residual if residual is None else residual
        steps = [self._step(each, damping, residual, probes > 0) for each in prior_stds]
        return Step(*map(torch.cat, zip(*steps, strict=True)))

    @cached_property
    def _own_factor(self) -> Tensor:
        """Of the Hessian in units of the fit's own prior."""
        precision = self._precision(self._prior_std)
        return self._factor(precision) * precision.rsqrt()[:, None]

    def _inverse_hessian(self, vectors: Tensor) -> Tensor:
        solved = _through(self._own_factor, vectors[:, self._free].double())
        return vectors.index_copy(1, self._free, solved.to(vectors))

    def log_determinant(self) -> float:
        return 2 * float(self._own_factor.diagonal().log().sum())

    def departures(self, count: int) -> tuple[Tensor, Tensor]:
        normal = self.fit.draw().normal(count, len(self.vector))
        of_free = normal[:, self._free].double()
        scatter = torch.linalg.solve_triangular(self._own_factor, of_free, upper=False, left=False)
        excess = self._excess(count)
        posterior = self._of_all(scatter) + self._inverse_hessian(excess)
        return (normal + excess) * self._prior_std, posterior * self._prior_std


class Sampled(Exact):
    """For many more rows than unknowns. The Hessian is that of a sample of the first term's rows.

    It preconditions conjugate gradients on all the rows, so the steps are still the whole fit's.
    """

    def __init__(self, fit: Fit, sample: Tensor) -> None:
        super().__init__(fit)
        weight = self._weights[0]
        self._held_rows[0] = sample, weight[sample] * (len(weight) / len(sample)) ** 0.5

    @cached_property
    def _products(self) -> Jacobian:
        return self.jacobian(self._of_all(torch.ones_like(self._free)), 1)

    def _forward(self, changes: Tensor) -> Tensor:
        return self._products(self._of_all(changes)).double()

    def _backward(self, rows: Tensor) -> Tensor:
        return self._products.transposed(rows.to(self.vector))[:, self._free].double()

    def _solved(self, target: Tensor, precision: Tensor, factor: Tensor) -> Tensor:
        return conjugate_gradients(
            lambda changes: self._backward(self._forward(changes)) + precision * changes,
            target,
            partial(_through, factor),
            iterations=MOST_ITERATIONS,
            tolerance=STEP_TOLERANCE,
        )


def _through(factor: Tensor, vectors: Tensor) -> Tensor:
    """(LLᵀ)⁻¹ times each row of `vectors`. torch's cholesky_solve would first copy the `factor`."""
    halfway = torch.linalg.solve_triangular(factor, vectors.T, upper=False)
    return torch.linalg.solve_triangular(factor.T, halfway, upper=True).T


def sample_of_rows(fit: Fit, rows_an_unknown: int = ROWS_AN_UNKNOWN) -> Tensor | None:
    """Enough of the first term's rows to stand for them all. None if it has hardly more."""
    residual = next(iter(fit.terms)).residual
    size = max(rows_an_unknown * len(fit.vector), FEWEST_SAMPLED)
    # Turning to all the rows afterwards costs about as much as a second sample would.
    return scattered(len(residual), size, residual.device) if len(residual) > 2 * size else None


def linearise(fit: Fit) -> Linearised:
    """In the way that suits the fit's size."""
    if not fit.is_small:
        return Linearised(fit)
    sample = sample_of_rows(fit)
    return Exact(fit) if sample is None else Sampled(fit, sample)
