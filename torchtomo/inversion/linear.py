"""Matrix-free linear algebra. Each row of a batch is a separate problem."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

# Testing for convergence stalls a GPU, so it is done only this often.
CHECK_EVERY = 4


@torch.enable_grad()
def _pull(
    outputs: Tensor, inputs: Tensor, vectors: Tensor, *, create_graph: bool = False
) -> Tensor:
    # Passing `vectors` as grad_outputs would make torch import sympy, which takes longer than a small inversion.
    total = outputs.flatten() @ vectors.flatten()
    return torch.autograd.grad(total, inputs, retain_graph=True, create_graph=create_graph)[0]


class Jacobian:
    """Products with the Jacobians of `function` : (batch, n) to (batch, m) at `points` : (batch, n), by autograd."""

    def __init__(self, function: Callable[[Tensor], Tensor], points: Tensor) -> None:
        with torch.enable_grad():
            self._input = points.detach().contiguous().requires_grad_()
            self._output = function(self._input)
        self.values = self._output.detach()

    @cached_property
    def _pulled(self) -> tuple[Tensor, Tensor]:
        """Jᵀu and u. It is linear in u, so differentiating it once more gives Jv, and nothing is evaluated again."""
        dual = torch.zeros_like(self.values, requires_grad=True)
        return _pull(self._output, self._input, dual, create_graph=True), dual

    def __call__(self, vectors: Tensor) -> Tensor:
        return _pull(*self._pulled, vectors)

    def transposed(self, vectors: Tensor) -> Tensor:
        return _pull(self._output, self._input, vectors)


def sketch(function: Callable[[Tensor], Tensor], steps: Tensor) -> Tensor:
    """Rows Y with YᵀY close to JᵀJ in its strongest directions and nowhere above it: the Nyström approximation.

    J is the Jacobian of `function` at zero. `steps` : (rounds, batch, n) are small and random. The function's changes
    over them span what J stretches most, and they need not be exact, so they come from evaluating it.
    """
    origin, images = function(torch.zeros_like(steps[0, :1])), []
    for batch in steps:
        jacobian = Jacobian(function, batch)
        images.append(jacobian.values - origin)
    basis = torch.linalg.qr(torch.cat(images).T).Q.T
    basis = functional.pad(basis, (0, 0, 0, len(steps) * steps.shape[1] - len(basis)))
    return torch.cat([jacobian.transposed(batch) for batch in basis.chunk(len(steps))])


def low_rank_inverse(rows: Tensor, ridge: Tensor) -> Callable[[Tensor], Tensor]:
    """Products with (ridge + YᵀY)⁻¹, for Y = `rows` : (groups, rank, n). `ridge` is (groups, batch / groups, 1)."""
    rows = rows.double()
    strength, turn = torch.linalg.eigh(rows @ rows.mT)
    directions = (turn.mT @ rows / strength.clamp(min=1e-6).sqrt()[..., None]).to(ridge.dtype)
    # Closer to one, rounding would leave the product indefinite.
    removed = (strength[:, None] / (strength[:, None] + ridge)).clamp(0, 1 - 1e-5).to(ridge.dtype)

    def product(vectors: Tensor) -> Tensor:
        grouped = vectors.view(*ridge.shape[:2], -1)
        return (
            grouped.baddbmm(grouped @ directions.mT * removed, directions, alpha=-1) / ridge
        ).view_as(vectors)

    return product


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    target: Tensor,
    preconditioner: Callable[[Tensor], Tensor],
    *,
    iterations: int,
    tolerance: float,
) -> Tensor:
    """Solve `operator(x) = target` for a symmetric positive definite operator.

    `preconditioner` inverts something close to the operator and no larger, so it bounds how much further each row's
    quadratic can fall. The solve stops once that is less than `tolerance` of the fall so far.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a, b)[:, None]

    solution, residual, direction = torch.zeros_like(target), target, preconditioner(target)
    power = dot(residual, direction)
    fall = torch.zeros_like(power)
    for count in range(1, iterations + 1):
        image = operator(direction)
        step = power / dot(direction, image).clamp(min=1e-30)
        solution.addcmul_(step, direction)
        residual = residual.addcmul(step, image, value=-1)
        fall += step * power
        downhill = preconditioner(residual)
        power, earlier = dot(residual, downhill), power
        direction = torch.addcmul(downhill, power / earlier.clamp(min=1e-30), direction)
        if count % CHECK_EVERY == 0 and (power <= tolerance * fall).all():
            break
    return solution
